//! The options that choose records.

use std::ops::RangeInclusive;

use jiff::Timestamp;

use crate::spool::filter::Filter;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum State {
    Pending,
    Rejected,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct Filters {
    #[arg(long, value_enum)]
    pub state: Option<State>,
    /// The whole User-Name
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A Session-Id or an Acct-Session-Id
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// An entry of `radius.clients`
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// The Result-Code or Experimental-Result-Code that rejected it
    #[arg(long, value_name = "CODE")]
    result_code: Option<u32>,
    /// Arrived at this time or later: 2025-03-04T09:00:00Z, or a date in UTC
    #[arg(long, value_name = "TIME", value_parser = time_ms)]
    since: Option<u64>,
    /// Arrived before this time
    #[arg(long, value_name = "TIME", value_parser = time_ms)]
    until: Option<u64>,
    /// Sequence numbers, such as 7,20-29
    #[arg(long, value_name = "NUMBERS", value_delimiter = ',', value_parser = numbers)]
    sequence: Vec<RangeInclusive<u64>>,
}

fn time_ms(text: &str) -> Result<u64, &'static str> {
    let midnight = || format!("{text}T00:00:00Z").parse().ok();
    let time = text.parse::<Timestamp>().ok().or_else(midnight);
    time.map(|time| time.as_millisecond().max(0) as u64)
        .ok_or("expected a time with its zone, such as 2025-03-04T09:00:00Z, or a date")
}

fn numbers(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.parse().ok().zip(last.parse().ok()).map(|(first, last)| first..=last);
    range.filter(|range| !range.is_empty()).ok_or("expected a number, or a range such as 20-29")
}

impl Filters {
    /// All but the state.
    pub fn filter(&self) -> Filter {
        Filter {
            user: self.user.clone(),
            session: self.session.clone(),
            client: self.client.clone(),
            result_code: self.result_code,
            since_ms: self.since,
            until_ms: self.until,
            sequences: self.sequence.clone(),
        }
    }
}
