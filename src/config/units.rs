//! Durations and sizes, which always carry their unit.

use std::time::Duration;

const MILLISECONDS: &[(&str, u64)] =
    &[("ms", 1), ("s", 1000), ("m", 60_000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
const BYTES: &[(&str, u64)] = &[
    ("B", 1),
    ("kB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

fn quantity(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    let scaled = number.parse::<f64>().ok()? * *scale as f64;
    (scaled < (1u64 << 60) as f64).then_some(scaled.round() as u64)
}

/// At most ten years, which keeps every sum of times far from overflow.
pub fn parse_duration(text: &str) -> Option<Duration> {
    quantity(text, MILLISECONDS).map(Duration::from_millis).filter(|d| d.as_secs() <= 3650 * 86_400)
}

pub fn parse_size(text: &str) -> Option<u64> {
    quantity(text, BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_need_a_known_unit() {
        assert_eq!(parse_duration("500ms"), Some(Duration::from_millis(500)));
        assert_eq!(parse_duration("1.5 h"), Some(Duration::from_secs(5400)));
        assert_eq!(parse_size("10GiB"), Some(10 << 30));
        assert_eq!(parse_size("20mb"), Some(20_000_000));
        for bad in ["30", "s", "-1s", "1e9s", "99999d", "1,5s"] {
            assert_eq!(parse_duration(bad), None, "{bad}");
        }
    }
}
