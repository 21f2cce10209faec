//! From a captured frame down to its IP payload.
//!
//! A capture may keep only the start of a frame, so lengths come from the headers.

use std::net::IpAddr;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// The link-layer header types of tcpdump.org.
#[derive(Clone, Copy)]
pub enum Link {
    Ethernet,
    LinuxCooked,
    LinuxCookedV2,
    Loopback,
    RawIp,
}

pub struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub is_last: bool,
}

pub struct IpPacket<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub fragment: Option<Fragment>,
    pub payload: &'a [u8],
    /// The capture lacks the end of the payload.
    pub is_cut: bool,
}

pub fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(array_at(bytes, at)?))
}

fn array_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

impl Link {
    pub fn of(link_type: u32) -> Option<Self> {
        // The upper bits tell of a frame check sequence, which the IP length leaves out anyway.
        Some(match link_type & 0xffff {
            0 | 108 => Self::Loopback,
            1 => Self::Ethernet,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            113 => Self::LinuxCooked,
            276 => Self::LinuxCookedV2,
            _ => return None,
        })
    }

    pub fn ip_packet(self, frame: &[u8]) -> Option<IpPacket<'_>> {
        let packet = match self {
            Self::Ethernet => untag(u16_at(frame, 12)?, frame.get(14..)?)?,
            Self::LinuxCooked => untag(u16_at(frame, 14)?, frame.get(16..)?)?,
            Self::LinuxCookedV2 => untag(u16_at(frame, 0)?, frame.get(20..)?)?,
            // The number of each address family differs between systems.
            Self::Loopback => frame.get(4..)?,
            Self::RawIp => frame,
        };
        match packet.first()? >> 4 {
            4 => ipv4(packet),
            6 => ipv6(packet),
            _ => None,
        }
    }
}

/// The IP packet under any VLAN tags.
fn untag(mut ether_type: u16, mut rest: &[u8]) -> Option<&[u8]> {
    while matches!(ether_type, 0x8100 | 0x88a8 | 0x9100) {
        (ether_type, rest) = (u16_at(rest, 2)?, rest.get(4..)?);
    }
    matches!(ether_type, 0x0800 | 0x86dd).then_some(rest)
}

/// RFC 791 §3.1.
fn ipv4(packet: &[u8]) -> Option<IpPacket<'_>> {
    let header = usize::from(packet[0] & 0x0f) * 4;
    // With segmentation offload, the sender's own capture has no length yet.
    let length =
        Some(usize::from(u16_at(packet, 2)?)).filter(|&own| own > 0).unwrap_or(packet.len());
    let (id, flags) = (u16_at(packet, 4)?.into(), u16_at(packet, 6)?);
    let (offset, is_last) = (usize::from(flags & 0x1fff) * 8, flags & 0x2000 == 0);
    Some(IpPacket {
        source: array_at::<4>(packet, 12)?.into(),
        destination: array_at::<4>(packet, 16)?.into(),
        protocol: packet[9],
        fragment: (offset > 0 || !is_last).then_some(Fragment { id, offset, is_last }),
        payload: packet.get(header..length.min(packet.len())).filter(|_| header >= 20)?,
        is_cut: packet.len() < length,
    })
}

/// RFC 8200 §3 and §4.5.
fn ipv6(packet: &[u8]) -> Option<IpPacket<'_>> {
    const FRAGMENT: u8 = 44;
    let length = 40 + usize::from(u16_at(packet, 4)?);
    let rest = packet.get(40..length.min(packet.len()))?;
    let (mut protocol, mut payload) = skip_extensions(packet[6], rest)?;
    let mut fragment = None;
    if protocol == FRAGMENT {
        let (flags, id) = (u16_at(payload, 2)?, u32::from_be_bytes(array_at(payload, 4)?));
        fragment = Some(Fragment { id, offset: usize::from(flags & !7), is_last: flags & 1 == 0 });
        (protocol, payload) = (payload[0], &payload[8..]);
    }
    Some(IpPacket {
        source: array_at::<16>(packet, 8)?.into(),
        destination: array_at::<16>(packet, 24)?.into(),
        protocol,
        fragment,
        payload,
        is_cut: packet.len() < length,
    })
}

/// Passes hop-by-hop, routing, destination and authentication headers.
pub fn skip_extensions(mut protocol: u8, mut rest: &[u8]) -> Option<(u8, &[u8])> {
    loop {
        let length = match protocol {
            0 | 43 | 60 => (usize::from(*rest.get(1)?) + 1) * 8,
            51 => (usize::from(*rest.get(1)?) + 2) * 4,
            _ => return Some((protocol, rest)),
        };
        (protocol, rest) = (rest[0], rest.get(length..)?);
    }
}
