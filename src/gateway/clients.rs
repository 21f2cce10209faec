//! What is counted, limited and logged about the NASes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;
use tracing::warn;

use super::intake::Discarded;
use super::status::UnknownSource;
use crate::config;
use crate::config::radius::Transport;
use crate::radius::verify::Discard;
use crate::time::{Now, Pacer, Throttle, Turn};

/// The most lines of `Complaints` in one `Throttle::PERIOD`, however many sources are forged.
const COMPLAINTS_MAX: usize = 32;
const STRANGERS_MAX: usize = 32;
const STRANGER_LIVE: Duration = Duration::from_secs(600);

/// Since the process started.
#[derive(Clone, Copy, Default, Serialize)]
pub struct ClientCounters {
    /// Authentic Accounting-Requests.
    pub requests: u64,
    pub duplicates: u64,
    pub discarded: u64,
    /// Requests that were signed with `previous_secret`.
    pub previous_secret: u64,
}

pub struct ClientState {
    pub counters: ClientCounters,
    /// When the last packet came, authentic or not.
    pub heard_at: Option<Duration>,
    pub last_discard: Option<&'static str>,
    pacer: Pacer,
}

impl ClientState {
    pub fn new(client: &config::Client) -> Self {
        // A connection keeps to the rate by reading more slowly, and must lose no request here.
        let rate = client.rate_limit.filter(|_| client.transports.contains(&Transport::Udp));
        Self {
            counters: ClientCounters::default(),
            heard_at: None,
            last_discard: None,
            pacer: Pacer::new(rate, Duration::from_secs(1)),
        }
    }

    /// Goes on under a new entry of the same name.
    pub fn renew(&self, client: &config::Client) -> Self {
        Self { pacer: Self::new(client).pacer, ..*self }
    }

    pub fn note_discard(&mut self, cause: Discard, now: Now) {
        self.counters.discarded += 1;
        (self.heard_at, self.last_discard) = (Some(now.uptime), Some(cause.reason()));
    }

    pub fn is_within_rate(&mut self, now: Now) -> bool {
        self.pacer.admit(&mut Turn::new(now))
    }
}

/// Throttles log lines for each source and reason.
#[derive(Default)]
pub struct Complaints {
    throttles: HashMap<(IpAddr, &'static str), Throttle>,
    prune_at: Duration,
}

impl Complaints {
    /// If a line may be written now, the number of its like that were suppressed.
    pub fn pass(&mut self, source: IpAddr, reason: &'static str, now: Now) -> Option<u64> {
        let key = (source, reason);
        if self.throttles.len() >= COMPLAINTS_MAX && now.uptime >= self.prune_at {
            self.throttles.retain(|_, throttle| throttle.is_holding(now));
            self.prune_at = now.uptime + Duration::from_secs(1);
        }
        if self.throttles.len() >= COMPLAINTS_MAX && !self.throttles.contains_key(&key) {
            return None;
        }
        self.throttles.entry(key).or_default().pass(now)
    }
}

/// An address that no client covers.
struct Stranger {
    address: IpAddr,
    packets: u64,
    heard_at: Duration,
}

#[derive(Default)]
pub struct Discards {
    pub total: u64,
    pub of_clients: u64,
    /// These two are reasons.
    pub last: Option<&'static str>,
    pub last_of_client: Option<&'static str>,
    /// Whose packet `last_of_client` was. A name outlasts a reload, and an index does not.
    pub last_client: String,
    strangers: Vec<Stranger>,
    pub counts: BTreeMap<&'static str, u64>,
    complaints: Complaints,
}

impl Discards {
    pub fn new() -> Self {
        Self { counts: Discard::REASONS.map(|reason| (reason, 0)).into(), ..Self::default() }
    }

    /// Forged sources come once each and replace one another, so a NAS that keeps sending stays.
    fn note_stranger(&mut self, address: IpAddr, now: Now) {
        if let Some(known) = self.strangers.iter_mut().find(|known| known.address == address) {
            (known.packets, known.heard_at) = (known.packets + 1, now.uptime);
            return;
        }
        let new = Stranger { address, packets: 1, heard_at: now.uptime };
        if self.strangers.len() < STRANGERS_MAX {
            return self.strangers.push(new);
        }
        let worth = |old: &&mut Stranger| {
            let is_live = now.uptime < old.heard_at + STRANGER_LIVE;
            (is_live && old.packets > 1, old.heard_at)
        };
        if let Some(least) = self.strangers.iter_mut().min_by_key(worth) {
            *least = new;
        }
    }

    /// The busiest first.
    pub fn unknown_sources(&self, now: Now) -> Vec<UnknownSource> {
        let mut all = Vec::from_iter(self.strangers.iter().map(|stranger| UnknownSource {
            address: stranger.address,
            packets: stranger.packets,
            last_packet_seconds: now.uptime.saturating_sub(stranger.heard_at).as_secs(),
        }));
        all.sort_by_key(|source| (Reverse(source.packets), source.address));
        all
    }

    pub fn note(&mut self, discarded: &Discarded, radius: &config::Radius, now: Now) {
        let Discarded { source, client, cause } = *discarded;
        *self.counts.entry(cause.reason()).or_default() += 1;
        (self.total, self.last) = (self.total + 1, Some(cause.reason()));
        let client = client.map(|index| radius.clients[index].name.as_str());
        match client {
            Some(name) => {
                (self.of_clients, self.last_of_client) = (self.of_clients + 1, self.last);
                name.clone_into(&mut self.last_client);
            }
            None => self.note_stranger(source.ip(), now),
        }
        if let Some(suppressed) = self.complaints.pass(source.ip(), cause.reason(), now) {
            warn!(%source, client, suppressed, "a packet is discarded: {cause}");
        }
    }
}
