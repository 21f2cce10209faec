//! The latest rejected records, so that a NAS's retry of one is not taken for a success.
//!
//! One that is requeued stays here until it is delivered.

use std::collections::VecDeque;
use std::io;

use foldhash::HashSet;

use crate::record::{Record, SessionKey};
use crate::spool::disk::Disk;
use crate::spool::progress::ShelfKey;
use crate::spool::{Standing, rejected};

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
    pub fn load(disk: &dyn Disk, standing: &Standing) -> io::Result<Self> {
        let (mut refusals, progress) = (Self::default(), &standing.progress);
        let requeued = || standing.shelves.iter().filter(|shelf| shelf.key == ShelfKey::Requeued);
        for shelf in requeued() {
            let share = (REMEMBERED_MAX / requeued().count()) as u64;
            shelf.for_each_newest(share, disk, |_, payload, _| refusals.add_encoded(payload))?;
        }
        let file = rejected::open(disk, &standing.owner, progress.edition)?;
        let end = progress.rejected_bytes;
        rejected::for_each(file, end.saturating_sub(RELOADED_BYTES)..end, |rejection| {
            refusals.add_encoded(rejection.record);
            Ok(())
        })?;
        // Nothing tells which of these were requeued.
        if progress.edition > 0 {
            standing.open.iter().for_each(|record| refusals.add_encoded(&record.payload));
        }
        Ok(refusals)
    }

    pub fn add_encoded(&mut self, payload: &[u8]) {
        Record::decode(0, payload).inspect(|record| self.add(record));
    }

    /// For a record that may have been requeued, and has now come to a good end.
    pub fn forget(&mut self, payload: &[u8]) {
        if !self.known.is_empty()
            && let Some(record) = Record::decode(0, payload)
        {
            self.known.remove(&Likeness::new(record.session_key, record.fingerprint));
        }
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
