//! Reading the sound frames of a file, past whatever damage lies between them.

use std::io;
use std::ops::Range;

use super::disk::Handle;
use super::frame::{self, Frame, MAGIC};

const FRAME_BYTES_MAX: usize = frame::HEADER_BYTES + frame::PAYLOAD_BYTES_MAX;
const READ_BYTES: u64 = 256 << 10;
const BLOCK_BYTES: u64 = 4096;
const BAD_BLOCK_TRIES: usize = 5;

pub struct Scanner {
    file: Handle,
    salt: u32,
    end: u64,
    buffer: Vec<u8>,
    /// Of the buffer's first byte in the file.
    offset: u64,
    at: usize,
}

impl Scanner {
    /// `range` may reach past the file's end.
    pub fn new(file: Handle, salt: u32, range: Range<u64>) -> io::Result<Self> {
        let end = range.end.min(file.size()?);
        Ok(Self { file, salt, end, buffer: Vec::new(), offset: range.start.min(end), at: 0 })
    }

    pub fn whole(file: Handle, salt: u32) -> io::Result<Self> {
        Self::new(file, salt, 0..u64::MAX)
    }

    /// Where the last frame ended, or the end once there are no more.
    pub fn position(&self) -> u64 {
        self.offset + self.at as u64
    }

    pub fn next_frame(&mut self) -> io::Result<Option<Frame<'_>>> {
        let length = loop {
            let rest = &self.buffer[self.at..];
            let has_more = self.offset + (self.buffer.len() as u64) < self.end;
            match Frame::parse(rest) {
                Some(frame) if frame.is_sound(self.salt) => break frame.bytes.len(),
                None if has_more && rest.len() < FRAME_BYTES_MAX => self.fill()?,
                _ if rest.is_empty() => return Ok(None),
                _ => {
                    self.at +=
                        memchr::memchr(MAGIC[0], &rest[1..]).map_or(rest.len(), |found| found + 1)
                }
            }
        };
        self.at += length;
        Ok(Frame::parse(&self.buffer[self.at - length..]))
    }

    /// The next frame, and where it begins.
    pub fn next_placed(&mut self) -> io::Result<Option<(u64, Frame<'_>)>> {
        let Some(length) = self.next_frame()?.map(|frame| frame.bytes.len()) else {
            return Ok(None);
        };
        let frame = Frame::parse(&self.buffer[self.at - length..]);
        Ok(frame.map(|frame| (self.position() - length as u64, frame)))
    }

    fn fill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.at);
        (self.offset, self.at) = (self.position(), 0);
        let (kept, from) = (self.buffer.len(), self.offset + self.buffer.len() as u64);
        self.buffer.resize(kept + READ_BYTES.min(self.end - from) as usize, 0);
        read_around_bad_blocks(&self.file, &mut self.buffer[kept..], from)
    }
}

/// Reads zeros for a block that keeps failing while the rest of the file can be read. If nothing
/// can be read the fault may pass, and is an error.
pub fn read_around_bad_blocks(
    file: &Handle,
    mut buffer: &mut [u8],
    mut offset: u64,
) -> io::Result<()> {
    if file.read_exact_at(buffer, offset).is_ok() {
        return Ok(());
    }
    let size = file.size()?;
    let is_alive = || {
        [0, size / 2, size.saturating_sub(1)]
            .iter()
            .any(|&at| file.read_exact_at(&mut [0], at).is_ok())
    };
    while !buffer.is_empty() {
        let length = buffer.len().min((BLOCK_BYTES - offset % BLOCK_BYTES) as usize);
        let (block, rest) = buffer.split_at_mut(length);
        for _ in 0..BAD_BLOCK_TRIES {
            match file.read_exact_at(block, offset) {
                Ok(()) => break,
                Err(_) if is_alive() => block.fill(0),
                Err(error) => return Err(error),
            }
        }
        (buffer, offset) = (rest, offset + length as u64);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::spool::disk::File;

    struct Failing {
        bytes: Vec<u8>,
        unreadable: Range<u64>,
    }

    impl File for Failing {
        fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
            if offset < self.unreadable.end && self.unreadable.start < offset + buffer.len() as u64
            {
                return Err(io::Error::other("unreadable"));
            }
            buffer.copy_from_slice(&self.bytes[offset as usize..][..buffer.len()]);
            Ok(())
        }

        fn write_all_at(&self, _: &[u8], _: u64) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }

        fn sync(&self) -> io::Result<()> {
            Ok(())
        }

        fn size(&self) -> io::Result<u64> {
            Ok(self.bytes.len() as u64)
        }
    }

    /// Of twenty frames of 1KiB each.
    fn readable_frames(unreadable: Range<u64>) -> io::Result<Vec<u64>> {
        let mut bytes = Vec::new();
        for seq in 0..20 {
            frame::put(&mut bytes, frame::kind::RECORD, seq, |out| out.extend([7; 1004]));
        }
        frame::seal(&mut bytes, 9);
        let mut scanner = Scanner::whole(Arc::new(Failing { bytes, unreadable }), 9)?;
        std::iter::from_fn(|| scanner.next_frame().map(|frame| Some(frame?.seq)).transpose())
            .collect()
    }

    #[test]
    fn a_bad_block_costs_its_own_frames_and_a_dead_disk_costs_none() {
        assert_eq!(readable_frames(5000..5001).unwrap(), (0..4).chain(8..20).collect::<Vec<_>>());
        assert!(readable_frames(0..u64::MAX).is_err());
    }
}
