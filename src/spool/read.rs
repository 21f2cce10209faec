//! Reading the log for a destination, and setting damage aside.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use tracing::error;

use super::disk::{self, Disk, Handle, optional};
use super::frame::{Frame, HEADER_BYTES, kind};
use super::job::{Chore, Job};

use super::names::{DAMAGED, SegmentName};
use super::scan::{Scanner, read_around_bad_blocks};
use crate::time::{Now, Turn};

pub const CHUNK_BYTES: usize = 500 << 10;
/// With this much in memory, new batches are left to be read from the disk.
const QUEUED_BYTES_MAX: usize = 2 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub segment: SegmentName,
    pub offset: u64,
}

/// The frames of those of `seqs` that still exist, in order.
#[derive(Clone)]
pub struct Chunk {
    pub seqs: Range<u64>,
    pub frames: Bytes,
    pub after: Option<Position>,
}

/// Reads the first of `seqs`, which all belong to one segment.
pub struct Read {
    /// The id of the shelf that reads, if it is not the log.
    pub(super) shelf: Option<u64>,
    segment: Option<SegmentName>,
    offset: u64,
    pub(super) seqs: Range<u64>,
    chunk_bytes: usize,
}

impl Read {
    /// `hint` is where the last read ended.
    pub(super) fn new(
        shelf: Option<u64>,
        segment: Option<SegmentName>,
        seqs: Range<u64>,
        hint: Option<Position>,
        chunk_bytes: usize,
    ) -> Self {
        let offset =
            hint.filter(|hint| Some(hint.segment) == segment).map_or(0, |hint| hint.offset);
        Self { shelf, segment, offset, seqs, chunk_bytes }
    }

    pub(super) fn run(self, disk: &dyn Disk) -> io::Result<Chunk> {
        let file =
            self.segment.map(|segment| optional(disk.open(&segment.text()))).transpose()?.flatten();
        let (Some(segment), Some(file)) = (self.segment, file) else {
            error!(
                "records {} to {} are lost: their segment is missing",
                self.seqs.start,
                self.seqs.end - 1
            );
            return Ok(Chunk { seqs: self.seqs, frames: Bytes::new(), after: None });
        };
        let mut scanner = Scanner::new(file.clone(), segment.salt, self.offset..u64::MAX)?;
        let (mut frames, mut next_seq, mut sound_end) = (Vec::new(), self.seqs.start, self.offset);
        while next_seq < self.seqs.end && frames.len() < self.chunk_bytes {
            let (found_seq, length) = match scanner.next_frame()? {
                Some(frame)
                    if frame.seq < next_seq
                        || frame.kind != kind::RECORD && frame.seq < self.seqs.end =>
                {
                    // Junk before a mark may be the very records that turn out to be missing.
                    if frame.seq <= next_seq {
                        sound_end = scanner.position();
                    }
                    continue;
                }
                Some(frame) if frame.seq < self.seqs.end => {
                    frames.extend_from_slice(frame.bytes);
                    (frame.seq, frame.bytes.len())
                }
                beyond => (self.seqs.end, beyond.map_or(0, |frame| frame.bytes.len())),
            };
            let found_at = scanner.position() - length as u64;
            if found_seq > next_seq {
                set_aside(
                    disk,
                    &file,
                    segment,
                    sound_end.min(found_at)..found_at,
                    next_seq..found_seq,
                );
            }
            (next_seq, sound_end) = if found_seq < self.seqs.end {
                (found_seq + 1, scanner.position())
            } else {
                (found_seq, sound_end)
            };
        }
        let after = Some(Position { segment, offset: sound_end });
        Ok(Chunk { seqs: self.seqs.start..next_seq, frames: frames.into(), after })
    }
}

/// Keeps a copy of the damaged bytes. Delivery goes on even if that fails.
fn set_aside(
    disk: &dyn Disk,
    file: &Handle,
    segment: SegmentName,
    offsets: Range<u64>,
    lost: Range<u64>,
) {
    let shelf = if segment.is_shelf { format!("-{:016x}", segment.tag()) } else { String::new() };
    let name = format!("{DAMAGED}{:020}{shelf}", lost.start);
    let mut bytes = vec![0; (offsets.end - offsets.start) as usize];
    let copy = read_around_bad_blocks(file, &mut bytes, offsets.start)
        .and_then(|()| disk::replace(disk, &name, &bytes));
    let fate = match copy {
        Ok(_) => format!("are set aside in {name}"),
        Err(cause) => format!("could not be set aside: {cause}"),
    };
    error!(
        lost = lost.end - lost.start,
        "segment {} is damaged: records {} to {} are lost, and {} bytes at offset {} {fate}",
        segment.text(),
        lost.start,
        lost.end - 1,
        bytes.len(),
        offsets.start,
    );
}

/// A way through the log or a shelf. It holds a bounded amount, however far behind it is.
pub struct Reader {
    queue: VecDeque<Chunk>,
    queued_bytes: usize,
    /// Of the first chunk's frames.
    taken_bytes: usize,
    /// The first record that is not in `queue`.
    next_seq: u64,
    hint: Option<Position>,

    chore: Chore,
}

pub enum Item<'a> {
    Record { seq: u64, payload: &'a [u8] },
    Lost(Range<u64>),
}

impl Reader {
    pub fn new(next_seq: u64) -> Self {
        Self {
            queue: VecDeque::new(),
            queued_bytes: 0,
            taken_bytes: 0,
            next_seq,
            hint: None,
            chore: Chore::default(),
        }
    }

    /// Takes a batch that has just been synced, if it is the next, and so saves reading it.
    pub fn offer(&mut self, chunk: &Chunk) {
        if chunk.seqs.start == self.next_seq
            && self.queued_bytes < QUEUED_BYTES_MAX
            && !self.chore.is_running()
        {
            self.push(chunk.clone());
        }
    }

    fn push(&mut self, chunk: Chunk) {
        (self.next_seq, self.hint) = (chunk.seqs.end, chunk.after);
        self.queued_bytes += chunk.frames.len();
        if !chunk.seqs.is_empty() {
            self.queue.push_back(chunk);
        }
    }

    /// `read` makes the job that reads on from a record below `end`, if less than `ahead_bytes` are in hand.
    pub fn poll(
        &mut self,
        end: u64,
        ahead_bytes: usize,
        read: impl FnOnce(u64, Option<Position>) -> Read,
        turn: &mut Turn,
    ) -> Option<Job> {
        let is_wanted = self.next_seq < end && self.queued_bytes < ahead_bytes;
        (is_wanted && self.chore.start(turn)).then(|| Job::Read(read(self.next_seq, self.hint)))
    }

    pub fn finish(&mut self, outcome: io::Result<Chunk>, now: Now) {
        if let Some(chunk) = self.chore.finish("read the spool", outcome, now) {
            self.push(chunk);
        }
    }

    #[inline]
    pub fn front(&self) -> Option<Item<'_>> {
        let chunk = self.queue.front()?;
        Some(match Frame::parse(&chunk.frames[self.taken_bytes..]) {
            Some(frame) if frame.seq == chunk.seqs.start => {
                Item::Record { seq: frame.seq, payload: frame.payload() }
            }
            later => Item::Lost(chunk.seqs.start..later.map_or(chunk.seqs.end, |frame| frame.seq)),
        })
    }

    /// Passes what `front` showed, and returns the number of the next record.
    #[inline]
    pub fn pop(&mut self) -> Option<u64> {
        let (next_seq, bytes) = match self.front()? {
            Item::Record { seq, payload } => (seq + 1, HEADER_BYTES + payload.len()),
            Item::Lost(seqs) => (seqs.end, 0),
        };
        let chunk = self.queue.front_mut()?;
        chunk.seqs.start = next_seq;
        self.taken_bytes += bytes;
        self.queued_bytes -= bytes;
        if chunk.seqs.is_empty() {
            self.queue.pop_front();
            self.taken_bytes = 0;
        }
        Some(next_seq)
    }
}
