//! Reading the text files that operators write, with errors that say where and why.

mod encoding;
mod includes;
pub mod yaml;

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};

pub use encoding::{decode, normalize, secret_line, to_text};
pub use includes::{IncludeError, Includes};

/// For a writer to open a named pipe. One that has it open may take as long as it likes.
const PIPE_PATIENCE_MS: u16 = 2000;
const FILE_BYTES_MAX: u64 = 32 << 20;

/// A fault in a file, shown as `file:line: key: message`.
#[derive(Clone, Debug, thiserror::Error)]
pub struct FileError {
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
}

impl FileError {
    pub fn at(file: &str, line: usize, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: Some(line), message: message.into() }
    }

    pub fn whole(file: &str, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: None, message: message.into() }
    }

    pub fn unreadable(file: &str, error: &io::Error) -> Self {
        Self::whole(file, format!("cannot read the file: {error}"))
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    // A plain `open` would wait for ever on a pipe that nothing writes to.
    let file = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    let is_pipe = file.metadata()?.file_type().is_fifo();
    if is_pipe {
        poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], PIPE_PATIENCE_MS)?;
    }
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    let bytes = read_to_limit(file)?;
    if is_pipe && bytes.is_empty() {
        return Err(io::Error::other("it is a pipe that nothing writes to"));
    }
    Ok(bytes)
}

pub fn read_to_limit(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err(io::Error::other("it is larger than the limit of 32MiB"));
    }
    Ok(bytes)
}

pub fn read_text(path: &Path) -> Result<String, FileError> {
    let name = path.display().to_string();
    decode(&name, &read_bytes(path).map_err(|error| FileError::unreadable(&name, &error))?)
}

/// The candidate that `name` is most likely a slip for.
pub fn closest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(name.len()) <= 8)
        .map(|candidate| (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= (name.len() / 4).clamp(1, 4))
        .min()
        .map(|(_, candidate)| candidate)
}

/// `; did you mean …?`, or nothing.
pub fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    closest(name, candidates).map_or_else(String::new, |found| format!("; did you mean `{found}`?"))
}
