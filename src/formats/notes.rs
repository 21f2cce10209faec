//! What was noticed while a file was read.

use std::collections::BTreeMap;

use crate::text::printable;

const NAMES_MAX: usize = 1000;

/// Counts by name. Names beyond the first thousand are counted together.
#[derive(Debug, Default)]
pub struct Tally(BTreeMap<String, u64>);

impl Tally {
    pub fn add(&mut self, name: &str) {
        if let Some(count) = self.0.get_mut(name) {
            return *count += 1;
        }
        let name = if self.0.len() < NAMES_MAX { name } else { "others" };
        *self.0.entry(printable(name.as_bytes())).or_default() += 1;
    }

    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// The most frequent first.
    pub fn counts(&self) -> Vec<(&str, u64)> {
        let mut all = Vec::from_iter(self.0.iter().map(|(name, count)| (name.as_str(), *count)));
        all.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        all
    }
}

#[derive(Debug, Default)]
pub struct Notes {
    pub format: &'static str,
    pub records: u64,
    /// Each was passed on as a `Fault`.
    pub unreadable: u64,
    /// Frames and entries that are not Accounting-Requests.
    pub others: u64,
    /// Of those, segments to a port of RADIUS over TCP or TLS.
    pub stream_frames: u64,
    /// Entries that FreeRADIUS has marked as processed.
    pub finished: u64,
    pub latin_1_lines: u64,
    /// Attributes, and names of values, that the dictionary lacks.
    pub unknown: Tally,
    pub assumed_zones: Tally,
}

impl Notes {
    pub(super) fn why_empty(&self) -> String {
        let hint = if self.stream_frames > 0 { "; RADIUS over TCP or TLS is not read" } else { "" };
        format!("the file ({}) has no Accounting-Request{hint}", self.format)
    }
}
