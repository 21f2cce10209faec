//! From the value of an attribute to the data of an AVP.

use std::net::IpAddr;

use encoding_rs::Encoding;

use crate::diameter::{self, AvpHead, Writer};
use crate::dictionary::{AttributeType, AvpType};
use crate::radius::nested::big_endian;
use crate::text::{is_plain_ascii, to_utf8};

#[derive(Clone, Copy)]
pub struct Target {
    pub head: AvpHead,
    pub data_type: AvpType,
}

/// When an attribute's bytes are an AVP's data as they stand.
#[derive(Clone, Copy)]
pub enum Verbatim {
    Always,
    IfPositive,
    IfPlainAscii,
}

impl Verbatim {
    pub fn between(from: AttributeType, to: AvpType) -> Option<Self> {
        match (from, to) {
            (_, AvpType::OctetString) | (AttributeType::Unsigned(4), AvpType::Unsigned32) => {
                Some(Self::Always)
            }
            (AttributeType::Unsigned(4), AvpType::Integer32) => Some(Self::IfPositive),
            (AttributeType::Text, AvpType::Utf8String) => Some(Self::IfPlainAscii),
            _ => None,
        }
    }

    #[inline]
    pub fn holds(self, value: &[u8], charset: Option<&'static Encoding>) -> bool {
        match self {
            Self::Always => true,
            Self::IfPositive => matches!(value, [..0x80, ..]),
            Self::IfPlainAscii => charset.is_none() && is_plain_ascii(value),
        }
    }
}

pub fn is_number(from: AttributeType) -> bool {
    matches!(from, AttributeType::Unsigned(_) | AttributeType::Signed | AttributeType::Date)
}

fn is_address(from: AttributeType) -> bool {
    matches!(
        from,
        AttributeType::Ipv4Address | AttributeType::Ipv6Address | AttributeType::EitherAddress
    )
}

pub fn is_possible(from: AttributeType, to: AvpType) -> bool {
    match to {
        AvpType::OctetString => true,
        AvpType::Utf8String => from != AttributeType::Ipv6Prefix,
        AvpType::Address => is_address(from),
        AvpType::Grouped => false,
        _ => is_number(from),
    }
}

/// Wide enough for every integer type of both protocols.
pub fn number(value: &[u8], from: AttributeType) -> i128 {
    match from {
        AttributeType::Signed => (big_endian(value) as i32).into(),
        _ => big_endian(value).into(),
    }
}

fn address(value: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

/// Writes the AVP, unless the value does not fit its type. `is_possible` must hold for the types.
pub fn put(
    writer: &mut Writer,
    target: Target,
    value: &[u8],
    from: AttributeType,
    charset: Option<&'static Encoding>,
) -> bool {
    let head = target.head;
    match target.data_type {
        AvpType::OctetString => writer.put(head, value),
        AvpType::Utf8String if is_number(from) => {
            writer.put(head, number(value, from).to_string().as_bytes())
        }
        AvpType::Utf8String if is_address(from) => {
            return address(value)
                .map(|address| writer.put(head, address.to_string().as_bytes()))
                .is_some();
        }
        AvpType::Utf8String if Verbatim::IfPlainAscii.holds(value, charset) => {
            writer.put(head, value)
        }
        AvpType::Utf8String => {
            let decoded =
                charset.and_then(|c| c.decode_without_bom_handling_and_without_replacement(value));
            let text = decoded.as_deref().map_or(value, str::as_bytes);
            writer.put(head, to_utf8(text).as_bytes())
        }
        AvpType::Address => {
            return address(value).map(|address| writer.put_address(head, address)).is_some();
        }
        _ => return put_number(writer, target, number(value, from)),
    };
    true
}

pub fn put_number(writer: &mut Writer, target: Target, number: i128) -> bool {
    let head = target.head;
    match target.data_type {
        AvpType::Unsigned32 => u32::try_from(number).map(|n| writer.put_u32(head, n)).is_ok(),
        AvpType::Unsigned64 => {
            u64::try_from(number).map(|n| writer.put(head, &n.to_be_bytes())).is_ok()
        }
        AvpType::Integer32 => {
            i32::try_from(number).map(|n| writer.put(head, &n.to_be_bytes())).is_ok()
        }
        AvpType::Integer64 => {
            i64::try_from(number).map(|n| writer.put(head, &n.to_be_bytes())).is_ok()
        }
        AvpType::Time => {
            u32::try_from(number).map(|n| writer.put_u32(head, diameter::time_from_unix(n))).is_ok()
        }
        AvpType::OctetString | AvpType::Utf8String | AvpType::Address | AvpType::Grouped => false,
    }
}
