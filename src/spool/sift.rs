//! Parting the rejected records into those that stay and those that are requeued or discarded.
//!
//! It only makes new files, in steps short enough to share a lane. They count once a progress that
//! names them is saved, and a restart before that removes them.

use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;

use tracing::error;

use super::disk::{self, Disk, Handle};
use super::filter::Filter;
use super::frame::{self, Frame, kind};
use super::names::{DAMAGED, DRAFT, Owner, SegmentName};
use super::progress::{ShelfKey, ShelfMark};
use super::recover::allow_repairs;
use super::rejected::{self, Rejection};
use super::scan::{Scanner, read_around_bad_blocks};
use super::shelf::Shelf;
use crate::codec::Put;
use crate::record::Record;

const STEP_BYTES: u64 = 2 << 20;
/// One pass over the file puts this many records in order, at 24 bytes each.
pub const SORTED_MAX: usize = 1 << 20;

pub struct Choice {
    pub filter: Filter,
    /// In the file. What is rejected later stays.
    pub offsets: Range<u64>,
    /// The destination has yet to take up the records from here on.
    pub next_seq: u64,
    pub reason: Option<&'static str>,
}

impl Choice {
    fn takes(&self, frame: Frame, offset: u64) -> bool {
        let is_taken = |rejection: Rejection| {
            self.reason.is_none_or(|reason| reason == rejection.reason)
                && Record::decode(frame.seq, rejection.record)
                    .is_some_and(|record| self.filter.takes(&record, Some(&rejection)))
        };
        self.offsets.contains(&offset)
            && frame.seq < self.next_seq
            && Rejection::of_frame(frame).is_some_and(is_taken)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Spot {
    seq: u64,
    offset: u64,
    bytes: usize,
}

/// The shelf that the chosen records go to, oldest first.
pub struct Requeuing {
    id: u64,
    file_bytes_max: u64,
    sorted_max: usize,
    /// The oldest that this pass has found after `last`.
    found: BinaryHeap<Spot>,
    is_found_all: bool,
    /// Newest first.
    unwritten: Vec<Spot>,
    last: Option<Spot>,
    files: Vec<(SegmentName, u64)>,
    count: u64,
}

impl Requeuing {
    pub fn new(id: u64, file_bytes_max: u64, sorted_max: usize) -> Self {
        Self {
            id,
            file_bytes_max,
            sorted_max,
            found: BinaryHeap::new(),
            is_found_all: false,
            unwritten: Vec::new(),
            last: None,
            files: Vec::new(),
            count: 0,
        }
    }

    /// Goes on with a pass over the file. `at` is 0 again after its end.
    fn search(&mut self, source: Handle, choice: &Choice, at: &mut u64) -> io::Result<()> {
        let (mut scanner, pause_at) =
            (Scanner::new(source, 0, *at..choice.offsets.end)?, *at + STEP_BYTES);
        while let Some((offset, frame)) = scanner.next_placed()? {
            let spot = Spot { seq: frame.seq, offset, bytes: frame.bytes.len() };
            if Some(spot) > self.last && choice.takes(frame, offset) {
                if self.found.len() < self.sorted_max {
                    self.found.push(spot);
                } else if let Some(mut newest) = self.found.peek_mut() {
                    *newest = spot.min(*newest);
                }
            }
            *at = scanner.position();
            if *at >= pause_at {
                return Ok(());
            }
        }
        (*at, self.is_found_all) = (0, self.found.len() < self.sorted_max);
        self.unwritten = std::mem::take(&mut self.found).into_vec();
        self.unwritten.sort_unstable_by(|a, b| b.cmp(a));
        Ok(())
    }

    fn write_file(&mut self, disk: &dyn Disk, source: &Handle, reserve: u64) -> io::Result<()> {
        let name = SegmentName::of_shelf(self.id, self.count);
        let (mut frames, mut bytes) = (Vec::new(), Vec::new());
        while (frames.len() as u64) < self.file_bytes_max
            && let Some(spot) = self.unwritten.pop()
        {
            bytes.resize(spot.bytes, 0);
            source.read_exact_at(&mut bytes, spot.offset)?;
            let frame = Frame::parse(&bytes).filter(|frame| frame.is_sound(0));
            let rejection = frame.and_then(Rejection::of_frame).ok_or_else(changed)?;
            frame::put(&mut frames, kind::RECORD, self.count, |out| {
                out.u64(spot.seq).extend_from_slice(rejection.record);
            });
            (self.count, self.last) = (self.count + 1, Some(spot));
        }
        frame::seal(&mut frames, name.salt);
        self.files.push((name, frames.len() as u64));
        write(disk, &disk.create(&draft(&name.text()))?, &frames, 0, reserve)
    }

    fn into_shelf(self) -> Shelf {
        let mark = ShelfMark {
            id: self.id,
            key: ShelfKey::Requeued,
            unread: 0..self.count,
            seqs: 0..self.last.map_or(0, |last| last.seq + 1),
            ..ShelfMark::default()
        };
        Shelf::restore(&mark, &self.files)
    }
}

fn draft(name: &str) -> String {
    format!("{name}{DRAFT}")
}

fn changed() -> io::Error {
    io::Error::other("the rejected records read differently each time")
}

/// Leaves `reserve` free for new records.
fn write(disk: &dyn Disk, file: &Handle, bytes: &[u8], at: u64, reserve: u64) -> io::Result<()> {
    if !bytes.is_empty() && disk.free_bytes()? < bytes.len() as u64 + reserve {
        let cause = "the filesystem has no room for a second copy of the rejected records";
        return Err(io::Error::new(io::ErrorKind::StorageFull, cause));
    }
    file.write_all_at(bytes, at)?;
    file.sync()
}

pub struct Sift {
    owner: Owner,
    /// Of the file that is read. The one that is written has the next.
    edition: u64,
    choice: Choice,
    requeuing: Option<Requeuing>,
    reserve: u64,
    /// How far the file counts. It grows as records are rejected.
    pub end: u64,
    /// Nothing more will be added to the file. Until then it does not finish.
    pub is_file_closed: bool,
    at: u64,
    kept: Option<Handle>,
    pub kept_bytes: u64,
    pub chosen: u64,
    pub is_finished: bool,
}

impl Sift {
    pub fn new(
        owner: Owner,
        edition: u64,
        choice: Choice,
        requeuing: Option<Requeuing>,
        reserve: u64,
    ) -> Self {
        Self {
            owner,
            edition,
            choice,
            requeuing,
            reserve,
            end: 0,
            is_file_closed: false,
            at: 0,
            kept: None,
            kept_bytes: 0,
            chosen: 0,
            is_finished: false,
        }
    }

    /// Whether all that is left was rejected since it began.
    pub fn is_near_end(&self) -> bool {
        self.kept.is_some() && self.at >= self.choice.offsets.end
    }

    pub fn into_shelf(self) -> Option<Shelf> {
        self.requeuing.map(Requeuing::into_shelf)
    }

    pub(super) fn run(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let outcome = self.step(disk);
        if outcome.is_err() || self.is_finished && self.chosen == 0 {
            for name in self.new_names() {
                let _ = (disk.remove(&draft(&name)), disk.remove(&name));
            }
        }
        outcome
    }

    fn new_names(&self) -> impl Iterator<Item = String> {
        let shelved = self.requeuing.iter().flat_map(|own| &own.files).map(|file| file.0.text());
        shelved.chain([self.owner.staged(self.edition + 1)])
    }

    fn step(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let Some(source) = rejected::open(disk, &self.owner, self.edition)? else {
            self.is_finished = true;
            return if self.chosen == 0 { Ok(()) } else { Err(changed()) };
        };
        match &mut self.requeuing {
            Some(own) if !own.unwritten.is_empty() => own.write_file(disk, &source, self.reserve),
            Some(own) if !own.is_found_all => own.search(source, &self.choice, &mut self.at),
            _ => {
                self.keep(disk, &source)?;
                if self.is_file_closed && self.at >= self.end { self.finish(disk) } else { Ok(()) }
            }
        }
    }

    /// Copies the next of the records that stay.
    fn keep(&mut self, disk: &dyn Disk, source: &Handle) -> io::Result<()> {
        let name = draft(&self.owner.staged(self.edition + 1));
        let kept = self.kept.take().map_or_else(|| disk.create(&name), Ok)?;
        let mut scanner = Scanner::new(source.clone(), 0, self.at..self.end)?;
        let (mut frames, pause_at) = (Vec::new(), self.at + STEP_BYTES);
        while self.at < pause_at.min(self.end) {
            let Some((offset, frame)) = scanner.next_placed()? else {
                self.set_aside(disk, source, scanner.position())?;
                self.at = self.end;
                break;
            };
            self.set_aside(disk, source, offset)?;
            if self.choice.takes(frame, offset) {
                self.chosen += 1;
            } else {
                frames.extend_from_slice(frame.bytes);
            }
            self.at = scanner.position();
        }
        write(disk, &kept, &frames, self.kept_bytes, self.reserve)?;
        (self.kept, self.kept_bytes) = (Some(kept), self.kept_bytes + frames.len() as u64);
        Ok(())
    }

    /// Keeps the damaged bytes from `at` to `end`, which would go with the old file.
    fn set_aside(&self, disk: &dyn Disk, source: &Handle, end: u64) -> io::Result<()> {
        for start in (self.at..end).step_by(STEP_BYTES as usize) {
            let name = format!("{DAMAGED}{}-{}-{start}", self.owner.rejected(), self.edition);
            let mut bytes = vec![0; STEP_BYTES.min(end - start) as usize];
            read_around_bad_blocks(source, &mut bytes, start)?;
            disk::replace(disk, &name, &bytes)?;
            error!("{} is damaged, and the bytes are set aside in {name}", self.owner.rejected());
        }
        Ok(())
    }

    fn finish(&mut self, disk: &dyn Disk) -> io::Result<()> {
        if self.requeuing.as_ref().is_some_and(|own| own.count != self.chosen) {
            return Err(changed());
        }
        if self.chosen > 0 {
            allow_repairs(disk)?;
            self.new_names().try_for_each(|name| disk.rename(&draft(&name), &name))?;
            disk.sync_dir()?;
        }
        self.is_finished = true;
        Ok(())
    }
}
