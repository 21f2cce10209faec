//! What is counted, limited and logged about the NASes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;
use tracing::warn;

use super::intake::Discarded;
use crate::config;
use crate::config::radius::Transport;
use crate::radius::verify::Discard;
use crate::time::{Now, Pacer, Throttle, Turn};

/// The most lines of `Complaints` in one `Throttle::PERIOD`, however many sources are forged.
const COMPLAINTS_MAX: usize = 32;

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
    pacer: Pacer,
}

impl ClientState {
    pub fn new(client: &config::Client) -> Self {
        // A connection keeps to the rate by reading more slowly, and must lose no request here.
        let rate = client.rate_limit.filter(|_| client.transports.contains(&Transport::Udp));
        Self {
            counters: ClientCounters::default(),
            pacer: Pacer::new(rate, Duration::from_secs(1)),
        }
    }

    /// Goes on under a new entry of the same name.
    pub fn renew(&self, client: &config::Client) -> Self {
        Self { counters: self.counters, ..Self::new(client) }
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

pub struct Discards {
    pub counts: BTreeMap<&'static str, u64>,
    complaints: Complaints,
}

impl Discards {
    pub fn new() -> Self {
        Self {
            counts: Discard::REASONS.map(|reason| (reason, 0)).into(),
            complaints: Complaints::default(),
        }
    }

    pub fn note(&mut self, discarded: &Discarded, radius: &config::Radius, now: Now) {
        let Discarded { source, client, cause } = *discarded;
        *self.counts.entry(cause.reason()).or_default() += 1;
        if let Some(suppressed) = self.complaints.pass(source.ip(), cause.reason(), now) {
            let client = client.map(|index| radius.clients[index].name.as_str());
            warn!(%source, client, suppressed, "a packet is discarded: {cause}");
        }
    }
}
