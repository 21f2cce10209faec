//! What a dry run asks of the sessions, beyond what the gateway does.

use smallvec::SmallVec;

use super::table::Entry;
use super::{GENERATIONS_MAX, Sessions};
use crate::record::SessionKey;

impl Sessions {
    /// The serial of each session under `key`, with its latest input octets, output octets and
    /// Acct-Session-Time.
    pub fn latest_usage(&self, key: SessionKey) -> SmallVec<[(u64, [u64; 3]); GENERATIONS_MAX]> {
        let sessions = self.table.find(key).filter_map(|(_, entry)| entry.session());
        sessions.map(|session| (session.serial, session.latest_usage())).collect()
    }

    /// Forgets the closed sessions whose last record came before `seq`, however young they are.
    pub fn forget_closed_before(&mut self, seq: u64) {
        let is_due = |entry: &Entry| {
            entry.last_seq < seq && entry.session().is_some_and(|session| session.is_closed)
        };
        for slot in 0..self.table.slot_end() {
            if self.table.get(slot).is_some_and(is_due) {
                self.forget(slot);
            }
        }
    }
}
