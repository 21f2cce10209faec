//! Times that come as text.

use foldhash::HashMap;
use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::Offset;

/// The offsets of the zone names that a mapping lists.
pub type Zones = HashMap<String, Offset>;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Seconds since 1970 with or without a fraction, Cisco's form, or RFC 3339.
pub fn parse(text: &str, zones: &Zones) -> Option<Timestamp> {
    let text = text.trim();
    since_1970(text).or_else(|| h323(text, zones)).or_else(|| text.parse().ok())
}

fn since_1970(text: &str) -> Option<Timestamp> {
    let (secs, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let secs = secs.parse::<u32>().ok()?;
    let digits = fraction.bytes().map(|digit| digit.is_ascii_digit().then(|| digit - b'0'));
    let mut nanos = digits.chain([Some(0); 9]).take(9);
    let nanos = nanos.try_fold(0, |nanos, digit| Some(nanos * 10 + i32::from(digit?)))?;
    Timestamp::new(secs.into(), nanos).ok()
}

/// `09:05:01.250 GMT Tue Mar 4 2025`. A `*` or `.` before it marks a clock that lacks NTP.
fn h323(text: &str, zones: &Zones) -> Option<Timestamp> {
    let mut words = text.trim_start_matches(['*', '.']).split_ascii_whitespace();
    let [time, zone, _weekday, month, day, year] = std::array::from_fn(|_| words.next());
    let (month, zone) = (month?, zone?);
    let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month))? + 1;
    let date = Date::new(year?.parse().ok()?, month as i8, day?.parse().ok()?).ok()?;
    let offset = zones.get(zone).copied().or_else(|| offset(zone))?;
    offset.to_timestamp(date.to_datetime(time?.parse::<Time>().ok()?)).ok()
}

/// `UTC`, `GMT`, `+02:00` or `-0500`.
pub fn offset(text: &str) -> Option<Offset> {
    let (sign, rest) = match text.split_at_checked(1)? {
        ("+", rest) => (1, rest),
        ("-", rest) => (-1, rest),
        _ => return matches!(text, "UTC" | "GMT").then_some(Offset::UTC),
    };
    let (hours, minutes) = rest.split_once(':').or(rest.split_at_checked(2))?;
    let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
    let secs = i32::from(hours) * 3600 + i32::from(minutes) * 60;
    Offset::from_seconds(sign * secs).ok().filter(|_| minutes < 60)
}
