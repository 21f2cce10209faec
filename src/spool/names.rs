//! The names of the spool's files. A file with any other name is never touched.

pub const FORMAT: &str = "format";
pub const CHECKPOINT: &str = "sessions";
pub const CHECKPOINT_DRAFT: &str = "sessions.tmp";
/// The ending of a file that is still being written.
pub const DRAFT: &str = ".tmp";
pub const DAMAGED: &str = "damaged-";

// These three belong to a destination. The one that `diameter.peers` makes is called `default`.
pub const PROGRESS: &str = "default.progress";
pub const REJECTED: &str = "default.rejected";
pub const HELD: &str = "default.held";

/// A file of the log, or of a shelf, which has indices for sequence numbers. It holds the records from `first_seq` to the next segment's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub first_seq: u64,
    /// A record's End-to-End identifier is this plus its sequence number.
    pub end_to_end_base: u32,
    /// Seeds the checksums, so that nothing left from the file's earlier use, and nothing inside
    /// a packet, passes for a frame.
    pub salt: u32,
    pub is_shelf: bool,
}

impl SegmentName {
    pub fn of_shelf(id: u64, first_seq: u64) -> Self {
        Self { first_seq, end_to_end_base: (id >> 32) as u32, salt: id as u32, is_shelf: true }
    }

    /// For a shelf, its id.
    pub fn tag(self) -> u64 {
        u64::from(self.end_to_end_base) << 32 | u64::from(self.salt)
    }

    pub fn text(self) -> String {
        let ending = if self.is_shelf { "shelf" } else { "log" };
        format!("{:020}-{:016x}.{ending}", self.first_seq, self.tag())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (stem, ending) = text.split_once('.')?;
        let (first_seq, tag) = stem.split_once('-')?;
        let name = Self::of_shelf(u64::from_str_radix(tag, 16).ok()?, first_seq.parse().ok()?);
        let name = Self { is_shelf: ending == "shelf", ..name };
        (name.text() == text).then_some(name)
    }
}

pub fn is_draft(name: &str) -> bool {
    name.strip_suffix(DRAFT).is_some_and(|name| {
        [FORMAT, CHECKPOINT].contains(&name)
            || is_side_file(name)
            || SegmentName::parse(name).is_some()
    })
}

/// Whether the file counts against `spool.max_size` and is neither a segment nor a checkpoint.
pub fn is_side_file(name: &str) -> bool {
    [PROGRESS, REJECTED, HELD].contains(&name) || name.starts_with(DAMAGED)
}
