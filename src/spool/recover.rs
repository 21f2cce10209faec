//! Opening a spool, in whatever state the last process left it.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;
use tracing::{error, info};

use super::checkpoint::{self, Checkpoints};
use super::disk::{self, Disk, Handle, optional};
use super::frame::{Frame, kind};
use super::log::{Log, Segment};
use super::names::{self, SegmentName};
use super::progress::{Closed, Progress};
use super::scan::Scanner;
use super::space::{Space, Survey};
use super::{OpenError, Spool};
use crate::record::Record;
use crate::session::{CLOCK_SET_SECS, Sessions};
use crate::time::{Now, SpoolTime, secs};

pub const FORMAT_VERSION: u32 = 1;
const FORMAT_PREFIX: &str = "radiam spool format ";
/// Far enough from zero that subtracting any sane Acct-Delay-Time leaves a time.
const CLOCK_START_MS: u64 = 1 << 39;
/// Limits what one wrong wall clock can add to the spool's clock.
const DOWNTIME_MS_MAX: u64 = 90 * 86_400 * 1000;

/// Where a destination stands when the spool opens.
pub struct Standing {
    pub file: Handle,
    pub generation: u64,
    pub progress: Progress,
    /// The records of `progress.open`.
    pub open: Vec<(u64, Bytes)>,
    /// Open records below this are in the file of held records. 0 if there is no such file.
    pub held_below: u64,
}

/// Refuses a spool that this version cannot read. Returns its segments, or `None` if it is new.
fn check_format(disk: &dyn Disk) -> Result<Option<Vec<Segment>>, OpenError> {
    let files = disk.list()?;
    let named = files.iter().filter_map(|(name, bytes)| {
        Some(Segment { name: SegmentName::parse(name)?, bytes: *bytes })
    });
    let mut segments: Vec<_> = named.collect();
    segments.sort_by_key(|segment| segment.name);
    let Some(file) = optional(disk.open(names::FORMAT))? else {
        return if segments.is_empty() { Ok(None) } else { Err(OpenError::NoFormat) };
    };
    let mut text = vec![0; file.size()?.min(64) as usize];
    file.read_exact_at(&mut text, 0)?;
    let text = String::from_utf8_lossy(&text);
    match text.strip_prefix(FORMAT_PREFIX).and_then(|rest| rest.lines().next()?.trim().parse().ok())
    {
        Some(FORMAT_VERSION) => Ok(Some(segments)),
        Some(version) if version > FORMAT_VERSION => Err(OpenError::Newer(version)),
        _ => Err(OpenError::NoFormat),
    }
}

/// The records at the log's end that no commit mark vouches for. All before them were synced.
fn unmarked_tail(disk: &dyn Disk, segments: &[Segment]) -> io::Result<Range<u64>> {
    let Some(last) = segments.last() else { return Ok(0..0) };
    let mut scanner = Scanner::whole(disk.open(&last.name.text())?, last.name.salt)?;
    let mut tail = last.name.first_seq..last.name.first_seq;
    while let Some(frame) = scanner.next_frame()? {
        match frame.kind {
            kind::COMMIT => tail = frame.seq..frame.seq,
            _ => tail.end += u64::from(frame.seq == tail.end),
        }
    }
    Ok(tail)
}

/// The number of records stored and the destination's progress, without writing or locking.
pub fn inspect(disk: &dyn Disk) -> Result<(u64, Progress), OpenError> {
    let Some(segments) = check_format(disk)? else { return Ok((0, Progress::default())) };
    let saved = optional(disk.open(names::PROGRESS))?
        .map(|file| Progress::load(&file))
        .transpose()?
        .flatten();
    let progress =
        saved.map_or_else(|| guess_progress(disk, &segments), |(_, progress)| Ok(progress))?;
    Ok((unmarked_tail(disk, &segments)?.end.max(progress.durable_end), progress))
}

fn held_records(disk: &dyn Disk) -> io::Result<Option<Vec<(u64, Bytes)>>> {
    let Some(file) = optional(disk.open(names::HELD))? else { return Ok(None) };
    let (mut scanner, mut records) = (Scanner::whole(file, 0)?, Vec::new());
    while let Some(frame) = scanner.next_frame()? {
        if records.last().is_none_or(|(seq, _)| *seq < frame.seq) {
            records.push((frame.seq, Bytes::copy_from_slice(frame.payload())));
        }
    }
    Ok(Some(records))
}

fn rejected_file_bytes(disk: &dyn Disk) -> io::Result<u64> {
    optional(disk.open(names::REJECTED))?.map_or(Ok(0), |file| file.size())
}

/// Without its progress, a destination is sent everything that is still there.
fn guess_progress(disk: &dyn Disk, segments: &[Segment]) -> io::Result<Progress> {
    let next_seq = segments.first().map_or(0, |first| first.name.first_seq);
    let held = held_records(disk)?.unwrap_or_default();
    let open: Vec<_> = held.iter().map(|record| record.0).filter(|&seq| seq < next_seq).collect();
    let rejected_bytes = rejected_file_bytes(disk)?;
    let closed = Closed { delivered: next_seq - open.len() as u64, ..Closed::default() };
    Ok(Progress {
        durable_end: next_seq,
        next_seq,
        open,
        closed,
        rejected_bytes,
        time: SpoolTime::default(),
    })
}

fn open_progress(disk: &dyn Disk, segments: &[Segment]) -> io::Result<(Handle, u64, Progress)> {
    if let Some(file) = optional(disk.open(names::PROGRESS))?
        && let Some((generation, progress)) = Progress::load(&file)?
    {
        // A killed process may have left the newer slot unsynced, and the older is written next.
        file.sync()?;
        return Ok((file, generation, progress));
    }
    if !segments.is_empty() {
        error!(
            "{} is missing or damaged, so all records that the spool still has are sent again",
            names::PROGRESS
        );
    }
    let progress = guess_progress(disk, segments)?;
    Ok((progress.create(disk)?, 1, progress))
}

/// Finds the open records of `progress`, and counts those that are nowhere as lost.
fn load_open(
    disk: &dyn Disk,
    log: &Log,
    progress: &mut Progress,
) -> io::Result<(Vec<(u64, Bytes)>, u64)> {
    let is_open = |seq: &u64| progress.open.binary_search(seq).is_ok();
    let held = held_records(disk)?;
    let has_file = held.is_some();
    let mut open: Vec<_> = held.into_iter().flatten().filter(|(seq, _)| is_open(seq)).collect();
    let is_held = |seq: &&u64| open.binary_search_by_key(*seq, |record| record.0).is_ok();
    let wanted: Vec<_> = progress.open.iter().filter(|seq| !is_held(seq)).copied().collect();
    let held_below =
        if has_file { wanted.first().copied().unwrap_or(progress.next_seq).max(1) } else { 0 };
    let (mut rest, mut hint) = (&wanted[..], None);
    while let Some(&first) = rest.first() {
        let mut read = log.read_from(first, hint);
        read.seqs.end = read.seqs.end.min(wanted[wanted.len() - 1] + 1);
        let chunk = read.run(disk)?;
        let mut frames = &chunk.frames[..];
        while let Some(frame) = Frame::parse(frames) {
            if rest.binary_search(&frame.seq).is_ok() {
                open.push((frame.seq, Bytes::copy_from_slice(frame.payload())));
            }
            frames = &frames[frame.bytes.len()..];
        }
        (rest, hint) = (&rest[rest.partition_point(|&seq| seq < chunk.seqs.end)..], chunk.after);
    }
    open.sort_by_key(|record| record.0);
    progress.closed.lost += (progress.open.len() - open.len()) as u64;
    progress.open = open.iter().map(|record| record.0).collect();
    Ok((open, held_below))
}

#[derive(Default)]
struct Replay {
    next_seq: u64,
    /// Records that were durable and cannot be read.
    missing: Vec<Range<u64>>,
    /// The frames that follow the last known sync without a gap.
    tail: Vec<u8>,
    bytes: u64,
    time: SpoolTime,
}

impl Replay {
    fn run(
        disk: &dyn Disk,
        segments: &[Segment],
        seqs: Range<u64>,
        sessions: &mut Sessions,
    ) -> io::Result<Self> {
        let mut replay = Self { next_seq: seqs.start, ..Self::default() };
        for (index, segment) in segments.iter().enumerate() {
            let end_seq = segments.get(index + 1).map_or(u64::MAX, |next| next.name.first_seq);
            if end_seq <= replay.next_seq {
                continue;
            }
            let mut scanner = Scanner::whole(disk.open(&segment.name.text())?, segment.name.salt)?;
            while replay.next_seq < end_seq
                && let Some(frame) = scanner.next_frame()?
            {
                if frame.kind != kind::RECORD || frame.seq < replay.next_seq {
                    continue;
                }
                // A gap after the last sync is a torn write: nothing from there on was answered.
                if frame.seq >= end_seq || frame.seq > replay.next_seq.max(seqs.end) {
                    break;
                }
                let Some(record) = Record::decode(frame.seq, frame.payload()) else { continue };
                replay.skip_to(frame.seq);
                sessions.replay(&record);
                replay.next_seq += 1;
                replay.bytes += frame.bytes.len() as u64;
                replay.time = SpoolTime {
                    wall_ms: record.arrival_wall_ms,
                    clock_ms: record.arrival_clock_ms,
                };
                if frame.seq >= seqs.end {
                    replay.tail.extend_from_slice(frame.bytes);
                }
            }
        }
        replay.skip_to(seqs.end);
        Ok(replay)
    }

    fn skip_to(&mut self, seq: u64) {
        if seq > self.next_seq {
            self.missing.push(self.next_seq..seq);
            self.next_seq = seq;
        }
    }
}

/// The spool's clock goes on from `last` by the time that the gateway was away.
fn resume_clock(last: SpoolTime, now: Now) -> u64 {
    let was_set = secs(last.wall_ms) >= CLOCK_SET_SECS;
    let downtime_ms =
        if was_set { now.wall_ms.saturating_sub(last.wall_ms).min(DOWNTIME_MS_MAX) } else { 0 };
    (last.clock_ms + downtime_ms).max(CLOCK_START_MS)
}

impl Spool {
    /// Restores `sessions` too. The caller must hold the lock.
    pub fn open(
        disk: &dyn Disk,
        bytes_max: u64,
        sessions: &mut Sessions,
        rng: Rng,
        now: Now,
    ) -> Result<(Self, Standing), OpenError> {
        let found = check_format(disk)?;
        if found.is_none() {
            disk::replace(
                disk,
                names::FORMAT,
                format!("{FORMAT_PREFIX}{FORMAT_VERSION}\n").as_bytes(),
            )?;
        }
        let segments = found.unwrap_or_default();
        for (name, _) in disk.list()?.iter().filter(|(name, _)| names::is_draft(name)) {
            disk.remove(name)?;
        }
        // What follows trusts the names that it sees, which a killed process may not have synced.
        disk.sync_dir()?;

        let (file, generation, mut progress) = open_progress(disk, &segments)?;
        // The operator may have deleted the rejections to make room.
        progress.rejected_bytes = progress.rejected_bytes.min(rejected_file_bytes(disk)?);
        let loaded = checkpoint::load(disk, sessions)?;
        if loaded.is_damaged {
            error!("the checkpoint is damaged: some sessions go on under new Session-Ids");
        }
        let committed =
            unmarked_tail(disk, &segments)?.start.max(progress.durable_end).max(loaded.end_seq);
        let replay = Replay::run(disk, &segments, loaded.replay_from..committed, sessions)?;
        let times = [progress.time, loaded.time, replay.time];
        let clock_ms = resume_clock(
            times.into_iter().max_by_key(|time| time.clock_ms).unwrap_or_default(),
            now,
        );
        sessions.begin_run(
            SpoolTime { wall_ms: now.wall_ms, clock_ms },
            &replay.missing,
            loaded.is_damaged,
        );

        let log = Log::new(segments, committed..replay.next_seq, replay.tail, rng);
        let (open, held_below) = load_open(disk, &log, &mut progress)?;
        let pending = replay.next_seq - progress.next_seq + open.len() as u64;
        info!(pending, sessions = sessions.remembered(), "the spool is open");
        let space = Space { bytes_max, survey: Survey::take(disk)? };
        let clock_at_start_ms = clock_ms - now.uptime.as_millis() as u64;
        let spool = Self::new(
            log,
            Checkpoints::new(&loaded, replay.bytes),
            space,
            sessions,
            clock_at_start_ms,
        );
        Ok((spool, Standing { file, generation, progress, open, held_below }))
    }
}
