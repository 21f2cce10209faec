//! One peer, with the requests that are in flight to it.

use std::time::Duration;

use fastrand::Rng;
use foldhash::HashMap;
use serde::Serialize;
use siphasher::sip::SipHasher13;

use crate::config;
use crate::diameter::peer::Peer;
use crate::time::{Now, Pacer, Turn};

const WINDOW_MIN: usize = 32;
const LATE_MAX: usize = 16_384;
/// A rate limit lets this much go at once, so that a late timer costs none of the rate.
const PACING_LEAD: Duration = Duration::from_millis(20);
/// Timeouts are found by looking at every flight, at most this often.
const SCAN_GAP: Duration = Duration::from_millis(20);

/// Since the process started.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counters {
    pub requests: u64,
    pub successes: u64,
    pub errors: u64,
    pub timeouts: u64,
    /// Answers that fit no request.
    pub stray_answers: u64,
}

pub struct Hop {
    pub peer: Peer,
    pub counters: Counters,
    /// Requests time out and nothing is answered, whatever the watchdog says.
    pub is_stalled: bool,
    priority: usize,
    /// The weight, and a hash of the name.
    share: Option<(f64, u64)>,
    pacer: Pacer,
    /// The request in flight is under suspicion, and nothing may join it.
    is_exclusive: bool,
    /// By Hop-by-Hop identifier: the record, and when it was sent.
    flights: HashMap<u32, (u64, Duration)>,
    /// Requests that were given up on. A success for one still counts.
    late: HashMap<u32, u64>,
    hop_by_hop: u32,
    /// Shrinks when requests time out, as a slow server only gets slower from their repeats.
    window: usize,
    window_max: usize,
    timeout: Duration,
    scan_at: Duration,
    last_answer: Duration,
}

impl Hop {
    pub fn new(peer: &config::Peer, node: &config::Diameter, mut rng: Rng) -> Self {
        Self {
            peer: Peer::new(peer.name.clone(), node.settings.clone(), rng.fork()),
            priority: peer.priority,
            share: peer
                .weight
                .map(|weight| (weight as f64, SipHasher13::new().hash(peer.name.as_bytes()))),
            pacer: Pacer::new(peer.rate_limit, PACING_LEAD),
            counters: Counters::default(),
            is_stalled: false,
            is_exclusive: false,
            flights: HashMap::default(),
            late: HashMap::default(),
            hop_by_hop: rng.u32(..),
            window: node.window,
            window_max: node.window,
            timeout: node.settings.answer_timeout,
            scan_at: Duration::ZERO,
            last_answer: Duration::ZERO,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// Whether a request may go out now.
    pub fn admit(&mut self, is_exclusive: bool, turn: &mut Turn) -> bool {
        let window = if is_exclusive || self.is_exclusive { 1 } else { self.window };
        self.flights.len() < window && !self.peer.is_congested() && self.pacer.admit(turn)
    }

    pub fn next_hop_by_hop(&self) -> u32 {
        self.hop_by_hop
    }

    /// Notes that a request has gone out under `next_hop_by_hop`.
    pub fn launch(&mut self, seq: u64, is_exclusive: bool, now: Now) {
        if self.flights.is_empty() {
            self.scan_at = now.uptime + self.timeout;
        }
        self.flights.insert(self.hop_by_hop, (seq, now.uptime));
        self.hop_by_hop = self.hop_by_hop.wrapping_add(1);
        self.is_exclusive = is_exclusive;
        self.counters.requests += 1;
    }

    /// The record that went out under this identifier, and whether it was given up on.
    pub fn find(&self, hop_by_hop: u32) -> Option<(u64, bool)> {
        let in_time = self.flights.get(&hop_by_hop).map(|flight| (flight.0, false));
        in_time.or_else(|| Some((*self.late.get(&hop_by_hop)?, true)))
    }

    pub fn land(&mut self, hop_by_hop: u32, now: Now) {
        if self.flights.remove(&hop_by_hop).is_some() {
            self.window = self.window_max.min(self.window + 1);
            (self.is_stalled, self.is_exclusive, self.last_answer) = (false, false, now.uptime);
        } else {
            self.late.remove(&hop_by_hop);
        }
    }

    /// Gives up on the requests sent by `sent_by`. Returns their records, oldest first.
    fn abandon(&mut self, sent_by: Duration) -> Vec<u64> {
        if self.late.len() >= LATE_MAX {
            self.late.clear();
        }
        let mut seqs = Vec::new();
        for (hop_by_hop, (seq, _)) in self.flights.extract_if(|_, flight| flight.1 <= sent_by) {
            self.late.insert(hop_by_hop, seq);
            seqs.push(seq);
        }
        seqs.sort_unstable();
        self.is_exclusive &= !self.flights.is_empty();
        seqs
    }

    /// Also returns whether the one request in flight had been sent alone on purpose.
    pub fn abandon_all(&mut self) -> (Vec<u64>, bool) {
        let was_exclusive = self.is_exclusive;
        (self.abandon(Duration::MAX), was_exclusive)
    }

    pub fn take_timed_out(&mut self, now: Now) -> Vec<u64> {
        if self.flights.is_empty() || now.uptime < self.scan_at {
            return Vec::new();
        }
        let (before, sent_by) = (self.flights.len(), now.uptime.saturating_sub(self.timeout));
        let seqs = self.abandon(sent_by);
        let oldest = self.flights.values().map(|flight| flight.1).min().unwrap_or(now.uptime);
        self.scan_at = (oldest + self.timeout).max(now.uptime + SCAN_GAP);
        self.counters.timeouts += seqs.len() as u64;
        self.is_stalled |= !seqs.is_empty() && self.last_answer <= sent_by;
        if seqs.len() * 4 >= before {
            self.window = (self.window / 2).max(WINDOW_MIN).min(self.window_max);
        }
        seqs
    }

    /// The lowest draw takes the session. This is rendezvous hashing: a peer that comes or goes
    /// moves its own sessions and no others. A peer without a weight draws last.
    fn draw(&self, session: u64) -> u64 {
        self.share.map_or(u64::MAX, |(weight, name)| {
            let uniform = (SipHasher13::new_with_keys(name, 0).hash(&session.to_le_bytes()) as f64
                + 1.0)
                / u64::MAX as f64;
            // Positive floats are in the order of their bits.
            (uniform.ln().abs() / weight).to_bits()
        })
    }

    pub fn book_timers(&self, turn: &mut Turn) {
        turn.wake(self.peer.deadline());
        turn.wake((!self.flights.is_empty()).then_some(self.scan_at));
    }
}

/// The open peer for a session's next record: by priority, then by weight, then in the order of
/// the list. A stalled one gets one request at a time, by which it can recover, as long as a
/// better one takes the rest.
pub fn choose(hops: &mut [Hop], session: u64, avoid: Option<usize>) -> Option<&mut Hop> {
    let open = hops.iter_mut().enumerate().filter(|(_, hop)| hop.peer.is_open());
    let best = open.min_by_key(|(index, hop)| {
        let is_unfit = hop.is_stalled && (hop.in_flight() > 0 || avoid.is_some());
        (is_unfit, avoid == Some(*index), hop.priority, hop.draw(session))
    });
    best.map(|(_, hop)| hop)
}
