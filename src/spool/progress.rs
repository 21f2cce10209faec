//! A destination's position in the log, and the pending records that it keeps outside the log.

use std::io;

use super::disk::{self, Disk, Handle, optional};
use super::frame::{self, kind};
use super::names::{HELD, PROGRESS};
use super::scan::Scanner;
use crate::codec::{Fields, Put};
use crate::time::SpoolTime;

/// The most records below `Progress::next_seq` that can be pending.
pub const OPEN_MAX: usize = 16_384;
/// The file has two of these. It is overwritten in place, which works on a full disk.
const SLOT_BYTES: u64 = 136 << 10;

/// How many records have come to each end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Closed {
    pub delivered: u64,
    pub rejected: u64,
    pub left_out: u64,
    pub lost: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Every record below this was synced. Damage to the log's end cannot take this with it.
    pub durable_end: u64,
    /// Every record below this is closed, or else in `open`.
    pub next_seq: u64,
    /// Ascending.
    pub open: Vec<u64>,
    pub closed: Closed,
    /// How much of the file of rejections counts.
    pub rejected_bytes: u64,
    pub time: SpoolTime,
}

impl Progress {
    fn encode(&self, out: &mut Vec<u8>) {
        let Closed { delivered, rejected, left_out, lost } = self.closed;
        out.u64(self.durable_end)
            .u64(self.next_seq)
            .u64(delivered)
            .u64(rejected)
            .u64(left_out)
            .u64(lost)
            .u64(self.rejected_bytes);
        out.u64(self.time.wall_ms).u64(self.time.clock_ms).u32(self.open.len() as u32);
        let mut previous = 0;
        for &seq in &self.open {
            out.varint(seq - std::mem::replace(&mut previous, seq));
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (durable_end, next_seq) = (fields.u64()?, fields.u64()?);
        let closed = Closed {
            delivered: fields.u64()?,
            rejected: fields.u64()?,
            left_out: fields.u64()?,
            lost: fields.u64()?,
        };
        let rejected_bytes = fields.u64()?;
        let time = SpoolTime { wall_ms: fields.u64()?, clock_ms: fields.u64()? };
        let mut seq = 0_u64;
        let open = (0..fields.u32()?).map(|_| {
            seq = seq.checked_add(fields.varint()?)?;
            Some(seq)
        });
        Some(Self {
            durable_end,
            next_seq,
            open: open.collect::<Option<_>>()?,
            closed,
            rejected_bytes,
            time,
        })
    }

    /// The newer sound slot, and its generation.
    pub(super) fn load(file: &Handle) -> io::Result<Option<(u64, Self)>> {
        let mut slots = Vec::new();
        for start in [0, SLOT_BYTES] {
            let mut scanner = Scanner::new(file.clone(), 0, start..start + SLOT_BYTES)?;
            let frame = scanner.next_frame()?.filter(|frame| frame.kind == kind::PROGRESS);
            slots.extend(frame.and_then(|frame| Some((frame.seq, Self::decode(frame.payload())?))));
        }
        Ok(slots.into_iter().max_by_key(|slot| slot.0))
    }

    fn frame(&self, generation: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        frame::put(&mut bytes, kind::PROGRESS, generation, |out| self.encode(out));
        frame::seal(&mut bytes, 0);
        bytes
    }

    /// Makes the file, with generations 0 and 1.
    pub(super) fn create(&self, disk: &dyn Disk) -> io::Result<Handle> {
        let slots = [0, 1].map(|generation| {
            let mut slot = self.frame(generation);
            slot.resize(SLOT_BYTES as usize, 0);
            slot
        });
        disk::replace(disk, PROGRESS, &slots.concat())
    }
}

/// Writes both slots in turn, so that one can tear or rot and the other still fits the log.
pub struct Save {
    pub file: Handle,
    /// Of the last slot that was written.
    pub generation: u64,
    pub progress: Progress,
    /// Unsealed frames to replace the held records with, once the progress is safe.
    pub held: Option<Vec<u8>>,
}

pub struct Saved {
    pub generation: u64,
    pub progress: io::Result<()>,
    pub held: Option<io::Result<()>>,
}

impl Save {
    pub(super) fn run(mut self, disk: &dyn Disk) -> Saved {
        let progress = self.write_slot().and_then(|()| self.write_slot());
        let held = self.held.filter(|_| progress.is_ok()).map(|mut frames| {
            if frames.is_empty() {
                return optional(disk.remove(HELD)).map(drop);
            }
            frame::seal(&mut frames, 0);
            disk::replace(disk, HELD, &frames).map(drop)
        });
        Saved { generation: self.generation, progress, held }
    }

    fn write_slot(&mut self) -> io::Result<()> {
        let generation = self.generation + 1;
        self.file.write_all_at(&self.progress.frame(generation), generation % 2 * SLOT_BYTES)?;
        self.file.sync()?;
        self.generation = generation;
        Ok(())
    }
}

/// Appends a record to the frames of `Save::held`.
pub fn put_held(frames: &mut Vec<u8>, seq: u64, payload: &[u8]) {
    frame::put(frames, kind::RECORD, seq, |out| out.extend_from_slice(payload));
}
