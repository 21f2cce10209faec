//! Getting stored records to one destination: in order, through retries and failover.
//!
//! After any `handle_` call, `advance` must run before the next wait. It sends what may be sent,
//! and leaves in `news` what became of records.

mod answer;
mod books;
mod hop;
mod poison;
mod queue;
mod refusals;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde::Serialize;
use tracing::{error, warn};

pub use books::Ledger;
pub use refusals::Likeness;

use crate::config::{self, ResultClass};
use crate::diameter::Message;
use crate::diameter::peer::{LinkCommand, LinkEvent, PeerEvent};
use crate::mapping::{Envelope, Plan, Translator};
use crate::record::Record;
use crate::session::Facts;
use crate::spool::disk::Disk;
use crate::spool::job::{DestinationDone, Job};
use crate::spool::read::{Chunk, Item, Reader};
use crate::spool::rejected::Rejection;
use crate::spool::{Spool, Standing};
use crate::time::{Now, Throttle, Turn, backoff, secs};
use answer::Identity;
use books::Books;
use hop::Hop;
use poison::{Finding, Inquiry};
use queue::Queue;
use refusals::Refusals;

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// Records taken from the spool in one turn, so that a backlog leaves time for requests.
const LOADS_PER_TURN: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// Delivered or rejected.
    Closed,
    /// An attempt has failed, and the record is still pending.
    Delayed,
}

pub struct Destination {
    pub news: Vec<(u64, News)>,
    config: config::Diameter,
    hops: Vec<Hop>,
    reader: Reader,
    queue: Queue,
    books: Books,
    inquiry: Inquiry,
    refusals: Refusals,
    translator: Translator,
    /// An earlier process may have sent the records below this.
    first_own_seq: u64,
    is_stopping: bool,
    unfit_attributes: u64,
    complaints: Complaints,

    rng: Rng,
}

#[derive(Default)]
struct Complaints {
    rejected: Throttle,
    postponed: Throttle,
    timed_out: Throttle,
    stray: Throttle,
    jammed: Throttle,
}

#[derive(Serialize)]
pub struct Status {
    pub name: &'static str,
    pub ledger: Ledger,
    pub unfit_attributes: u64,
    pub peers: Vec<PeerStatus>,
}

#[derive(Serialize)]
pub struct PeerStatus {
    pub name: String,
    pub address: String,
    pub state: &'static str,
    pub in_flight: usize,
    #[serde(flatten)]
    pub counters: hop::Counters,
    pub last_error: Option<String>,
}

impl Destination {
    pub const NAME: &str = "default";

    pub fn open(
        config: &config::Diameter,
        plan: Arc<Plan>,
        standing: Standing,
        spool: &Spool,
        disk: &dyn Disk,
        mut rng: Rng,
    ) -> io::Result<Self> {
        let hops = config.peers.iter().map(|peer| Hop::new(peer, config, rng.fork()));
        let mut destination = Self {
            news: Vec::new(),
            config: config.clone(),
            hops: hops.collect(),
            reader: Reader::new(standing.progress.next_seq),
            queue: Queue::default(),
            books: Books::new(&standing),
            inquiry: Inquiry::default(),
            refusals: Refusals::load(disk, standing.progress.rejected_bytes)?,
            translator: Translator::new(plan),
            first_own_seq: spool.log.next_seq(),
            is_stopping: false,
            unfit_attributes: 0,
            complaints: Complaints::default(),

            rng,
        };
        for (seq, payload) in &standing.open {
            destination.queue.add(*seq, payload, true);
        }
        Ok(destination)
    }

    pub fn horizon(&self) -> u64 {
        self.books.horizon
    }

    pub fn ledger(&self, spool: &Spool) -> Ledger {
        // What recovery found counts at once, though it is synced anew before it leaves.
        let stored = spool.log.durable_end().max(self.first_own_seq);
        Ledger::new(stored, self.books.next_seq, self.queue.len(), self.books.closed)
    }

    pub fn is_closed(&self, seq: u64) -> bool {
        seq < self.books.next_seq && self.queue.get(seq).is_none_or(|pending| pending.is_rejected)
    }

    pub fn has_refused(&self, likeness: Likeness) -> bool {
        self.refusals.contains(likeness)
    }

    /// Whether any peer is open, or may be in a moment.
    pub fn is_reachable(&self) -> bool {
        !self.is_stopping
            && self.hops.iter().any(|hop| hop.peer.is_open() || hop.peer.is_starting())
    }

    /// Whether a record that is stored now would wait behind more than a window of others.
    pub fn has_backlog(&self, spool: &Spool) -> bool {
        self.ledger(spool).pending > self.config.window as u64
    }

    pub fn offer(&mut self, chunk: &Chunk) {
        self.reader.offer(chunk);
    }

    pub fn handle_done(&mut self, done: DestinationDone, now: Now) {
        match done {
            DestinationDone::Read(outcome) => self.reader.finish(outcome, now),
            DestinationDone::Saved(saved) => self.books.finish_save(saved, now),
            DestinationDone::Filed(filing, outcome) => {
                for seq in self.books.finish_filing(filing, outcome, now) {
                    self.queue.close(seq);
                }
            }
        }
    }

    pub fn handle_link(&mut self, peer: usize, event: LinkEvent, now: Now) {
        self.hops[peer].peer.handle_link(event, now);
        self.take_peer_events(peer, now);
    }

    fn take_peer_events(&mut self, peer: usize, now: Now) {
        while let Some(event) = self.hops[peer].peer.poll_event(now) {
            match event {
                PeerEvent::Answer(bytes) => {
                    if let Some(answer) = Message::parse(&bytes) {
                        self.handle_answer(peer, &answer, now);
                    }
                }
                PeerEvent::FailOver { was_cut } => self.fail_over(peer, was_cut, now),
            }
        }
    }

    fn handle_answer(&mut self, peer: usize, answer: &Message, now: Now) {
        let hop = &mut self.hops[peer];
        let Some((seq, is_late)) = hop.find(answer.header.hop_by_hop) else {
            hop.counters.stray_answers += 1;
            return;
        };
        let Some(pending) = self.queue.get_mut(seq).filter(|pending| !pending.is_rejected) else {
            return hop.land(answer.header.hop_by_hop, now);
        };
        if !pending.identity.is_answered_by(answer) {
            hop.counters.stray_answers += 1;
            if self.complaints.stray.pass(now).is_some() {
                let session = Record::decode(seq, &pending.payload)
                    .map(|record| record.printable_session_id());
                warn!(
                    peer = hop.peer.name,
                    session, "an answer names another record than its request, and is ignored"
                );
            }
            return;
        }
        hop.land(answer.header.hop_by_hop, now);
        hop.peer.note_service();
        self.inquiry.note_answer(&mut pending.suspicion, now);
        let class = answer::class(answer, &self.config.result_codes);
        hop.counters.errors += u64::from(class != ResultClass::Delivered);
        match class {
            ResultClass::Delivered => {
                hop.counters.successes += 1;
                self.books.closed.delivered += 1;
                self.queue.close(seq);
                self.news.push((seq, News::Closed));
            }
            // The attempt that took its place decides.
            _ if is_late => {}
            ResultClass::Retry => {
                if let Some(suppressed) = self.complaints.postponed.pass(now) {
                    let result = answer.describe_result();
                    warn!(
                        peer = hop.peer.name,
                        suppressed, "a record will be sent again: the answer was {result}"
                    );
                }
                self.retry_later(seq, peer, now);
            }
            ResultClass::Reject => {
                // Some servers refuse a duplicate, and then the record is billed all the same.
                let doubt =
                    if pending.is_in_doubt { " to a repeat; it may have the original" } else { "" };
                let reason = format!("the server answered {}{doubt}", answer.describe_result());
                self.reject(seq, &reason, Some(peer), answer.bytes, now);
            }
        }
    }

    fn retry_later(&mut self, seq: u64, failed_peer: usize, now: Now) {
        let Some(pending) = self.queue.get_mut(seq) else { return };
        pending.avoid = Some(failed_peer);
        let has_other_peer = self.hops.iter().filter(|hop| hop.peer.is_open()).count() > 1;
        let wait = match pending.attempts {
            1 if has_other_peer => Duration::ZERO,
            attempts => {
                backoff(FIRST_RETRY, attempts.saturating_sub(1), self.config.settings.reconnect)
            }
        };
        self.queue.retry_at(seq, now.uptime + wait.mul_f64(0.5 + self.rng.f64() / 2.0));
        self.news.push((seq, News::Delayed));
    }

    /// RFC 6733 §5.5.4.
    fn fail_over(&mut self, peer: usize, was_cut: bool, now: Now) {
        let (seqs, was_alone) = self.hops[peer].abandon_all();
        for seq in seqs.into_iter().rev() {
            let Some(pending) = self.queue.get_mut(seq) else { continue };
            (pending.is_in_doubt, pending.avoid) = (true, Some(peer));
            match was_cut.then(|| self.inquiry.note_cut(&mut pending.suspicion, was_alone, now)) {
                None | Some(Finding::RetryFirst) => self.queue.retry_first(seq),
                Some(Finding::RetryLater) => self.retry_later(seq, peer, now),
                Some(Finding::Guilty) => {
                    let reason =
                        "the server closes the connection on this record, and answers others";
                    self.reject(seq, reason, Some(peer), &[], now);
                }
            }
        }
    }

    /// The record stays pending, and holds its session back, until the rejection is synced.
    fn reject(&mut self, seq: u64, reason: &str, peer: Option<usize>, answer: &[u8], now: Now) {
        let Some(pending) = self.queue.get_mut(seq) else { return };
        pending.is_rejected = true;
        let peer = peer.map_or("", |peer| &self.hops[peer].peer.name);
        self.books.file(&Rejection {
            seq,
            wall_ms: now.wall_ms,
            record: &pending.payload,
            reason,
            peer,
            answer,
        });
        self.news.push((seq, News::Closed));
        let Some(record) = Record::decode(seq, &pending.payload) else { return };
        self.refusals.add(&record);
        if let Some(suppressed) = self.complaints.rejected.pass(now) {
            let session = record.printable_session_id();
            warn!(
                client = record.client,
                session, suppressed, "a record is kept among the rejected: {reason}"
            );
        }
    }

    fn load(&mut self, turn: &mut Turn) {
        for _ in 0..LOADS_PER_TURN {
            if !self.queue.has_room() {
                return;
            }
            match self.reader.pop() {
                Some(Item::Record { seq, payload }) => {
                    self.queue.add(seq, payload, seq < self.first_own_seq);
                    self.books.next_seq = seq + 1;
                }
                Some(Item::Lost(seqs)) => {
                    self.books.closed.lost += seqs.end - seqs.start;
                    self.books.next_seq = seqs.end;
                }
                None => return,
            }
        }
        turn.wake(Some(turn.now.uptime));
    }

    fn send(&mut self, spool: &Spool, turn: &mut Turn) {
        let (now, clock_ms) = (turn.now, spool.time(turn.now).clock_ms);
        while let Some((seq, pending)) = self.queue.peek() {
            let Some(record) = Record::decode(seq, &pending.payload) else {
                error!("record {seq} is lost: it has a sound checksum and makes no sense");
                self.books.closed.lost += 1;
                self.queue.close(seq);
                continue;
            };
            // An unusable record is an event, and so the first of its Session-Id.
            if let Some(unusable) =
                (record.number == 0).then(|| Facts::read(record.packet).unusable).flatten()
            {
                self.reject(seq, &unusable.to_string(), None, &[], now);
                continue;
            }
            let is_exclusive = self.inquiry.must_go_alone(&pending.suspicion);
            let Some(hop) = hop::choose(&mut self.hops, pending.session, pending.avoid) else {
                return;
            };
            if !hop.admit(is_exclusive, turn) {
                return;
            }
            let hop_by_hop = hop.next_hop_by_hop();
            let (out, announced_realm) = hop.peer.output_and_realm();
            let envelope = Envelope {
                origin: &self.config.settings.origin,
                destination_realm: self
                    .config
                    .destination_realm
                    .as_ref()
                    .map_or(announced_realm, String::as_bytes),
                hop_by_hop,
                is_retransmission: pending.is_in_doubt,
                held_secs: secs(clock_ms.saturating_sub(record.arrival_clock_ms)),
            };
            match self.translator.translate(&record, &envelope, out) {
                Ok(unfit) => {
                    self.unfit_attributes += if pending.attempts == 0 { unfit.into() } else { 0 };
                    pending.attempts = pending.attempts.saturating_add(1);
                    pending.identity = Identity::new(self.translator.session_id(), &record);
                    hop.launch(seq, is_exclusive, now);
                    self.queue.pop();
                }
                Err(missing) => self.reject(seq, &missing.to_string(), None, &[], now),
            }
        }
    }

    fn warn_if_jammed(&mut self, now: Now) {
        let is_jammed =
            !self.queue.has_room() && !self.has_flights() && self.queue.peek().is_none();
        if is_jammed && self.complaints.jammed.pass(now).is_some() {
            error!(
                records = self.queue.len(),
                "delivery stands still: so many records wait behind ones that the server puts off that no others are taken up"
            );
        }
    }

    fn check_timers(&mut self, peer: usize, now: Now) {
        self.hops[peer].peer.handle_timeout(now);
        self.take_peer_events(peer, now);
        let timed_out = self.hops[peer].take_timed_out(now);
        if !timed_out.is_empty() && self.complaints.timed_out.pass(now).is_some() {
            let (peer, requests) = (&self.hops[peer].peer.name, timed_out.len());
            warn!(
                peer,
                requests,
                "no answer within diameter.answer_timeout; the records will be sent again"
            );
        }
        for seq in timed_out {
            if let Some(pending) = self.queue.get_mut(seq) {
                pending.is_in_doubt = true;
                self.retry_later(seq, peer, now);
            }
        }
    }

    pub fn advance(
        &mut self,
        spool: &Spool,
        turn: &mut Turn,
        jobs: &mut Vec<Job>,
        links: &mut Vec<(usize, LinkCommand)>,
    ) {
        for peer in 0..self.hops.len() {
            self.check_timers(peer, turn.now);
        }
        if !self.is_stopping {
            self.queue.wake_retries(turn);
            self.load(turn);
            self.send(spool, turn);
            self.warn_if_jammed(turn.now);
            jobs.extend(self.reader.poll(&spool.log, turn));
        }
        self.books.advance(&self.queue, spool, turn, jobs);
        for (peer, hop) in self.hops.iter_mut().enumerate() {
            links.extend(
                std::iter::from_fn(|| hop.peer.poll_command()).map(|command| (peer, command)),
            );
            hop.book_timers(turn);
        }
    }

    /// Sends nothing more.
    pub fn stop_sending(&mut self) {
        self.is_stopping = true;
    }

    pub fn has_flights(&self) -> bool {
        self.hops.iter().any(|hop| hop.in_flight() > 0)
    }

    pub fn disconnect(&mut self, now: Now) {
        for peer in 0..self.hops.len() {
            self.hops[peer].peer.stop(now);
            self.take_peer_events(peer, now);
        }
    }

    pub fn is_stopped(&self, spool: &Spool) -> bool {
        self.books.is_settled(spool) && self.hops.iter().all(|hop| hop.peer.is_stopped())
    }

    pub fn status(&self, spool: &Spool) -> Status {
        let peers = self.hops.iter().zip(&self.config.peers).map(|(hop, peer)| PeerStatus {
            name: peer.name.clone(),
            address: match &peer.location {
                config::endpoint::Location::Fixed(e) => e.to_string(),
                config::endpoint::Location::Discovered(d) => d.realm.clone(),
            },
            state: hop.peer.state_name(),
            in_flight: hop.in_flight(),
            counters: hop.counters,
            last_error: hop.peer.last_error.clone(),
        });
        Status {
            name: Self::NAME,
            ledger: self.ledger(spool),
            unfit_attributes: self.unfit_attributes,
            peers: peers.collect(),
        }
    }
}
