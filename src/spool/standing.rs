//! Where delivery stands when the spool opens: its progress, and the records that were in memory.

use std::collections::BTreeMap;
use std::io;

use tracing::error;

use super::disk::{Disk, Handle, optional};
use super::frame::Frame;
use super::log::{Log, Segment};
use super::names::{Owner, SegmentName};
use super::progress::{Closed, Home, Open, Progress};
use super::rejected;
use super::scan::Scanner;
use super::shelf::{self, Shelf};

pub struct Standing {
    pub owner: Owner,
    pub file: Handle,
    pub generation: u64,
    /// Less `open` and `shelves`, which have become the fields below.
    pub progress: Progress,
    pub open: Vec<Open>,
    pub shelves: Vec<Shelf>,
    pub has_held_file: bool,
    /// The file of rejections has yet to get its usual name.
    pub is_staged: bool,
}

/// Returns whether there is a file of held records.
pub(super) fn for_each_held(
    disk: &dyn Disk,
    owner: &Owner,
    mut visit: impl FnMut(u64, &[u8]),
) -> io::Result<bool> {
    let Some(file) = optional(disk.open(&owner.held()))? else { return Ok(false) };
    let mut scanner = Scanner::whole(file, 0)?;
    while let Some(frame) = scanner.next_frame()? {
        visit(frame.seq, frame.payload());
    }
    Ok(true)
}

fn rejected_file_bytes(disk: &dyn Disk, owner: &Owner, edition: u64) -> io::Result<u64> {
    rejected::open(disk, owner, edition)?.map_or(Ok(0), |file| file.size())
}

/// Without its progress, a destination is sent everything that is still there.
fn guess_progress(disk: &dyn Disk, owner: &Owner, segments: &[Segment]) -> io::Result<Progress> {
    let next_seq = segments.first().map_or(0, |first| first.name.first_seq);
    let mut progress = Progress {
        durable_end: next_seq,
        next_seq,
        rejected_bytes: rejected_file_bytes(disk, owner, 0)?,
        shelves: if *owner == Owner::Main {
            shelf::guess_marks(disk, next_seq)?
        } else {
            Vec::new()
        },
        ..Progress::default()
    };
    for_each_held(disk, owner, |seq, _| progress.open.extend((seq < next_seq).then_some(seq)))?;
    progress.open.sort_unstable();
    progress.open.dedup();
    progress.closed =
        Closed { delivered: next_seq.saturating_sub(progress.taken_up()), ..Closed::default() };
    Ok(progress)
}

/// The progress, without writing or locking.
pub(super) fn peek(disk: &dyn Disk, owner: &Owner, segments: &[Segment]) -> io::Result<Progress> {
    let saved = optional(disk.open(&owner.progress()))?.map(|file| Progress::load(&file));
    match saved.transpose()?.flatten() {
        Some((_, progress)) => Ok(progress),
        None => guess_progress(disk, owner, segments),
    }
}

/// Makes a copy begin with the record `first_seq`.
pub(super) fn begin(disk: &dyn Disk, owner: &Owner, first_seq: u64) -> io::Result<()> {
    let progress = Progress {
        durable_end: first_seq,
        next_seq: first_seq,
        closed: Closed { left_out: first_seq, ..Closed::default() },
        rejected_bytes: rejected_file_bytes(disk, owner, 0)?,
        ..Progress::default()
    };
    progress.create(disk, owner).map(drop)
}

impl Standing {
    /// With the progress alone. `load` must follow.
    pub(super) fn open(disk: &dyn Disk, owner: Owner, segments: &[Segment]) -> io::Result<Self> {
        let (file, generation, mut progress) = if let Some(file) =
            optional(disk.open(&owner.progress()))?
            && let Some((generation, progress)) = Progress::load(&file)?
        {
            // A killed process may have left the newer slot unsynced, and the older is written next.
            file.sync()?;
            (file, generation, progress)
        } else {
            if !segments.is_empty() {
                error!(
                    "{} is missing or damaged, so all records that the spool still has are sent again",
                    owner.progress()
                );
            }
            let progress = guess_progress(disk, &owner, segments)?;
            (progress.create(disk, &owner)?, 1, progress)
        };
        let mut is_staged = false;
        for (name, _) in disk.list()? {
            match Owner::of_staged(&name).filter(|(own, _)| *own == owner) {
                Some((_, edition)) if edition == progress.edition => is_staged = true,
                // A requeue or a discard was cut short, and never took effect.
                Some(_) => disk.remove(&name)?,
                None => {}
            }
        }
        // The operator may have deleted the rejections to make room.
        progress.rejected_bytes =
            progress.rejected_bytes.min(rejected_file_bytes(disk, &owner, progress.edition)?);
        Ok(Self {
            owner,
            file,
            generation,
            progress,
            open: Vec::new(),
            shelves: Vec::new(),
            has_held_file: false,
            is_staged,
        })
    }

    /// Finds the records that were in memory, and counts those that are nowhere as lost.
    pub(super) fn load(&mut self, disk: &dyn Disk, log: &Log) -> io::Result<()> {
        let marks = std::mem::take(&mut self.progress.shelves);
        let open = std::mem::take(&mut self.progress.open);
        // A copy has one flow, and so no shelves but those of requeued records.
        let own_files = if self.owner == Owner::Main {
            shelf::list_of_main(disk)?
        } else {
            let is_own = |name: SegmentName| marks.iter().any(|mark| mark.id == name.tag());
            shelf::list(disk)?.into_iter().filter(|file| is_own(file.0)).collect()
        };
        let (files, unmarked): (Vec<_>, Vec<_>) = own_files.into_iter().partition(|(name, _)| {
            marks.iter().any(|mark| mark.id == name.tag() && name.first_seq < mark.unread.end)
        });
        // Their records were written after the last save, and so are still where they came from.
        unmarked.iter().try_for_each(|(name, _)| disk.remove(&name.text()))?;
        self.shelves = marks.iter().map(|mark| Shelf::restore(mark, &files)).collect();

        let wanted = open.iter().chain(marks.iter().flat_map(|mark| &mark.tail));
        let mut search = Search(wanted.map(|&seq| (seq, None)).collect());
        self.has_held_file = for_each_held(disk, &self.owner, |seq, payload| {
            search.offer(seq, payload, Home::Held)
        })?;
        for shelf in &self.shelves {
            shelf.for_each_kept(disk, |seq, payload, home| search.offer(seq, payload, home))?;
        }
        search.look_in_log(disk, log)?;

        self.progress.closed.lost +=
            search.0.values().filter(|found| found.is_none()).count() as u64;
        let mut take = |seq: &u64| search.0.remove(seq).flatten();
        self.open = open.iter().filter_map(&mut take).collect();
        for (shelf, mark) in self.shelves.iter_mut().zip(&marks) {
            mark.tail.iter().filter_map(&mut take).for_each(|record| shelf.push(record));
        }
        Ok(())
    }

    /// Passes what was reclaimed while the copy was not configured.
    pub(super) fn catch_up(&mut self, log: &Log) {
        let records = log.first_seq().saturating_sub(self.progress.next_seq);
        if records > 0 {
            error!(
                copy = self.owner.name(),
                records,
                "records are lost to the copy: the spool gave them up while it was not configured"
            );
            self.progress.closed.lost += records;
            self.progress.next_seq += records;
        }
    }

    /// How many records below `progress.next_seq` are pending.
    pub fn taken_up(&self) -> u64 {
        self.open.len() as u64 + self.shelves.iter().map(Shelf::len).sum::<u64>()
    }
}

/// The records that are wanted, and those of them that have been found.
struct Search(BTreeMap<u64, Option<Open>>);

impl Search {
    fn offer(&mut self, seq: u64, payload: &[u8], home: Home) {
        if let Some(found @ None) = self.0.get_mut(&seq) {
            *found = Some(Open { seq, payload: payload.into(), home });
        }
    }

    fn look_in_log(&mut self, disk: &dyn Disk, log: &Log) -> io::Result<()> {
        let wanted =
            Vec::from_iter(self.0.iter().filter(|entry| entry.1.is_none()).map(|entry| *entry.0));
        // Those before the log are a copy's, and were reclaimed while it was not configured.
        let (mut rest, mut hint) =
            (&wanted[wanted.partition_point(|&seq| seq < log.first_seq())..], None);
        while let Some((&first, &last)) = rest.first().zip(rest.last()) {
            let mut read = log.read_from(first, hint);
            read.seqs.end = read.seqs.end.min(last + 1);
            let chunk = read.run(disk)?;
            let mut frames = &chunk.frames[..];
            while let Some(frame) = Frame::parse(frames) {
                self.offer(frame.seq, frame.payload(), Home::Log);
                frames = &frames[frame.bytes.len()..];
            }
            (rest, hint) =
                (&rest[rest.partition_point(|&seq| seq < chunk.seqs.end)..], chunk.after);
        }
        Ok(())
    }
}
