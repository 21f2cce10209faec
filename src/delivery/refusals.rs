//! The latest rejected records, so that a NAS's retry of one is not taken for a success.

use std::collections::VecDeque;
use std::io;

use foldhash::HashSet;

use crate::record::{Record, SessionKey};
use crate::spool::disk::Disk;
use crate::spool::names::Owner;
use crate::spool::rejected;

const REMEMBERED_MAX: usize = 65_536;
const RELOADED_BYTES: u64 = 32 << 20;

/// The same for a record and its retries.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Likeness(u64);

impl Likeness {
    pub fn new(key: SessionKey, fingerprint: u64) -> Self {
        Self(key[0] ^ fingerprint)
    }
}

#[derive(Default)]
pub struct Refusals {
    known: HashSet<Likeness>,
    order: VecDeque<Likeness>,
}

impl Refusals {
    pub fn load(disk: &dyn Disk, rejected_bytes: u64) -> io::Result<Self> {
        let mut refusals = Self::default();
        rejected::for_each(
            disk,
            &Owner::Main,
            rejected_bytes.saturating_sub(RELOADED_BYTES)..rejected_bytes,
            |rejection| {
                if let Some(record) = Record::decode(rejection.seq, rejection.record) {
                    refusals.add(&record);
                }
                Ok(())
            },
        )?;
        Ok(refusals)
    }

    pub fn add(&mut self, record: &Record) {
        let likeness = Likeness::new(record.session_key, record.fingerprint);
        if self.known.insert(likeness) {
            self.order.push_back(likeness);
        }
        if self.order.len() > REMEMBERED_MAX
            && let Some(oldest) = self.order.pop_front()
        {
            self.known.remove(&oldest);
        }
    }

    pub fn contains(&self, likeness: Likeness) -> bool {
        self.known.contains(&likeness)
    }
}
