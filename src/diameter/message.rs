//! Reading messages (RFC 6733 §3, §4) in place. Nothing here allocates or recurses.

use super::codes::{avp, flag};

pub const HEADER_BYTES: usize = 20;
pub const VENDOR_BIT: u8 = 0x80;
pub const MANDATORY_BIT: u8 = 0x40;
/// RFC 3588 §4.1. RFC 6733 keeps it in reserve.
pub const PROTECTED_BIT: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn is_request(&self) -> bool {
        self.has(flag::REQUEST)
    }
}

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub header: Header,
    pub bytes: &'a [u8],
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl<'a> Message<'a> {
    /// Reads one framed message.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = Header {
            flags: *bytes.get(4)?,
            command: word(bytes, 4)? & 0xff_ffff,
            application: word(bytes, 8)?,
            hop_by_hop: word(bytes, 12)?,
            end_to_end: word(bytes, 16)?,
        };
        Some(Self { header, bytes })
    }

    pub fn avps(&self) -> Avps<'a> {
        Avps(&self.bytes[HEADER_BYTES..])
    }

    pub fn find(&self, code: u32) -> Option<Avp<'a>> {
        self.avps().first(code)
    }

    /// The Result-Code, or else the Experimental-Result-Code (§7.6).
    pub fn result_code(&self) -> Option<u32> {
        match self.find(avp::RESULT_CODE) {
            Some(result) => result.unsigned32(),
            None => self
                .find(avp::EXPERIMENTAL_RESULT)?
                .members()
                .first(avp::EXPERIMENTAL_RESULT_CODE)?
                .unsigned32(),
        }
    }

    /// The result and Error-Message of an answer, safe for a log.
    pub fn describe_result(&self) -> String {
        let result =
            self.result_code().map_or("no Result-Code".into(), super::codes::result::describe);
        match self.find(avp::ERROR_MESSAGE) {
            Some(text) => format!("{result} ({})", crate::text::printable(text.data)),
            None => result,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Avp<'a> {
    pub code: u32,
    pub flags: u8,
    /// 0 if the V bit is clear.
    pub vendor: u32,
    pub data: &'a [u8],
}

impl<'a> Avp<'a> {
    pub fn unsigned32(self) -> Option<u32> {
        self.data.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn members(self) -> Avps<'a> {
        Avps(self.data)
    }
}

/// A run of AVPs. It ends early at one whose length does not fit; the field holds what is left.
#[derive(Clone)]
pub struct Avps<'a>(pub &'a [u8]);

impl<'a> Avps<'a> {
    /// The first AVP with this code and no vendor.
    pub fn first(mut self, code: u32) -> Option<Avp<'a>> {
        self.find(|avp| avp.code == code && avp.vendor == 0)
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Avp<'a>;

    fn next(&mut self) -> Option<Avp<'a>> {
        let (code, flags_and_length) = (word(self.0, 0)?, word(self.0, 4)?);
        let flags = (flags_and_length >> 24) as u8;
        let length = (flags_and_length & 0xff_ffff) as usize;
        let (vendor, head) = if flags & VENDOR_BIT == 0 { (0, 8) } else { (word(self.0, 8)?, 12) };
        let data = self.0.get(head..length)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Avp { code, flags, vendor, data })
    }
}
