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

/// A file of the log. It holds the records from `first_seq` to the next segment's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub first_seq: u64,
    /// A record's End-to-End identifier is this plus its sequence number.
    pub end_to_end_base: u32,
    /// Seeds the checksums, so that nothing left from the file's earlier use, and nothing inside
    /// a packet, passes for a frame.
    pub salt: u32,
}

impl SegmentName {
    pub fn text(self) -> String {
        format!("{:020}-{:08x}{:08x}.log", self.first_seq, self.end_to_end_base, self.salt)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (first_seq, tag) = text.strip_suffix(".log")?.split_once('-')?;
        let tag = u64::from_str_radix(tag, 16).ok()?;
        let name = Self {
            first_seq: first_seq.parse().ok()?,
            end_to_end_base: (tag >> 32) as u32,
            salt: tag as u32,
        };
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
