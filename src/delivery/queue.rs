//! The pending records that are in memory, and the order in which they may leave.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BinaryHeap, VecDeque};
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::answer::Identity;
use super::poison::Suspicion;
use crate::record::Record;
use crate::spool::progress::OPEN_MAX;
use crate::time::Turn;

const BYTES_MAX: usize = 16 << 20;

pub struct Pending {
    /// An encoded `Record`.
    pub payload: Box<[u8]>,
    /// A server may have it already, so it carries the T flag (RFC 6733 §3).
    pub is_in_doubt: bool,
    /// It is being written among the rejected.
    pub is_rejected: bool,
    pub attempts: u32,
    /// Known once it has been sent.
    pub identity: Identity,
    /// The peer that last failed it.
    pub avoid: Option<usize>,
    pub suspicion: Suspicion,
    /// The same for all records with one Session-Id.
    pub session: u64,
    successor: Option<u64>,
}

/// Of each session only the oldest record is ever offered, which keeps the session in order.
#[derive(Default)]
pub struct Queue {
    open: HashMap<u64, Pending>,
    bytes: usize,
    /// Each session's newest record.
    newest: HashMap<u64, u64>,
    ready: VecDeque<u64>,
    waiting: BinaryHeap<Reverse<(Duration, u64)>>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_room(&self) -> bool {
        self.open.len() < OPEN_MAX && self.bytes < BYTES_MAX
    }

    pub fn get(&self, seq: u64) -> Option<&Pending> {
        self.open.get(&seq)
    }

    pub fn get_mut(&mut self, seq: u64) -> Option<&mut Pending> {
        self.open.get_mut(&seq)
    }

    pub fn sorted_seqs(&self) -> Vec<u64> {
        let mut seqs: Vec<_> = self.open.keys().copied().collect();
        seqs.sort_unstable();
        seqs
    }

    pub fn add(&mut self, seq: u64, payload: &[u8], is_in_doubt: bool) {
        let session = Record::peek_made_serial(payload).unwrap_or_else(|| {
            let id = Record::decode(seq, payload).map(|record| record.session_id);
            FixedState::default().hash_one(id)
        });
        match self.newest.insert(session, seq).and_then(|earlier| self.open.get_mut(&earlier)) {
            Some(earlier) => earlier.successor = Some(seq),
            None => self.ready.push_back(seq),
        }
        self.bytes += payload.len();
        let pending = Pending {
            payload: payload.into(),
            is_in_doubt,
            is_rejected: false,
            attempts: 0,
            identity: Identity::default(),
            avoid: None,
            suspicion: Suspicion::default(),
            session,
            successor: None,
        };
        self.open.insert(seq, pending);
    }

    /// The record to send next. It stays so until `pop`.
    pub fn peek(&mut self) -> Option<(u64, &mut Pending)> {
        // A late answer can close a record while it is queued.
        while self
            .ready
            .front()
            .is_some_and(|seq| self.open.get(seq).is_none_or(|pending| pending.is_rejected))
        {
            self.ready.pop_front();
        }
        let seq = *self.ready.front()?;
        Some((seq, self.open.get_mut(&seq)?))
    }

    pub fn pop(&mut self) {
        self.ready.pop_front();
    }

    pub fn retry_first(&mut self, seq: u64) {
        self.ready.push_front(seq);
    }

    pub fn retry_at(&mut self, seq: u64, at: Duration) {
        self.waiting.push(Reverse((at, seq)));
    }

    pub fn wake_retries(&mut self, turn: &mut Turn) {
        while let Some(&Reverse((at, seq))) = self.waiting.peek()
            && turn.is_due(at)
        {
            self.waiting.pop();
            self.ready.push_back(seq);
        }
    }

    /// Lets the session's next record go.
    pub fn close(&mut self, seq: u64) {
        let Some(pending) = self.open.remove(&seq) else { return };
        self.bytes -= pending.payload.len();
        match (pending.successor, self.newest.entry(pending.session)) {
            (Some(successor), _) => self.ready.push_back(successor),
            (None, Entry::Occupied(newest)) => _ = newest.remove(),
            (None, Entry::Vacant(_)) => {}
        }
    }
}
