//! All shelves, and the work that keeps their tails short and their files few.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use fastrand::Rng;

use crate::spool::Spool;
use crate::spool::job::{Chore, Job};
use crate::spool::progress::{Open, ShelfKey, ShelfMark};
use crate::spool::read::{CHUNK_BYTES, Chunk};
use crate::spool::shelf::{Shelf, Shelving};
use crate::time::{Now, Turn};

/// Their marks must fit the slot of the progress.
const SHELVES_MAX: usize = 1280;
/// What all shelves read at a time.
const CHUNKS_BYTES: usize = 4 << 20;

pub struct Shelves {
    /// Those that take records, by what they take.
    sorted: BTreeMap<ShelfKey, Shelf>,
    unsorted: Vec<Shelf>,
    /// One for each requeue. No change of routes touches them.
    requeued: Vec<Shelf>,
    /// Files that the next save makes needless.
    pub trash: Vec<String>,
    /// Counts the writes, each of which the progress should be saved after.
    pub version: u64,
    /// By id: since when the same record has kept a shelf's files.
    pinned_since: BTreeMap<u64, Duration>,
    records: u64,
    tails_load: usize,
    /// Of all tails together. From half of it they are written out.
    pub tails_load_max: usize,
    writes: Chore,
    rng: Rng,
}

/// Names a shelf until the next save.
#[derive(Clone, Copy)]
pub enum Slot {
    Sorted(ShelfKey),
    Unsorted(usize),
    Requeued(usize),
}

impl Shelves {
    pub fn new(shelves: Vec<Shelf>, tails_load_max: usize, rng: Rng) -> Self {
        let (records, tails_load) =
            (shelves.iter().map(Shelf::len).sum(), shelves.iter().map(Shelf::tail_load).sum());
        let (requeued, shelves): (_, Vec<_>) =
            shelves.into_iter().partition(|shelf| shelf.key == ShelfKey::Requeued);
        let (unsorted, sorted): (_, Vec<_>) =
            shelves.into_iter().partition(|shelf| shelf.key == ShelfKey::Unsorted);
        Self {
            sorted: sorted.into_iter().map(|shelf| (shelf.key, shelf)).collect(),
            unsorted,
            requeued,
            trash: Vec::new(),
            version: 0,
            pinned_since: BTreeMap::new(),
            records,
            tails_load,
            tails_load_max,
            writes: Chore::default(),
            rng,
        }
    }

    /// Makes all records, and those of `loose`, wait to be sorted anew.
    pub fn unsort(&mut self, loose: Shelf) {
        self.records += loose.len();
        self.tails_load += loose.tail_load();
        self.unsorted.extend(std::mem::take(&mut self.sorted).into_values().chain([loose]));
        self.unsorted.iter_mut().for_each(|shelf| shelf.key = ShelfKey::Unsorted);
    }

    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn tails_load(&self) -> usize {
        self.tails_load
    }

    pub fn iter(&self) -> impl Iterator<Item = &Shelf> {
        self.sorted.values().chain(&self.unsorted).chain(&self.requeued)
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Shelf> {
        self.sorted.values_mut().chain(&mut self.unsorted).chain(&mut self.requeued)
    }

    pub fn tails_mut(&mut self) -> impl Iterator<Item = &mut Open> {
        self.iter_mut().flat_map(Shelf::tail_mut)
    }

    pub fn unsorted(&self) -> &[Shelf] {
        &self.unsorted
    }

    pub fn requeued(&self) -> &[Shelf] {
        &self.requeued
    }

    pub fn new_id(&mut self) -> u64 {
        self.rng.u64(..)
    }

    pub fn add_requeued(&mut self, shelf: Shelf) {
        self.records += shelf.len();
        self.requeued.push(shelf);
    }

    pub fn get(&self, slot: Slot) -> Option<&Shelf> {
        match slot {
            Slot::Sorted(key) => self.sorted.get(&key),
            Slot::Unsorted(index) => self.unsorted.get(index),
            Slot::Requeued(index) => self.requeued.get(index),
        }
    }

    pub fn has_records(&self, key: ShelfKey) -> bool {
        self.sorted.get(&key).is_some_and(|shelf| !shelf.is_empty())
    }

    pub fn may_take(&self, key: ShelfKey) -> bool {
        let is_for_realm = matches!(key, ShelfKey::Flow(flow) if flow.realm != 0);
        self.sorted.contains_key(&key)
            || if is_for_realm { self.has_room_for_realm() } else { self.count() < SHELVES_MAX }
    }

    fn count(&self) -> usize {
        self.sorted.len() + self.unsorted.len()
    }

    /// With more, their tails would be too short to be worth a sync. The rest share their route's.
    pub fn has_room_for_realm(&self) -> bool {
        self.count() < self.tails_load_max * 3 / 16
    }

    pub fn push(&mut self, key: ShelfKey, record: Open) {
        self.records += 1;
        self.tails_load += record.load();
        self.sorted.entry(key).or_insert_with(|| Shelf::new(self.rng.u64(..), key)).push(record);
    }

    /// Takes what `Shelf::front` showed.
    pub fn pop(&mut self, slot: Slot) -> Option<Open> {
        let shelf = match slot {
            Slot::Sorted(key) => self.sorted.get_mut(&key)?,
            Slot::Unsorted(index) => self.unsorted.get_mut(index)?,
            Slot::Requeued(index) => self.requeued.get_mut(index)?,
        };
        let (records, load) = (shelf.len(), shelf.tail_load());
        let record = shelf.pop();
        self.records -= records - shelf.len();
        self.tails_load -= load - shelf.tail_load();
        record
    }

    /// `is_worthwhile` unless no record could be sent anyway, and the log keeps them as well.
    pub fn advance(
        &mut self,
        is_worthwhile: bool,
        spool: &Spool,
        turn: &mut Turn,
        jobs: &mut Vec<Job>,
    ) {
        let chunk_bytes = (CHUNKS_BYTES / self.count().max(1)).min(CHUNK_BYTES);
        jobs.extend(self.iter_mut().filter_map(|shelf| shelf.poll_read(chunk_bytes, turn)));
        if is_worthwhile && self.tails_load >= self.tails_load_max / 2 && self.writes.start(turn) {
            let longest = self.iter_mut().max_by_key(|shelf| shelf.tail_load());
            jobs.extend(longest.map(|shelf| Job::Shelve(shelf.write(spool.shelf_file_bytes()))));
        }
    }

    pub fn finish_read(&mut self, id: u64, outcome: io::Result<Chunk>, now: Now) {
        if let Some(shelf) = self.iter_mut().find(|shelf| shelf.id == id) {
            shelf.finish_read(outcome, now);
        }
    }

    pub fn finish_write(&mut self, shelving: &Shelving, outcome: io::Result<()>, now: Now) {
        let is_written = self
            .writes
            .finish("set waiting records aside, so they delay others", outcome, now)
            .is_some();
        if let Some(shelf) = self.iter_mut().find(|shelf| shelf.id == shelving.name.tag()) {
            shelf.finish_write(shelving, is_written);
        }
        self.tails_load = self.iter().map(Shelf::tail_load).sum();
        self.version += u64::from(is_written);
    }

    /// What could be freed by copying out the records that have kept it for `patience`.
    pub fn pinned_bytes(&self, patience: Duration, turn: &mut Turn) -> u64 {
        let is_pinned = |shelf: &&Shelf| {
            self.pinned_since.get(&shelf.id).is_some_and(|&since| turn.is_due(since + patience))
        };
        self.iter().filter(is_pinned).map(Shelf::pinned_bytes).sum()
    }

    /// For a save. `needed` has, by id, the lowest index that is the home of a pending record.
    pub fn marks(&mut self, needed: &BTreeMap<u64, u64>, now: Now) -> Vec<ShelfMark> {
        self.pinned_since.retain(|id, _| needed.contains_key(id));
        for shelf in self.sorted.values_mut().chain(&mut self.unsorted).chain(&mut self.requeued) {
            let index = needed.get(&shelf.id).copied();
            let has_moved = shelf.release(index, &mut self.trash);
            if index.is_some() && (has_moved || !self.pinned_since.contains_key(&shelf.id)) {
                self.pinned_since.insert(shelf.id, now.uptime);
            }
        }
        self.sorted.retain(|_, shelf| !shelf.is_unused());
        self.unsorted.retain(|shelf| !shelf.is_unused());
        self.requeued.retain(|shelf| !shelf.is_unused());
        self.iter().map(Shelf::mark).collect()
    }
}
