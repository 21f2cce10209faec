//! The Diameter base protocol (RFC 6733, RFC 3539). Knows nothing of RADIUS.

pub mod base;
pub mod codes;
pub mod framer;
pub mod message;
pub mod peer;
mod watchdog;
pub mod writer;

pub use message::{Avp, Avps, Header, Message};
pub use writer::{AvpHead, Writer};

/// Seconds from 1900, where Diameter's Time starts, to 1970.
const UNIX_EPOCH_SECS: u32 = 2_208_988_800;

/// RFC 6733 §4.3.1: the count wraps in 2036 and goes on from zero.
pub fn time_from_unix(unix_secs: u32) -> u32 {
    unix_secs.wrapping_add(UNIX_EPOCH_SECS)
}

pub fn time_to_unix(time: u32) -> i64 {
    let era = if time >> 31 == 0 { 1 << 32 } else { 0 };
    i64::from(time) + era - i64::from(UNIX_EPOCH_SECS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_wraps_in_2036() {
        assert_eq!(time_from_unix(0), 0x83AA_7E80);
        assert_eq!(crate::time::format_utc(time_to_unix(0)), "2036-02-07T06:28:16Z");
        assert_eq!(time_from_unix(2_085_978_497), 1);
    }
}
