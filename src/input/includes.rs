//! Files that name other files, within limits.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::read_bytes;

const DEPTH_MAX: usize = 16;
const BYTES_MAX: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum IncludeError {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("it includes itself")]
    Cycle,
    #[error("includes are nested more than {DEPTH_MAX} deep")]
    TooDeep,
    #[error("more than {0} files are included")]
    TooMany(usize),
    #[error("the included files have more than 64MiB together")]
    TooLarge,
}

impl IncludeError {
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Unreadable(error) if error.kind() == ErrorKind::NotFound)
    }
}

/// Call `enter` to read a file, and `leave` once all that it includes is read too.
pub struct Includes {
    /// The device and inode of each file that is being read.
    open: Vec<(u64, u64)>,
    files: usize,
    files_max: usize,
    bytes: usize,
}

impl Includes {
    pub fn new(files_max: usize) -> Self {
        Self { open: Vec::new(), files: 0, files_max, bytes: 0 }
    }

    pub fn enter(&mut self, path: &Path) -> Result<Vec<u8>, IncludeError> {
        self.files += 1;
        if self.files > self.files_max {
            return Err(IncludeError::TooMany(self.files_max));
        }
        let metadata = fs::metadata(path)?;
        let identity = (metadata.dev(), metadata.ino());
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file").into());
        } else if self.open.contains(&identity) {
            return Err(IncludeError::Cycle);
        } else if self.open.len() >= DEPTH_MAX {
            return Err(IncludeError::TooDeep);
        }
        self.bytes = self.bytes.saturating_add(metadata.len() as usize);
        if self.bytes > BYTES_MAX {
            return Err(IncludeError::TooLarge);
        }
        let bytes = read_bytes(path)?;
        self.open.push(identity);
        Ok(bytes)
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }
}
