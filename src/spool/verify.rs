//! Checking every checksum of a spool, without the lock.
//!
//! A running gateway reuses, replaces and removes files meanwhile. So a finding counts only if
//! fresh looks make it again.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::time::Duration;

use super::disk::{Disk, Handle, optional};
use super::frame::kind;
use super::inventory::{Inventory, Run, log_run, shelf_run};
use super::names::{CHECKPOINT, Owner, SegmentName};
use super::progress::{Progress, SLOT_BYTES};
use super::recover::{check_format, known_copies, unmarked_tail};
use super::scan::Scanner;
use super::{OpenError, rejected, shelf, standing};
use crate::codec::Fields;

const SECOND_LOOKS: usize = 2;
const LOOK_GAP: Duration = Duration::from_millis(100);
const FINDINGS_PER_FILE_MAX: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    pub file: String,
    pub what: String,
}

#[derive(Debug, Default)]
pub struct Report {
    pub files: u64,
    pub frames: u64,
    pub damage: Vec<Damage>,
}

/// `copies` are the configured ones: the log is not kept for any other.
pub fn verify(disk: &dyn Disk, copies: &[Owner]) -> Result<Report, OpenError> {
    let mut report = Look::take(disk, copies, None)?;
    for _ in 0..SECOND_LOOKS {
        if !report.damage.is_empty() {
            std::thread::sleep(LOOK_GAP);
            let suspects = report.damage.iter().map(|damage| damage.file.clone()).collect();
            let again = Look::take(disk, copies, Some(suspects))?.damage;
            report.damage.retain(|damage| again.contains(damage));
        }
    }
    Ok(report)
}

struct Look<'a> {
    disk: &'a dyn Disk,
    /// Only these files, or all.
    suspects: Option<BTreeSet<String>>,
    report: Report,
}

fn bad_bytes(offsets: Range<u64>) -> String {
    format!("{} bytes at offset {} are damaged", offsets.end - offsets.start, offsets.start)
}

fn lost(name: SegmentName, numbers: Range<u64>) -> String {
    let noun = if name.is_shelf { "the shelf's entries" } else { "records" };
    format!("{noun} {} to {} cannot be read", numbers.start, numbers.end - 1)
}

impl<'a> Look<'a> {
    fn take(
        disk: &'a dyn Disk,
        copies: &[Owner],
        suspects: Option<BTreeSet<String>>,
    ) -> Result<Report, OpenError> {
        let mut look = Self { disk, suspects, report: Report::default() };
        let (1.., segments) = check_format(disk)? else { return Ok(look.report) };
        let mut all = vec![(Owner::Main, standing::peek(disk, &Owner::Main, &segments)?)];
        all.extend(known_copies(disk, &segments)?);
        let marked = optional(unmarked_tail(disk, &segments))?.map_or(0, |tail| tail.start);
        let committed = all.iter().map(|own| own.1.durable_end).fold(marked, u64::max);
        // Listed after the progresses were read, these have all files that those name.
        let (log, shelves) = (log_run(disk)?, shelf::list(disk)?);
        let mut needed_from = look.checkpoint()?.unwrap_or(u64::MAX);
        for (owner, progress) in &all {
            let is_served = *owner == Owner::Main || copies.contains(owner);
            if *owner == Owner::Main
                || is_served && log.first().is_some_and(|own| own.1.start <= progress.next_seq)
            {
                needed_from = needed_from.min(progress.next_seq);
            }
            look.destination(owner, progress, is_served, !segments.is_empty())?;
            for mark in &progress.shelves {
                let run = shelf_run(&shelves, mark.id);
                look.run(&run, mark.kept_from..mark.unread.end, SegmentName::of_shelf(mark.id, 0))?;
            }
        }
        let any = SegmentName { is_shelf: false, ..SegmentName::of_shelf(0, 0) };
        look.run(&log, needed_from..committed, any)?;
        Ok(look.report)
    }

    fn is_wanted(&self, name: &str) -> bool {
        self.suspects.as_ref().is_none_or(|suspects| suspects.contains(name))
    }

    fn open(&mut self, name: &str) -> io::Result<Option<Handle>> {
        let file = if self.is_wanted(name) { optional(self.disk.open(name))? } else { None };
        self.report.files += u64::from(file.is_some());
        Ok(file)
    }

    fn note(&mut self, file: &str, what: String) {
        let earlier = self.report.damage.iter().rev().take_while(|own| own.file == file);
        if earlier.count() < FINDINGS_PER_FILE_MAX {
            self.report.damage.push(Damage { file: file.into(), what });
        }
    }

    /// A file that is frames from end to end. Returns the kind of the last.
    fn gapless(&mut self, name: &str, file: Handle, end: u64) -> io::Result<Option<u8>> {
        let (mut scanner, mut sound_end, mut last) = (Scanner::new(file, 0, 0..end)?, 0, None);
        while let Some((offset, frame)) = scanner.next_placed()? {
            if offset > sound_end {
                self.note(name, bad_bytes(sound_end..offset));
            }
            (sound_end, last) = (offset + frame.bytes.len() as u64, Some(frame.kind));
            self.report.frames += 1;
        }
        if sound_end < end {
            self.note(name, bad_bytes(sound_end..end));
            return Ok(None);
        }
        Ok(last)
    }

    /// Returns the record that a restart would replay from, if that can be read.
    fn checkpoint(&mut self) -> io::Result<Option<u64>> {
        if let Some(file) = self.open(CHECKPOINT)? {
            let size = file.size()?;
            if self.gapless(CHECKPOINT, file, size)? == Some(kind::SESSIONS) || size == 0 {
                self.note(CHECKPOINT, format!("it is cut off at offset {size}"));
            }
        }
        let Some(file) = optional(self.disk.open(CHECKPOINT))? else { return Ok(Some(0)) };
        let mut scanner = Scanner::whole(file, 0)?;
        Ok(scanner.next_frame()?.and_then(|frame| Fields(frame.payload()).u64()))
    }

    fn destination(
        &mut self,
        owner: &Owner,
        progress: &Progress,
        is_served: bool,
        has_log: bool,
    ) -> Result<(), OpenError> {
        let name = owner.progress();
        if let Some(file) = self.open(&name)? {
            for start in [0, SLOT_BYTES] {
                let mut scanner = Scanner::new(file.clone(), 0, start..start + SLOT_BYTES)?;
                match scanner.next_frame()? {
                    Some(_) => self.report.frames += 1,
                    None => self.note(&name, format!("the slot at offset {start} is damaged")),
                }
            }
            if is_served && let Some(inventory) = Inventory::take(self.disk, owner)? {
                for seq in inventory.unfound() {
                    self.note(&name, format!("the pending record {seq} is sound in no file"));
                }
            }
        } else if has_log && self.is_wanted(&name) {
            self.note(&name, "it is missing".into());
        }
        if let Some(file) = self.open(&owner.held())? {
            let size = file.size()?;
            self.gapless(&owner.held(), file, size)?;
        }
        if self.is_wanted(&owner.rejected())
            && let Some(file) = rejected::open(self.disk, owner, progress.edition)?
        {
            self.report.files += 1;
            self.gapless(&owner.rejected(), file, progress.rejected_bytes)?;
        }
        Ok(())
    }

    /// All of `needed` must be there. `any` stands for the name of a file that is missing.
    fn run(&mut self, run: &Run, needed: Range<u64>, any: SegmentName) -> io::Result<()> {
        let first = run.first().map_or(u64::MAX, |own| own.1.start).min(needed.end);
        if needed.start < first {
            let pattern =
                if any.is_shelf { format!("*-{:016x}.shelf", any.tag()) } else { "*.log".into() };
            self.note(&pattern, format!("a file is missing: {}", lost(any, needed.start..first)));
        }
        for (name, own) in run {
            let numbers = own.start..own.end.min(needed.end);
            if !numbers.is_empty()
                && let Some(file) = self.open(&name.text())?
            {
                self.segment(*name, file, numbers, own.end <= needed.start)?;
            }
        }
        Ok(())
    }

    /// What follows the last of `numbers` is a torn write, or left from the file's earlier use.
    /// One that `is_spent` may be half overwritten for its next use, and those after it gone.
    fn segment(
        &mut self,
        name: SegmentName,
        file: Handle,
        numbers: Range<u64>,
        is_spent: bool,
    ) -> io::Result<()> {
        let mut scanner = Scanner::whole(file, name.salt)?;
        let (text, mut next, mut sound_end) = (name.text(), numbers.start, 0);
        while next < numbers.end
            && let Some((offset, frame)) = scanner.next_placed()?
        {
            let missing = next..frame.seq.min(numbers.end);
            if is_spent && sound_end == 0 && offset > 0 {
                return Ok(());
            }
            match (offset > sound_end, missing.is_empty()) {
                (false, true) => {}
                (false, false) => self.note(&text, lost(name, missing)),
                (true, true) => self.note(&text, bad_bytes(sound_end..offset)),
                (true, false) => {
                    let what = format!("{}: {}", bad_bytes(sound_end..offset), lost(name, missing));
                    self.note(&text, what);
                }
            }
            next = next.max(frame.seq + u64::from(frame.kind == kind::RECORD));
            sound_end = offset + frame.bytes.len() as u64;
            self.report.frames += 1;
        }
        if next < numbers.end && !is_spent {
            self.note(
                &text,
                format!("from offset {sound_end} on, {}", lost(name, next..numbers.end)),
            );
        }
        Ok(())
    }
}
