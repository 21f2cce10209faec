//! Keeping a destination's ledger on the disk, and telling the spool what it may reclaim.

use std::io;
use std::time::Duration;

use serde::Serialize;

use super::queue::Queue;
use crate::spool::disk::Handle;
use crate::spool::job::{Chore, Job};
use crate::spool::progress::{Closed, Progress, Save, Saved, put_held};
use crate::spool::rejected::{Filing, Rejection};
use crate::spool::{Spool, Standing};
use crate::time::{Now, Turn};

/// What was closed within this time before a crash is sent again, with the T flag.
const SAVE_PERIOD: Duration = Duration::from_millis(200);
/// Records that pin a segment for this long are copied out of the log.
const HOLD_AFTER: Duration = Duration::from_secs(5);

/// `stored` is the sum of the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Ledger {
    pub stored: u64,
    pub delivered: u64,
    pub pending: u64,
    pub rejected: u64,
    pub left_out: u64,
    pub lost: u64,
}

impl Ledger {
    /// `open` of the records below `next_seq` are pending.
    pub fn new(stored: u64, next_seq: u64, open: usize, closed: Closed) -> Self {
        let Closed { delivered, rejected, left_out, lost } = closed;
        Self {
            stored,
            delivered,
            pending: stored - next_seq + open as u64,
            rejected,
            left_out,
            lost,
        }
    }
}

/// What the running save will make true.
#[derive(Clone, Copy, Default)]
struct Saving {
    closed: Closed,
    durable_end: u64,
    horizon: u64,
    next_seq: u64,
    held_below: u64,
}

pub struct Books {
    /// Every record below this is closed or in the queue.
    pub next_seq: u64,
    pub closed: Closed,
    /// A restart would need nothing of the log below this.
    pub horizon: u64,
    file: Handle,
    generation: u64,
    /// With the log's durable end. `None` until this process has written both slots.
    saved: Option<(Closed, u64)>,
    saving: Saving,
    saves: Chore,
    held_below: u64,
    horizon_moved_at: Duration,
    hold_not_before: Duration,
    rejected_bytes: u64,
    unfiled: Filing,
    filings: Chore,
}

impl Books {
    pub fn new(standing: &Standing) -> Self {
        Self {
            next_seq: standing.progress.next_seq,
            closed: standing.progress.closed,
            horizon: 0,
            file: standing.file.clone(),
            generation: standing.generation,
            saved: None,
            saving: Saving::default(),
            saves: Chore::default(),
            held_below: standing.held_below,
            horizon_moved_at: Duration::ZERO,
            hold_not_before: Duration::ZERO,
            rejected_bytes: standing.progress.rejected_bytes,
            unfiled: Filing::default(),
            filings: Chore::default(),
        }
    }

    fn is_saved(&self, spool: &Spool) -> bool {
        self.saved == Some((self.closed, spool.log.durable_end()))
    }

    pub fn is_settled(&self, spool: &Spool) -> bool {
        self.is_saved(spool) && !self.filings.is_running() && self.unfiled.seqs.is_empty()
    }

    pub fn file(&mut self, rejection: &Rejection) {
        self.unfiled.add(rejection);
    }

    pub fn advance(&mut self, queue: &Queue, spool: &Spool, turn: &mut Turn, jobs: &mut Vec<Job>) {
        if !self.unfiled.seqs.is_empty() && self.filings.start(turn) {
            self.unfiled.offset = self.rejected_bytes;
            jobs.push(Job::File(std::mem::take(&mut self.unfiled)));
        }
        let wants_hold = self.wants_hold(queue, spool, turn);
        if (wants_hold || !self.is_saved(spool)) && self.saves.start(turn) {
            jobs.push(Job::Save(self.save(queue, wants_hold, spool, turn.now)));
        }
    }

    fn wants_hold(&self, queue: &Queue, spool: &Spool, turn: &mut Turn) -> bool {
        let gain = || spool.log.bytes_below(self.next_seq) - spool.log.bytes_below(self.horizon);
        queue.len() > 0
            && self.saved.is_some()
            && gain() > 2 * queue.bytes() as u64
            && turn.is_due(self.hold_not_before)
            && (!spool.can_store() || turn.is_due(self.horizon_moved_at + HOLD_AFTER))
    }

    fn save(&mut self, queue: &Queue, wants_hold: bool, spool: &Spool, now: Now) -> Save {
        let open = queue.sorted_seqs();
        let held_count = open.partition_point(|&seq| seq < self.held_below);
        let held = if wants_hold {
            let mut frames = Vec::with_capacity(queue.bytes());
            for (seq, pending) in open.iter().filter_map(|&seq| Some((seq, queue.get(seq)?))) {
                put_held(&mut frames, seq, &pending.payload);
            }
            Some(frames)
        } else {
            (self.held_below > 0 && held_count == 0).then(Vec::new)
        };
        self.saving = Saving {
            closed: self.closed,
            durable_end: spool.log.durable_end(),
            horizon: open.get(held_count).copied().unwrap_or(self.next_seq),
            next_seq: self.next_seq,
            held_below: if wants_hold { self.next_seq } else { 0 },
        };
        let progress = Progress {
            durable_end: spool.log.durable_end(),
            next_seq: self.next_seq,
            open,
            closed: self.closed,
            rejected_bytes: self.rejected_bytes,
            time: spool.time(now),
        };
        Save { file: self.file.clone(), generation: self.generation, progress, held }
    }

    pub fn finish_save(&mut self, saved: Saved, now: Now) {
        self.generation = saved.generation;
        if self.saves.finish("save the progress of delivery", saved.progress, now).is_none() {
            return;
        }
        self.saves.rest(now.uptime + SAVE_PERIOD);
        let mut horizon = self.saving.horizon;
        match saved.held {
            Some(Ok(())) => {
                self.held_below = self.saving.held_below;
                horizon = if self.held_below > 0 { self.saving.next_seq } else { horizon };
            }
            Some(Err(cause)) => {
                tracing::warn!(
                    "cannot copy long-pending records out of the log, will try again: {cause}"
                );
                self.hold_not_before = now.uptime + HOLD_AFTER;
            }
            None => {}
        }
        if horizon != self.horizon {
            (self.horizon, self.horizon_moved_at) = (horizon, now.uptime);
        }
        self.saved = Some((self.saving.closed, self.saving.durable_end));
    }

    /// Returns the records that are now safely among the rejected.
    pub fn finish_filing(
        &mut self,
        mut filing: Filing,
        outcome: io::Result<()>,
        now: Now,
    ) -> Vec<u64> {
        if self.filings.finish("keep a rejected record", outcome, now).is_none() {
            filing.append(&mut self.unfiled);
            self.unfiled = filing;
            return Vec::new();
        }
        self.rejected_bytes += filing.bytes();
        self.closed.rejected += filing.seqs.len() as u64;
        filing.seqs
    }
}
