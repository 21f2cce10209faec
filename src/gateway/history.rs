//! The last minutes, second by second: the source of rates, forecasts and plots.

use std::collections::VecDeque;

use serde::Serialize;

use crate::time::Now;

const KEPT_SECONDS: u64 = 300;
/// What "recent" means in the status.
pub const RECENT_SECONDS: u64 = 60;

/// Running totals, and the levels of `pending` and `rejected`.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub stored: u64,
    pub delivered: u64,
    pub pending: u64,
    pub rejected: u64,
    /// Every rise of `rejected`, which a requeue or a discard lowers. `History` fills it in.
    pub rejections: u64,
    pub appended_bytes: u64,
    pub discarded: u64,
    /// Of `discarded`.
    pub discarded_of_clients: u64,
}

/// What has happened within `seconds`.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Recent {
    pub seconds: f64,
    pub stored: u64,
    pub delivered: u64,
    pub rejected: u64,
    pub discarded: u64,
    #[serde(skip)]
    pub discarded_of_clients: u64,
    /// Of the records that keep their place in the spool.
    #[serde(skip)]
    pub growth_bytes: f64,
}

/// One value for each whole second, oldest first.
#[derive(Default, Serialize)]
pub struct Series {
    pub stored: Vec<u64>,
    pub delivered: Vec<u64>,
    pub rejected: Vec<u64>,
    pub pending: Vec<u64>,
}

/// How things stood when the uptime reached each second. A second without a turn changes
/// nothing and has no entry, so an idle gateway needs no timer for this.
#[derive(Default)]
pub struct History(VecDeque<(u64, Sample)>);

impl History {
    #[inline]
    pub fn note(&mut self, mut sample: Sample, now: Now) {
        if let Some((_, last)) = self.0.back() {
            sample.rejections = last.rejections + sample.rejected.saturating_sub(last.rejected);
        }
        let coming = now.uptime.as_secs() + 1;
        match self.0.back_mut() {
            Some(last) if last.0 == coming => last.1 = sample,
            Some(_) => {
                if self.0.len() as u64 > KEPT_SECONDS + 1 {
                    self.0.pop_front();
                }
                self.0.push_back((coming, sample));
            }
            None => self.0.extend([(coming - 1, sample), (coming, sample)]),
        }
    }

    fn at(&self, second: u64) -> Sample {
        let following = self.0.partition_point(|entry| entry.0 <= second);
        self.0.get(following.saturating_sub(1)).map(|entry| entry.1).unwrap_or_default()
    }

    fn second_before(&self, seconds: u64, now: Now) -> u64 {
        now.uptime.as_secs().saturating_sub(seconds).max(self.0.front().map_or(0, |first| first.0))
    }

    pub fn recent(&self, seconds: u64, now: Now) -> Recent {
        let from = self.second_before(seconds, now);
        let (old, new) = (self.at(from), self.at(u64::MAX));
        let rise = |of: fn(&Sample) -> u64| of(&new).saturating_sub(of(&old));
        let stored = rise(|sample| sample.stored);
        // The files' size saws up and down as segments are reclaimed, and would forecast nonsense.
        let record_bytes = rise(|sample| sample.appended_bytes) as f64 / stored.max(1) as f64;
        Recent {
            seconds: (now.uptime.as_millis() as u64).saturating_sub(from * 1000).max(1000) as f64
                / 1000.0,
            stored,
            delivered: rise(|sample| sample.delivered),
            rejected: rise(|sample| sample.rejections),
            discarded: rise(|sample| sample.discarded),
            discarded_of_clients: rise(|sample| sample.discarded_of_clients),
            growth_bytes: rise(|sample| sample.pending + sample.rejected) as f64 * record_bytes,
        }
    }

    pub fn series(&self, now: Now) -> Series {
        let mut series = Series::default();
        for second in self.second_before(KEPT_SECONDS, now)..now.uptime.as_secs() {
            let (old, new) = (self.at(second), self.at(second + 1));
            series.stored.push(new.stored.saturating_sub(old.stored));
            series.delivered.push(new.delivered.saturating_sub(old.delivered));
            series.rejected.push(new.rejections.saturating_sub(old.rejections));
            series.pending.push(new.pending);
        }
        series
    }
}

impl Recent {
    /// Until `free_bytes` are used up at this rate. `None` if nothing piles up.
    pub fn seconds_to_fill(&self, free_bytes: u64) -> Option<u64> {
        (self.growth_bytes > 0.0)
            .then(|| (free_bytes as f64 * self.seconds / self.growth_bytes) as u64)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(ms: u64) -> Now {
        Now { uptime: Duration::from_millis(ms), wall_ms: 0 }
    }

    fn waiting(records: u64) -> Sample {
        let appended_bytes = records * 200;
        Sample { stored: records, pending: records, appended_bytes, ..Sample::default() }
    }

    #[test]
    fn a_burst_after_a_silence_stays_in_its_own_second() {
        let mut history = History::default();
        for (ms, records) in [(0, 50), (300, 51), (4100, 55), (4900, 60)] {
            history.note(waiting(records), at(ms));
        }
        let series = history.series(at(6500));
        assert_eq!(series.stored, [1, 0, 0, 0, 9, 0]);
        assert_eq!(series.pending, [51, 51, 51, 51, 60, 60]);
        assert_eq!(history.recent(60, at(6500)).stored, 10);
        assert_eq!(history.recent(60, at(66_000)).seconds_to_fill(1000), None);
    }

    #[test]
    fn records_that_are_requeued_and_rejected_again_are_recent() {
        let mut history = History::default();
        for (ms, rejected) in [(0, 7), (100_100, 0), (100_200, 5)] {
            history.note(Sample { rejected, ..Sample::default() }, at(ms));
        }
        assert_eq!(history.recent(60, at(101_000)).rejected, 5);
        assert_eq!(history.series(at(101_000)).rejected.last(), Some(&5));
    }

    #[test]
    fn ten_records_of_200_bytes_a_second_fill_a_megabyte_in_500_seconds() {
        let mut history = History::default();
        (0..10_000).for_each(|tenth| history.note(waiting(tenth), at(tenth * 100)));
        assert_eq!(history.recent(60, at(1_000_000)).seconds_to_fill(1_000_000), Some(500));
        assert_eq!(history.series(at(1_000_000)).stored, [10; 300]);
        assert!(history.0.len() <= 302);
    }
}
