//! A second, strict codec, written from RFC 6733 §3 and §4 to judge the real one.
//!
//! It uses nothing of the crate, and panics on any fault. The fuzz targets share it.

pub const V: u8 = 0x80;
pub const M: u8 = 0x40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Avp {
    pub code: u32,
    pub flags: u8,
    pub vendor: u32,
    pub data: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub avps: Vec<Avp>,
}

pub fn mandatory(code: u32, data: impl AsRef<[u8]>) -> Avp {
    Avp { code, flags: M, vendor: 0, data: data.as_ref().to_vec() }
}

pub fn optional(code: u32, data: impl AsRef<[u8]>) -> Avp {
    Avp { flags: 0, ..mandatory(code, data) }
}

pub fn of_vendor(vendor: u32, code: u32, data: impl AsRef<[u8]>) -> Avp {
    Avp { flags: V, vendor, ..mandatory(code, data) }
}

pub fn number(code: u32, value: u32) -> Avp {
    mandatory(code, value.to_be_bytes())
}

pub fn group(code: u32, members: &[Avp]) -> Avp {
    mandatory(code, encode_avps(members))
}

fn integer(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &byte| sum * 256 + u32::from(byte))
}

pub fn encode_avps(avps: &[Avp]) -> Vec<u8> {
    let mut out = Vec::new();
    for avp in avps {
        let vendor = if avp.flags & V == 0 { &[][..] } else { &avp.vendor.to_be_bytes() };
        let length = (8 + vendor.len() + avp.data.len()) as u32;
        out.extend(avp.code.to_be_bytes());
        out.push(avp.flags);
        out.extend([&length.to_be_bytes()[1..], vendor, &avp.data].concat());
        out.resize(out.len().next_multiple_of(4), 0);
    }
    out
}

pub fn decode_avps(mut bytes: &[u8]) -> Vec<Avp> {
    let mut avps = Vec::new();
    while !bytes.is_empty() {
        let (code, flags, length) =
            (integer(&bytes[..4]), bytes[4], integer(&bytes[5..8]) as usize);
        assert_eq!(flags & !(V | M), 0, "reserved flags in AVP {code}");
        let (vendor, data_at) = if flags & V == 0 { (0, 8) } else { (integer(&bytes[8..12]), 12) };
        assert_eq!(flags & V == 0, vendor == 0, "the V bit with vendor 0 in AVP {code}");
        let end = length.next_multiple_of(4);
        assert!(bytes[length..end].iter().all(|&byte| byte == 0), "the padding of AVP {code}");
        avps.push(Avp { code, flags, vendor, data: bytes[data_at..length].to_vec() });
        bytes = &bytes[end..];
    }
    avps
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let avps = encode_avps(&self.avps);
        let mut out = vec![1];
        out.extend(&(20 + avps.len() as u32).to_be_bytes()[1..]);
        out.push(self.flags);
        out.extend(&self.command.to_be_bytes()[1..]);
        for word in [self.application, self.hop_by_hop, self.end_to_end] {
            out.extend(word.to_be_bytes());
        }
        out.extend(avps);
        out
    }

    pub fn decode(bytes: &[u8]) -> Self {
        assert_eq!((bytes[0], integer(&bytes[1..4]) as usize), (1, bytes.len()));
        assert_eq!(bytes[4] & 0x0f, 0, "reserved command flags");
        Self {
            flags: bytes[4],
            command: integer(&bytes[5..8]),
            application: integer(&bytes[8..12]),
            hop_by_hop: integer(&bytes[12..16]),
            end_to_end: integer(&bytes[16..20]),
            avps: decode_avps(&bytes[20..]),
        }
    }

    pub fn decode_all(mut bytes: &[u8]) -> Vec<Self> {
        let mut messages = Vec::new();
        while !bytes.is_empty() {
            let (first, rest) = bytes.split_at(integer(&bytes[1..4]) as usize);
            messages.push(Self::decode(first));
            bytes = rest;
        }
        messages
    }
}
