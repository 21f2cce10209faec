//! Requeuing and discarding a destination's records, on an operator's order.
//!
//! A `Sift` prepares new files while records flow. One save of the progress then makes the change.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::Destination;
use super::backlog::Backlog;
use super::books::Books;
use crate::record::Record;
use crate::spool::Spool;
use crate::spool::filter::Filter;
use crate::spool::job::Job;
use crate::spool::rejected::Rejection;
use crate::spool::sift::{Choice, Requeuing, SORTED_MAX, Sift};
use crate::time::{Now, Turn};

/// Their marks must fit the slot of the progress.
const REQUEUES_MAX: usize = 64;
/// For the requests of put-off records to be answered, or to time out.
const WITHDRAW_WAIT: Duration = Duration::from_secs(60);
const WITHDRAWN: &str = "it was put off, and an operator gave it up";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Requeue,
    Discard,
    /// Pending records that a server has put off.
    DiscardPending,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    pub action: Action,
    pub copy: Option<String>,
    pub filter: Filter,
    /// The edition and length of the file of rejections that the operator saw and confirmed.
    pub seen: Option<(u64, u64)>,
}

/// After any of these, no record has been requeued or discarded.
#[derive(Debug, thiserror::Error)]
pub enum RepairError {
    #[error("the running gateway has no copy of this name")]
    NoCopy,
    #[error("another requeue or discard is under way")]
    Busy,
    #[error("{REQUEUES_MAX} earlier requeues are still being delivered")]
    TooMany,
    #[error("another requeue or discard has changed the rejected records meanwhile")]
    Overtaken,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Gives the number of records, once the change is on the disk.
pub type Receipt = oneshot::Receiver<Result<u64, RepairError>>;

enum Stage {
    /// These pending records are first rejected, each when it has no request in flight.
    Withdrawing {
        seqs: Vec<u64>,
        until: Duration,
        from: u64,
    },
    /// `None` while its job runs.
    Sifting(Option<Box<Sift>>),
    Saving {
        count: u64,
    },
}

pub(super) struct Repair {
    order: Order,
    stage: Stage,
    /// Rejections wait in memory, so that the sift can come to an end.
    pub holds_filings: bool,
    asker: oneshot::Sender<Result<u64, RepairError>>,
}

impl Destination {
    pub fn repair(
        &mut self,
        order: Order,
        spool: &Spool,
        now: Now,
    ) -> Result<Receipt, RepairError> {
        self.books.begin_repair(order, &mut self.backlog, spool, now)
    }
}

impl Books {
    pub(super) fn begin_repair(
        &mut self,
        order: Order,
        backlog: &mut Backlog,
        spool: &Spool,
        now: Now,
    ) -> Result<Receipt, RepairError> {
        if self.repair.is_some() || self.may_be_staged {
            return Err(RepairError::Busy);
        }
        let (edition, end) = order.seen.unwrap_or((self.edition, self.rejected_bytes));
        if edition != self.edition {
            return Err(RepairError::Overtaken);
        }
        let stage = if order.action == Action::DiscardPending {
            let chosen = backlog.queue.put_off().filter(|open| {
                Record::decode(open.seq, &open.payload)
                    .is_some_and(|record| order.filter.takes(&record, None))
            });
            let seqs = chosen.map(|open| open.seq).collect();
            Stage::Withdrawing {
                seqs,
                until: now.uptime + WITHDRAW_WAIT,
                from: self.rejected_bytes,
            }
        } else {
            let is_requeue = order.action == Action::Requeue;
            if is_requeue && backlog.shelves.requeued().len() >= REQUEUES_MAX {
                return Err(RepairError::TooMany);
            }
            let requeuing = is_requeue.then(|| {
                Requeuing::new(backlog.shelves.new_id(), spool.shelf_file_bytes(), SORTED_MAX)
            });
            let choice = Choice {
                filter: order.filter.clone(),
                offsets: 0..end.min(self.rejected_bytes),
                next_seq: backlog.next_seq,
                reason: None,
            };
            self.sifting(choice, requeuing, spool)
        };
        let (asker, receipt) = oneshot::channel();
        self.repair = Some(Repair { order, stage, holds_filings: false, asker });
        Ok(receipt)
    }

    fn sifting(&self, choice: Choice, requeuing: Option<Requeuing>, spool: &Spool) -> Stage {
        let (owner, reserve) = (self.owner.clone(), spool.shelf_file_bytes());
        Stage::Sifting(Some(Sift::new(owner, self.edition, choice, requeuing, reserve).into()))
    }

    pub(super) fn advance_repair(
        &mut self,
        backlog: &mut Backlog,
        spool: &Spool,
        turn: &mut Turn,
        jobs: &mut Vec<Job>,
    ) {
        let Some(mut repair) = self.repair.take() else { return };
        if let Stage::Withdrawing { seqs, until, from } = &mut repair.stage {
            self.withdraw(seqs, backlog, turn.now);
            if (seqs.is_empty() || turn.is_due(*until)) && self.has_filed(backlog) {
                let choice = Choice {
                    filter: Filter::default(),
                    offsets: *from..self.rejected_bytes,
                    next_seq: backlog.next_seq,
                    reason: Some(WITHDRAWN),
                };
                repair.stage = self.sifting(choice, None, spool);
            }
        }
        match &mut repair.stage {
            Stage::Sifting(slot) => {
                repair.holds_filings |= slot.as_ref().is_some_and(|sift| sift.is_near_end());
                let must_wait = repair.holds_filings && self.filings.is_running();
                if let Some(mut sift) = slot.take_if(|_| !must_wait) {
                    (sift.end, sift.is_file_closed) = (self.rejected_bytes, repair.holds_filings);
                    jobs.push(Job::Sift(sift));
                }
            }
            &mut Stage::Saving { count } if !self.may_be_staged => {
                match repair.order.action {
                    _ if count == 0 => {}
                    Action::Requeue => info!(records = count, "an operator has requeued records"),
                    _ => warn!(records = count, "an operator has discarded records"),
                }
                let _ = repair.asker.send(Ok(count));
                return;
            }
            _ => {}
        }
        self.repair = Some(repair);
    }

    /// Rejects those of `seqs` that wait for their next attempt, and leaves the others in it.
    fn withdraw(&mut self, seqs: &mut Vec<u64>, backlog: &mut Backlog, now: Now) {
        seqs.sort_unstable();
        for seq in backlog.queue.cancel_retries(|seq| seqs.binary_search(&seq).is_ok()) {
            if let Some(pending) = backlog.queue.get_mut(seq).filter(|own| !own.is_rejected) {
                pending.is_rejected = true;
                // Past a copy's limit too, as it does not stay.
                self.unfiled.add(&Rejection {
                    seq,
                    wall_ms: now.wall_ms,
                    record: &pending.record.payload,
                    reason: WITHDRAWN,
                    peer: "",
                    answer: &[],
                });
                self.withdrawn.push(seq);
                backlog.sorting.withdrawn.push(pending.record.payload.clone());
            }
        }
        seqs.retain(|&seq| backlog.queue.get(seq).is_some_and(|own| !own.is_rejected));
    }

    fn has_filed(&mut self, backlog: &Backlog) -> bool {
        self.withdrawn.retain(|&seq| backlog.queue.get(seq).is_some());
        self.withdrawn.is_empty()
    }

    pub(super) fn finish_sift(
        &mut self,
        sift: Box<Sift>,
        outcome: io::Result<()>,
        backlog: &mut Backlog,
    ) {
        let Some(mut repair) = self.repair.take() else { return };
        if let Err(cause) = outcome {
            warn!("cannot requeue or discard records: {cause}");
            let _ = repair.asker.send(Err(cause.into()));
            return;
        }
        if sift.is_finished {
            (repair.stage, repair.holds_filings) = (Stage::Saving { count: sift.chosen }, false);
            if sift.chosen > 0 {
                self.adopt(*sift, backlog);
            }
        } else {
            repair.stage = Stage::Sifting(Some(sift));
        }
        self.repair = Some(repair);
    }

    /// Makes the whole change at once, so that no save has a part of it.
    fn adopt(&mut self, sift: Sift, backlog: &mut Backlog) {
        let count = sift.chosen;
        // A progress that was guessed counts earlier rejections as delivered.
        let uncounted = count.saturating_sub(self.closed.rejected);
        self.closed.rejected -= count - uncounted;
        self.closed.delivered = self.closed.delivered.saturating_sub(uncounted);
        (self.edition, self.rejected_bytes) = (self.edition + 1, sift.kept_bytes);
        (self.may_be_staged, backlog.may_take_requeued) = (true, false);
        match sift.into_shelf() {
            Some(shelf) => backlog.shelves.add_requeued(shelf),
            None => {
                self.closed.left_out += count;
                self.closed.discarded += count;
            }
        }
    }
}
