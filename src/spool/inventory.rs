//! Reading a destination's pending and rejected records from the disk, without the lock.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::disk::{Disk, Handle, optional};
use super::frame::kind;
use super::names::{Owner, SegmentName};
use super::progress::Progress;
use super::recover::check_format;
use super::rejected::{self, Rejection};
use super::scan::Scanner;
use super::standing::for_each_held;
use super::{OpenError, inspect, shelf};
use crate::record::Record;

/// A running gateway may move what a look is after.
const LOOKS_MAX: usize = 5;

/// The files of the log or of one shelf, each with the numbers that it stands for.
pub(super) type Run = Vec<(SegmentName, Range<u64>)>;

fn run_of(names: Vec<SegmentName>) -> Run {
    let end = |index: usize| names.get(index + 1).map_or(u64::MAX, |next| next.first_seq);
    names.iter().enumerate().map(|(index, name)| (*name, name.first_seq..end(index))).collect()
}

pub(super) fn log_run(disk: &dyn Disk) -> Result<Run, OpenError> {
    Ok(run_of(check_format(disk)?.1.iter().map(|segment| segment.name).collect()))
}

pub(super) fn shelf_run(files: &[(SegmentName, u64)], id: u64) -> Run {
    run_of(files.iter().map(|file| file.0).filter(|name| name.tag() == id).collect())
}

/// Visits the sound records of a run that have these numbers, by their sequence numbers.
fn read_run(
    disk: &dyn Disk,
    run: &[(SegmentName, Range<u64>)],
    wanted: Range<u64>,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    for (name, own) in run {
        let (mut next, end) = (own.start.max(wanted.start), own.end.min(wanted.end));
        if next >= end {
            continue;
        }
        let Some(file) = optional(disk.open(&name.text()))? else { continue };
        let mut scanner = Scanner::whole(file, name.salt)?;
        while next < end
            && let Some(frame) = scanner.next_frame()?
        {
            if frame.kind == kind::RECORD && (next..end).contains(&frame.seq) {
                next = frame.seq + 1;
                let record = match name.is_shelf {
                    true => shelf::split(frame.payload()),
                    false => Some((frame.seq, frame.payload())),
                };
                record.map_or(Ok(()), |(seq, payload)| visit(seq, payload))?;
            }
        }
    }
    Ok(())
}

/// One destination, as its last saved progress has it.
pub struct Inventory {
    pub progress: Progress,
    stored: u64,
    rejections: Option<Handle>,
    log: Run,
    shelves: Vec<(SegmentName, u64)>,
    /// The records that the gateway had in memory, if they were found.
    loose: BTreeMap<u64, Option<Box<[u8]>>>,
}

impl Inventory {
    /// `None` if the spool does not know the destination.
    pub fn take(disk: &dyn Disk, owner: &Owner) -> Result<Option<Self>, OpenError> {
        let look = || -> Result<_, OpenError> {
            let (stored, all) = inspect(disk)?;
            Ok(all.into_iter().find(|own| own.0 == *owner).map(|own| (stored, own.1)))
        };
        let (mut seen, mut looks) = (look()?, 1);
        while let Some((stored, progress)) = seen {
            let mut own = Self {
                rejections: rejected::open(disk, owner, progress.edition)?,
                log: log_run(disk)?,
                shelves: shelf::list(disk)?,
                loose: BTreeMap::new(),
                stored,
                progress,
            };
            own.find_loose(disk, owner)?;
            (seen, looks) = (look()?, looks + 1);
            let Some((_, later)) = &seen else { break };
            let is_final = own.unfound().next().is_none() || *later == own.progress;
            if later.edition == own.progress.edition && (is_final || looks > LOOKS_MAX) {
                return Ok(Some(own));
            }
            if looks > 2 * LOOKS_MAX {
                return Err(io::Error::other("its rejected records keep changing").into());
            }
        }
        Ok(None)
    }

    fn find_loose(&mut self, disk: &dyn Disk, owner: &Owner) -> io::Result<()> {
        let Self { progress, loose, .. } = self;
        let tails = progress.shelves.iter().flat_map(|mark| &mark.tail);
        loose.extend(progress.open.iter().chain(tails).map(|&seq| (seq, None)));
        let offer = |loose: &mut BTreeMap<_, _>, seq: u64, payload: &[u8]| {
            if let Some(place @ None) = loose.get_mut(&seq) {
                *place = Some(payload.into());
            }
        };
        for_each_held(disk, owner, |seq, payload| offer(loose, seq, payload))?;
        for mark in &progress.shelves {
            let run = shelf_run(&self.shelves, mark.id);
            read_run(disk, &run, mark.kept_from..mark.unread.start, |seq, payload| {
                offer(loose, seq, payload);
                Ok(())
            })?;
        }
        for segment in self.log.chunks(1) {
            let seqs = segment[0].1.clone();
            if loose.range(seqs.clone()).any(|own| own.1.is_none()) {
                read_run(disk, segment, seqs, |seq, payload| {
                    offer(loose, seq, payload);
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// The pending records that were taken up, and are in no file.
    pub(super) fn unfound(&self) -> impl Iterator<Item = u64> {
        self.loose.iter().filter(|own| own.1.is_none()).map(|own| *own.0)
    }

    pub fn for_each_rejected(
        &self,
        mut visit: impl FnMut(&Record, &Rejection) -> io::Result<()>,
    ) -> io::Result<()> {
        rejected::for_each(self.rejections.clone(), 0..self.progress.rejected_bytes, |rejection| {
            let record = Record::decode(rejection.seq, rejection.record);
            record.map_or(Ok(()), |record| visit(&record, &rejection))
        })
    }

    /// Those of one flow come in the order of delivery. Returns how many have moved on since the
    /// inventory was taken, or are damaged.
    pub fn for_each_pending(
        &self,
        disk: &dyn Disk,
        mut visit: impl FnMut(&Record) -> io::Result<()>,
    ) -> io::Result<u64> {
        let Self { progress, stored, .. } = self;
        let mut unseen = stored.saturating_sub(progress.next_seq) + progress.taken_up();
        let mut visit = |seq, payload: &[u8]| {
            let Some(record) = Record::decode(seq, payload) else { return Ok(()) };
            unseen = unseen.saturating_sub(1);
            visit(&record)
        };
        let loose = |&seq: &u64| Some((seq, self.loose.get(&seq)?.as_deref()?));
        progress.open.iter().filter_map(loose).try_for_each(|own| visit(own.0, own.1))?;
        let mut marks = Vec::from_iter(&progress.shelves);
        marks.sort_by_key(|mark| std::cmp::Reverse(mark.key));
        for mark in marks {
            read_run(disk, &shelf_run(&self.shelves, mark.id), mark.unread.clone(), &mut visit)?;
            mark.tail.iter().filter_map(loose).try_for_each(|own| visit(own.0, own.1))?;
        }
        read_run(disk, &self.log, progress.next_seq..*stored, &mut visit)?;
        Ok(unseen)
    }
}
