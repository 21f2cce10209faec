//! Dates as RADIUS servers write them, and the time zones that they leave open.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
/// Summer time moves a zone by no more than this.
const SUMMER_SECS: i32 = 3600;

/// Minutes east of UTC. Of several, the first is taken if nothing tells them apart.
fn meanings(abbreviation: &str) -> &'static [i32] {
    match abbreviation {
        "UTC" | "UT" | "GMT" | "Z" | "WET" => &[0],
        "CET" | "MET" | "WEST" | "WAT" => &[60],
        "CEST" | "MEST" | "EET" | "CAT" | "SAST" => &[120],
        "EEST" | "MSK" | "EAT" | "IDT" => &[180],
        "PKT" => &[300],
        "WIB" => &[420],
        "HKT" | "SGT" | "AWST" | "WITA" => &[480],
        "JST" | "KST" | "WIT" => &[540],
        "ACST" => &[570],
        "AEST" => &[600],
        "ACDT" => &[630],
        "AEDT" => &[660],
        "NZST" => &[720],
        "NZDT" => &[780],
        "NDT" => &[-150],
        "ADT" => &[-180],
        "NST" => &[-210],
        "EDT" => &[-240],
        "EST" => &[-300],
        "MDT" => &[-360],
        "MST" | "PDT" => &[-420],
        "AKDT" => &[-480],
        "AKST" | "HDT" => &[-540],
        "HST" => &[-600],
        "AST" => &[-240, 180],
        "BST" => &[60, 360],
        "CDT" => &[-300, -240],
        "CST" => &[-360, 480, -300],
        "IST" => &[330, 120, 60],
        "PST" => &[-480, 480],
        _ => &[],
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DateError {
    #[error("expected a date from 1970 to 2106, such as \"Mar  4 2025 09:05:01 UTC\"")]
    Malformed,
    #[error("the time zone {0} is not known; name the zone with --time-zone")]
    UnknownZone(String),
}

/// What is known of the zone that a file's dates are in.
#[derive(Clone, Default)]
pub struct Zone {
    /// The operator's word.
    pub given: Option<TimeZone>,
    /// Seconds east of UTC, where the record has one moment both in local time and in UTC.
    pub witnessed: Option<i32>,
    /// What was last taken for granted, for the caller to tell the operator.
    pub assumed: Option<String>,
}

impl Zone {
    /// Seconds since 1970.
    pub fn read(&mut self, text: &str) -> Result<u32, DateError> {
        if let Ok(secs) = text.parse() {
            return Ok(secs);
        }
        let secs = match text.parse::<Timestamp>() {
            Ok(exact) => exact.as_second(),
            Err(_) => {
                let (local, zone) = split(text).ok_or(DateError::Malformed)?;
                let offset = self.offset(local, &zone.to_ascii_uppercase())?;
                as_if_utc(local).ok_or(DateError::Malformed)? - i64::from(offset)
            }
        };
        secs.try_into().map_err(|_| DateError::Malformed)
    }

    /// Learns the offset from `local`, which is the same moment as `unix_secs`.
    pub fn witness(&mut self, local: &str, unix_secs: u32) {
        const STEP_SECS: i64 = 900;
        let ahead = split(local).and_then(|(local, _)| as_if_utc(local));
        self.witnessed = ahead.map(|secs| secs - i64::from(unix_secs)).and_then(|secs| {
            let rounded = (secs + STEP_SECS / 2).div_euclid(STEP_SECS) * STEP_SECS;
            ((secs - rounded).abs() <= 2 && rounded.abs() <= 14 * 3600).then_some(rounded as i32)
        });
    }

    fn offset(&mut self, local: DateTime, zone: &str) -> Result<i32, DateError> {
        if zone.starts_with(['+', '-']) {
            return parse_offset(zone).ok_or(DateError::Malformed);
        }
        let given = self.given.as_ref();
        let given = given.and_then(|given| Some(given.to_offset(given.to_timestamp(local).ok()?)));
        let known = given.map(Offset::seconds).or(self.witnessed);
        let assumed = match (meanings(zone), known) {
            ([only], _) => return Ok(only * 60),
            (several, Some(known)) => {
                let near = several.iter().map(|minutes| minutes * 60);
                let near = near.filter(|secs| (secs - known).abs() <= SUMMER_SECS);
                return Ok(near.min_by_key(|secs| (secs - known).abs()).unwrap_or(known));
            }
            ([first, ..], None) => first * 60,
            ([], None) if zone.is_empty() => 0,
            ([], None) => return Err(DateError::UnknownZone(zone.into())),
        };
        self.assumed = Some(match Offset::from_seconds(assumed) {
            Ok(offset) if !zone.is_empty() => {
                format!("{zone} names several time zones, and is taken as UTC{offset}")
            }
            _ => "a date without a time zone is taken as UTC".into(),
        });
        Ok(assumed)
    }
}

pub fn is_date(text: &str) -> bool {
    split(text).is_some()
}

/// `+03`, `-0330` or `+05:30`, in seconds.
pub fn parse_offset(text: &str) -> Option<i32> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let digits = text.strip_prefix(['+', '-'])?.replace(':', "");
    let number = i32::from(digits.parse::<u16>().ok()?);
    let (hours, minutes) =
        if digits.len() > 2 { (number / 100, number % 100) } else { (number, 0) };
    (hours <= 14 && minutes < 60).then_some(sign * (hours * 3600 + minutes * 60))
}

fn as_if_utc(local: DateTime) -> Option<i64> {
    Some(Offset::UTC.to_timestamp(local).ok()?.as_second())
}

/// The local time and the zone, which may be empty. The words may come in any order.
fn split(text: &str) -> Option<(DateTime, &str)> {
    let (mut year, mut month, mut day, mut time, mut zone) = (None, None, None, None, "");
    for word in text.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
        let place = |names: &[&str]| names.iter().position(|name| name.eq_ignore_ascii_case(word));
        let is_repeated = if let Some(index) = place(&MONTHS) {
            month.replace(index as i8 + 1).is_some()
        } else if place(&WEEKDAYS).is_some() {
            false
        } else if word.starts_with(['+', '-'])
            || word.len() <= 6 && word.bytes().all(|byte| byte.is_ascii_alphabetic())
        {
            !std::mem::replace(&mut zone, word).is_empty()
        } else if word.contains('-') {
            let whole: DateTime = word.parse().ok()?;
            (month, day) = (Some(whole.month()), Some(whole.day()));
            time = time.or(word.contains(':').then(|| whole.time()));
            year.replace(whole.year()).is_some()
        } else if word.contains(':') {
            time.replace(word.parse().ok()?).is_some()
        } else if word.len() == 4 {
            year.replace(word.parse().ok()?).is_some()
        } else {
            day.replace(word.parse().ok()?).is_some()
        };
        if is_repeated {
            return None;
        }
    }
    let date = jiff::civil::Date::new(year?, month?, day?).ok()?;
    Some((date.to_datetime(time.unwrap_or_default()), zone))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `date -u -d '2025-03-04 09:05:01' +%s`
    const MOMENT: u32 = 1_741_079_101;

    #[test]
    fn one_moment_is_read_in_each_way_of_writing_it() {
        for text in [
            "1741079101",
            "Mar  4 2025 09:05:01 UTC",
            "mar 4 2025 10:05:01 cet",
            "Mar  4 2025 06:05:01 -03",
            "04 Mar 2025 14:35:01 +0530",
            "Tue, 04 Mar 2025 04:05:01 EST",
            "2025-03-04T11:05:01+02:00",
            "2025-03-04 09:05:01 GMT",
        ] {
            let mut zone = Zone::default();
            assert_eq!((zone.read(text), zone.assumed), (Ok(MOMENT), None), "{text}");
        }
        for text in ["", "Feb 30 2025", "Mar 4 1969 UTC", "Mar 4 2107 UTC", "Mar 4 5 2025", "-1"] {
            assert_eq!(Zone::default().read(text), Err(DateError::Malformed), "{text}");
        }
    }

    #[test]
    fn an_open_zone_is_settled_by_evidence_or_else_reported() {
        let shanghai = "Mar  4 2025 17:05:01 CST";
        let mut zone = Zone::default();
        assert_eq!(zone.read(shanghai), Ok(MOMENT + 14 * 3600));
        assert!(zone.assumed.take().unwrap().ends_with("taken as UTC-06"));
        assert_eq!(zone.read("Mar 4 2025 XYZ"), Err(DateError::UnknownZone("XYZ".into())));

        zone.witness("Tue Mar  4 17:05:11 2025", MOMENT + 10);
        assert_eq!((zone.read(shanghai), zone.assumed), (Ok(MOMENT), None));

        let given = Some(TimeZone::fixed(Offset::constant(2)));
        let mut zone = Zone { given, ..Zone::default() };
        assert_eq!(zone.read("Mar  4 2025 11:05:01 IST"), Ok(MOMENT));
        assert_eq!((zone.read("Tue Mar  4 11:05:01 2025"), zone.assumed), (Ok(MOMENT), None));
    }
}
