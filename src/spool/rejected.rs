//! The records that a destination has refused for good, each kept with the reason.

use std::io;
use std::ops::Range;

use super::disk::{Disk, Handle, optional};
use super::frame::{self, Frame, kind};
use super::names::Owner;
use super::scan::Scanner;
use crate::codec::{Fields, Put};

/// More of an answer than this is cut.
const ANSWER_BYTES_MAX: usize = 4096;

pub struct Rejection<'a> {
    pub seq: u64,
    pub wall_ms: u64,
    /// An encoded `Record`.
    pub record: &'a [u8],
    pub reason: &'a str,
    /// Empty if the gateway itself refused the record.
    pub peer: &'a str,
    /// The ACA, or empty if none came.
    pub answer: &'a [u8],
}

impl<'a> Rejection<'a> {
    pub fn of_frame(frame: Frame<'a>) -> Option<Self> {
        Self::decode(frame.seq, frame.payload()).filter(|_| frame.kind == kind::REJECTION)
    }

    fn decode(seq: u64, bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (wall_ms, record) = (fields.u64()?, fields.bytes()?);
        Some(Self {
            seq,
            wall_ms,
            record,
            reason: fields.text()?,
            peer: fields.text()?,
            answer: fields.bytes()?,
        })
    }
}

/// Rejections to be written at `offset`, over anything that an interrupted attempt left there.
#[derive(Default)]
pub struct Filing {
    pub owner: Owner,
    pub edition: u64,
    pub offset: u64,
    pub seqs: Vec<u64>,
    frames: Vec<u8>,
}

impl Filing {
    pub fn add(&mut self, rejection: &Rejection) {
        self.seqs.push(rejection.seq);
        frame::put(&mut self.frames, kind::REJECTION, rejection.seq, |out| {
            out.u64(rejection.wall_ms).bytes(rejection.record);
            out.bytes(rejection.reason.as_bytes()).bytes(rejection.peer.as_bytes());
            out.bytes(&rejection.answer[..rejection.answer.len().min(ANSWER_BYTES_MAX)]);
        });
    }

    pub fn append(&mut self, later: &mut Self) {
        self.seqs.append(&mut later.seqs);
        self.frames.append(&mut later.frames);
    }

    pub fn bytes(&self) -> u64 {
        self.frames.len() as u64
    }

    pub(super) fn run(&mut self, disk: &dyn Disk) -> io::Result<()> {
        if self.frames.is_empty() {
            return Ok(());
        }
        frame::seal(&mut self.frames, 0);
        let name = self.owner.rejected();
        let file = open(disk, &self.owner, self.edition)?.map_or_else(|| disk.create(&name), Ok)?;
        file.write_all_at(&self.frames, self.offset)?;
        file.sync()?;
        disk.sync_dir()
    }
}

/// The file of the edition that the progress names, whether or not it has been renamed yet.
pub fn open(disk: &dyn Disk, owner: &Owner, edition: u64) -> io::Result<Option<Handle>> {
    match optional(disk.open(&owner.staged(edition)))? {
        None => optional(disk.open(&owner.rejected())),
        staged => Ok(staged),
    }
}

/// Visits the rejections within `offsets` of the file, in the order in which they were made.
pub fn for_each(
    file: Option<Handle>,
    offsets: Range<u64>,
    mut visit: impl FnMut(Rejection) -> io::Result<()>,
) -> io::Result<()> {
    let Some(file) = file else { return Ok(()) };
    let mut scanner = Scanner::new(file, 0, offsets)?;
    while let Some(frame) = scanner.next_frame()? {
        Rejection::of_frame(frame).map_or(Ok(()), &mut visit)?;
    }
    Ok(())
}
