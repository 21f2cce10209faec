//! The records of one route to one realm: how many may be in memory, and how often they are retried.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::{Meter, Now};

/// What any flow may have in memory, to show whether it moves.
const PROBE_LOAD: usize = 8;
/// The same while memory is plentiful, so that a burst is not taken for a backlog.
const BURST_LOAD: usize = 256;
/// A flow may have as many more as it has closed, unless it has closed none for this long.
const CREDIT_LIFE: Duration = Duration::from_secs(10);
/// After this many failures in a row, retries are probes.
const FAILURES_TO_PROBE: u32 = 8;
const PROBE_GAP: Duration = Duration::from_secs(1);

/// The state of the memory that flows share.
#[derive(Clone, Copy)]
pub struct Room {
    pub capacity: usize,
    pub free: usize,
    /// What the flows that `have_failed` take.
    pub failed_load: usize,
}

#[derive(Default)]
pub struct Flow {
    /// The user's realm in lower case, if the records go there.
    pub realm: Option<Box<str>>,
    pub records: usize,
    pub load: usize,
    /// Why the last attempt failed, until a record is delivered.
    pub trouble: Option<String>,
    /// An attempt has failed since it last had no records.
    pub has_failed: bool,
    pub requests: Meter,
    pub ready: VecDeque<u64>,
    pub has_turn: bool,
    credit: usize,
    credit_until: Duration,
    failures: u32,
    probe_at: Duration,
}

impl Flow {
    pub fn new(realm: Option<&str>) -> Self {
        Self { realm: realm.map(|realm| realm.to_ascii_lowercase().into()), ..Self::default() }
    }

    /// Records leave memory only by being closed, so a flow gets room by showing that they are.
    pub fn may_grow(&self, room: Room, now: Now) -> bool {
        let credit = if now.uptime < self.credit_until { self.credit } else { 0 };
        let unearned = if room.free > room.capacity / 4 * 3 { BURST_LOAD } else { PROBE_LOAD };
        // Its other sessions must be able to pass some that are put off.
        let may_overtake =
            self.has_failed && self.load < room.free / 16 && room.failed_load < room.capacity / 3;
        self.load < (unearned + credit).min(room.free.div_ceil(2)) || may_overtake
    }

    pub fn note_close(&mut self, load: usize, now: Now) {
        self.credit =
            if now.uptime < self.credit_until { self.credit.saturating_add(load) } else { load };
        self.credit_until = now.uptime + CREDIT_LIFE;
    }

    pub fn note_success(&mut self) {
        (self.trouble, self.failures) = (None, 0);
    }

    pub fn note_failure(&mut self, cause: String) {
        (self.trouble, self.failures) = (Some(cause), self.failures.saturating_add(1));
        if self.failures >= FAILURES_TO_PROBE {
            self.credit = 0;
        }
    }

    /// A flow that only fails must not spend the peers, and their rate limits, on its retries.
    pub fn admits_retry(&self, now: Now) -> bool {
        self.failures < FAILURES_TO_PROBE || now.uptime >= self.probe_at
    }

    pub fn note_retry(&mut self, now: Now) {
        self.probe_at = now.uptime + PROBE_GAP;
    }

    pub fn pop(&mut self) {
        self.ready.pop_front();
    }
}
