//! How much room the spool has, within `spool.max_size` and within its filesystem.

use std::io;

use super::disk::Disk;
use super::names::{self, SegmentName};

const SEGMENT_BYTES_MIN: u64 = 64 << 10;
const SEGMENT_BYTES_MAX: u64 = 16 << 20;

/// A look at the directory.
#[derive(Clone, Copy, Debug)]
pub struct Survey {
    /// The free space, and what segments and checkpoints take up.
    usable_bytes: u64,
    side_file_bytes: u64,
    shelf_bytes: u64,
}

impl Survey {
    pub(super) fn take(disk: &dyn Disk) -> io::Result<Self> {
        let files = disk.list()?;
        let mut survey =
            Self { usable_bytes: disk.free_bytes()?, side_file_bytes: 0, shelf_bytes: 0 };
        for (name, bytes) in files {
            if SegmentName::parse(&name).is_some_and(|name| name.is_shelf) {
                survey.shelf_bytes += bytes;
            }
            if names::is_side_file(&name) {
                survey.side_file_bytes += bytes;
            } else if name == names::CHECKPOINT
                || names::is_draft(&name)
                || SegmentName::parse(&name).is_some()
            {
                survey.usable_bytes = survey.usable_bytes.saturating_add(bytes);
            }
        }
        Ok(survey)
    }
}

pub struct Space {
    pub bytes_max: u64,
    pub survey: Survey,
}

/// The most that segments may take up.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    pub bytes: u64,
    pub is_set_by_filesystem: bool,
}

impl Space {
    pub fn capacity(&self) -> u64 {
        self.bytes_max.min(self.survey.usable_bytes)
    }

    pub fn filesystem_bytes(&self) -> u64 {
        self.survey.usable_bytes
    }

    /// Space comes back a segment at a time, so a small spool has small segments.
    pub fn segment_bytes(&self) -> u64 {
        (self.capacity() / 16).clamp(SEGMENT_BYTES_MIN, SEGMENT_BYTES_MAX)
    }

    pub fn shelf_bytes(&self) -> u64 {
        self.survey.shelf_bytes
    }

    pub fn side_file_bytes(&self) -> u64 {
        self.survey.side_file_bytes
    }

    /// Keeps back room for the old and the new checkpoint, without which nothing could be
    /// reclaimed, and a segment's worth for rejections and held records.
    pub fn allowance(&self, checkpoint_bytes: u64) -> Allowance {
        // Sessions alone must not fill the spool: they do not leave by being delivered.
        let charged = checkpoint_bytes.min(self.bytes_max / 2) + self.survey.side_file_bytes;
        let by_limit = self.bytes_max.saturating_sub(charged);
        let by_filesystem = self.survey.usable_bytes.saturating_sub(checkpoint_bytes);
        Allowance {
            bytes: by_limit.min(by_filesystem).saturating_sub(self.segment_bytes()),
            is_set_by_filesystem: by_filesystem < by_limit,
        }
    }
}
