//! The records that a gateway has answered: a set of hashes that stays on disk.
//!
//! After the header come tables, each with four times the buckets of the last. A hash goes into
//! the first table in which its bucket has room. Nothing ever moves, so adding is one small write,
//! which no kill can tear. What was never written reads as zeros, which mean a free slot.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const MAGIC: &[u8] = b"radiam replay journal 1\n";
const SLOT_BYTES: usize = 16;
const BUCKET_BYTES: usize = 512;
const FIRST_BUCKETS: u64 = 16;
/// Room for over ten thousand million records.
const TABLES: u32 = 14;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another replay to this gateway is using it")]
    Busy,
    #[error("it is not a journal that this release can read")]
    Foreign,
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Journal {
    file: File,
    pub is_read_only: bool,
}

impl Journal {
    pub fn path(folder: &Path, target: SocketAddr) -> PathBuf {
        folder.join(format!("replay-{}-{}", target.ip().to_canonical(), target.port()))
    }

    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        let journal = match created.and_then(|()| options.open(path)) {
            Ok(file) => Self { file, is_read_only: false },
            // What it already knows still keeps records from being billed twice.
            Err(error) => Self { file: File::open(path).map_err(|_| error)?, is_read_only: true },
        };
        if let Err(TryLockError::WouldBlock) = journal.file.try_lock() {
            return Err(OpenError::Busy);
        }
        if journal.file.metadata()?.len() == 0 {
            journal.file.write_all_at(MAGIC, 0)?;
            journal.file.sync_all()?;
            File::open(folder)?.sync_all()?;
        } else if !journal.bucket(0)?.starts_with(MAGIC) {
            return Err(OpenError::Foreign);
        }
        Ok(journal)
    }

    fn bucket(&self, index: u64) -> io::Result<[u8; BUCKET_BYTES]> {
        let (mut bytes, mut filled) = ([0; BUCKET_BYTES], 0);
        let start = index * BUCKET_BYTES as u64;
        while filled < BUCKET_BYTES {
            match self.file.read_at(&mut bytes[filled..], start + filled as u64)? {
                0 => break,
                count => filled += count,
            }
        }
        Ok(bytes)
    }

    /// The offset of the free slot for `digest`, or `None` if the journal has it.
    fn vacancy(&self, digest: u128) -> io::Result<Option<u64>> {
        let (wanted, mut first) = (slot(digest), 1);
        for buckets in (0..TABLES).map(|table| FIRST_BUCKETS << (2 * table)) {
            let index = first + (digest >> 64) as u64 % buckets;
            let bucket = self.bucket(index)?;
            let slots = bucket.as_chunks::<SLOT_BYTES>().0;
            if slots.contains(&wanted) {
                return Ok(None);
            }
            if let Some(free) = slots.iter().position(|slot| *slot == [0; SLOT_BYTES]) {
                return Ok(Some(index * BUCKET_BYTES as u64 + (free * SLOT_BYTES) as u64));
            }
            first += buckets;
        }
        Err(io::Error::other("the journal is full"))
    }

    pub fn contains(&self, digest: u128) -> io::Result<bool> {
        Ok(self.vacancy(digest)?.is_none())
    }

    pub fn insert(&self, digest: u128) -> io::Result<()> {
        self.vacancy(digest)?.map_or(Ok(()), |offset| self.file.write_all_at(&slot(digest), offset))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

fn slot(digest: u128) -> [u8; SLOT_BYTES] {
    (digest | 1).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_journal_knows_exactly_what_was_added_and_has_one_user() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/journal");
        let mut rng = fastrand::Rng::with_seed(1);
        let digests = Vec::from_iter((0..40_000).map(|_| rng.u128(..)));
        let (added, others) = digests.split_at(20_000);

        let journal = Journal::open(&path).unwrap();
        added.iter().for_each(|&digest| journal.insert(digest).unwrap());
        assert!(matches!(Journal::open(&path), Err(OpenError::Busy)));
        drop(journal);

        let journal = Journal::open(&path).unwrap();
        assert!(added.iter().all(|&digest| journal.contains(digest).unwrap()));
        assert!(!others.iter().any(|&digest| journal.contains(digest).unwrap()));

        let other = folder.path().join("other");
        std::fs::write(&other, "someone's notes").unwrap();
        assert!(matches!(Journal::open(&other), Err(OpenError::Foreign)));
    }
}
