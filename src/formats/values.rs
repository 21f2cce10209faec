//! The text of a value, turned into the bytes of its type (RFC 8044).

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

use crate::dictionary::AttributeType;
use crate::text::from_hex;

pub const QUOTES: [char; 2] = ['"', '\''];

/// The length of the quoted string that `text` starts with, if it is closed.
pub fn quoted_length(text: &str) -> Option<usize> {
    let (quote, mut is_escaped) = (*text.as_bytes().first()?, false);
    let end = text.bytes().skip(1).position(|byte| {
        let is_end = byte == quote && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    });
    end.map(|at| at + 2)
}

/// The bytes between the quotes, or `None` if `text` is not one quoted string.
pub fn unquote(text: &str) -> Option<Cow<'_, [u8]>> {
    if !text.starts_with(QUOTES) || quoted_length(text)? != text.len() {
        return None;
    }
    let (quote, mut rest) = (text.as_bytes()[0], &text.as_bytes()[1..text.len() - 1]);
    if !rest.contains(&b'\\') {
        return Some(rest.into());
    }
    let mut out = Vec::with_capacity(rest.len());
    loop {
        let (byte, length) = match *rest {
            [] => return Some(out.into()),
            [b'\\', escaped, ..] if escaped == quote || escaped == b'\\' => (escaped, 2),
            [byte, ..] if quote == b'\'' => (byte, 1),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ((high & 7) << 6 | (middle & 7) << 3 | low & 7, 4)
            }
            [byte, ..] => (byte, 1),
        };
        out.push(byte);
        rest = &rest[length..];
    }
}

pub fn hex_digits(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

pub fn unsigned(number: u64, bytes: usize) -> Option<Vec<u8>> {
    let whole = number.to_be_bytes();
    let (above, own) = whole.split_at_checked(whole.len().checked_sub(bytes)?)?;
    above.iter().all(|&byte| byte == 0).then(|| own.to_vec())
}

/// Groups of hex digits between colons or dashes, as in a MAC address or an interface id.
fn groups(text: &str, count: usize, bytes_each: usize) -> Option<Vec<u8>> {
    let parts = text.split([':', '-']);
    let parts = parts.map(|part| unsigned(u64::from_str_radix(part, 16).ok()?, bytes_each));
    Some(parts.collect::<Option<Vec<_>>>().filter(|parts| parts.len() == count)?.concat())
}

fn address(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// For the types other than text, octets and dates. The error says what was expected.
pub fn parse(data_type: AttributeType, text: &str) -> Result<Vec<u8>, String> {
    let raw = || from_hex(hex_digits(text)?).filter(|bytes| data_type.admits(bytes));
    let (bytes, expected) = match data_type {
        AttributeType::Unsigned(bytes) => {
            let number = match hex_digits(text) {
                Some(digits) => u64::from_str_radix(digits, 16).ok(),
                None => text.parse().ok(),
            };
            let interface_id = || groups(text, 4, 2).filter(|_| bytes == 8);
            let value = number.and_then(|number| unsigned(number, bytes)).or_else(interface_id);
            let highest = u64::MAX >> (64 - 8 * bytes.clamp(1, 8));
            return value.ok_or_else(|| format!("a number from 0 to {highest}"));
        }
        AttributeType::Signed => (
            text.parse::<i32>().ok().map(|number| number.to_be_bytes().into()),
            "a number of 32 bits with a sign",
        ),
        AttributeType::Ipv4Address => {
            (text.parse::<Ipv4Addr>().ok().map(|own| address(own.into())), "an IPv4 address")
        }
        AttributeType::Ipv6Address => {
            (text.parse::<Ipv6Addr>().ok().map(|own| address(own.into())), "an IPv6 address")
        }
        AttributeType::EitherAddress => (text.parse().ok().map(address), "an IP address"),
        AttributeType::Ipv6Prefix => {
            let host = || text.parse::<Ipv6Addr>().ok().map(Ipv6Net::from);
            let prefix = text.parse::<Ipv6Net>().ok().or_else(host);
            (
                prefix.map(|own| [&[0, own.prefix_len()][..], &own.network().octets()].concat()),
                "an IPv6 prefix",
            )
        }
        AttributeType::FixedOctets(6) => {
            let prefix = text.parse::<Ipv4Net>().ok();
            let prefix =
                prefix.map(|own| [&[0, own.prefix_len()][..], &own.network().octets()].concat());
            (prefix.or_else(|| groups(text, 6, 1)), "a MAC address, an IPv4 prefix or 6 octets")
        }
        _ => (None, "0x and two hex digits for each of its octets"),
    };
    bytes.or_else(raw).ok_or_else(|| expected.into())
}
