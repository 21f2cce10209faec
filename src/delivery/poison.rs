//! Finding the one record on which a server closes the connection.
//!
//! Records that were in flight at two cuts are sent one at a time. A cut with only one in flight
//! is a strike against it. Strikes come in pairs: the second try is the first request of a new
//! connection, which a server that merely flaps will answer. Between pairs the others flow.

use std::time::Duration;

use crate::time::Now;

const CUTS_TO_SUSPECT: u32 = 2;
const STRIKES_TO_CONVICT: u32 = 4;
/// A record that was struck and then answered shows that strikes mean little, for this long.
const ACQUITTAL_MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Default)]
pub struct Suspicion {
    cuts: u32,
    /// `Inquiry::round` when `cuts` was counted.
    round: u32,
    strikes: u32,
    /// `Inquiry::answers` at the end of the last pair of strikes.
    answers: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    RetryFirst,
    RetryLater,
    Guilty,
}

#[derive(Default)]
pub struct Inquiry {
    /// A strike explains the cuts before it, so it begins a new round for all other records.
    round: u32,
    answers: u64,
    acquittals: u32,
    acquittals_until: Duration,
}

impl Inquiry {
    pub fn must_go_alone(&self, record: &Suspicion) -> bool {
        record.strikes > 0 || record.round == self.round && record.cuts >= CUTS_TO_SUSPECT
    }

    pub fn note_answer(&mut self, record: &mut Suspicion, now: Now) {
        self.answers += 1;
        if std::mem::take(record).strikes > 0 {
            self.acquittals = self.recent_acquittals(now).saturating_add(1);
            self.acquittals_until = now.uptime + ACQUITTAL_MEMORY;
        }
    }

    fn recent_acquittals(&self, now: Now) -> u32 {
        if now.uptime < self.acquittals_until { self.acquittals } else { 0 }
    }

    pub fn note_cut(&mut self, record: &mut Suspicion, was_alone: bool, now: Now) -> Finding {
        if !was_alone {
            record.cuts = if record.round == self.round { record.cuts + 1 } else { 1 };
            record.round = self.round;
            return Finding::RetryFirst;
        }
        self.round = self.round.wrapping_add(1);
        record.strikes += 1;
        if record.strikes % 2 == 1 {
            return Finding::RetryFirst;
        }
        let others_were_answered =
            std::mem::replace(&mut record.answers, self.answers) < self.answers;
        let needed = STRIKES_TO_CONVICT * (1 + self.recent_acquittals(now).min(8));
        if others_were_answered && record.strikes >= needed {
            Finding::Guilty
        } else {
            Finding::RetryLater
        }
    }
}
