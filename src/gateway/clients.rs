//! What is counted, limited and logged about the NASes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;
use tracing::warn;

use super::intake::Discarded;
use crate::config;
use crate::radius::verify::Discard;
use crate::time::{Now, Pacer, Throttle, Turn};

/// The most lines about discards in one `Throttle::PERIOD`, however many sources are forged.
const COMPLAINTS_MAX: usize = 32;

/// Since the process started.
#[derive(Clone, Copy, Default, Serialize)]
pub struct ClientCounters {
    /// Authentic Accounting-Requests.
    pub requests: u64,
    pub duplicates: u64,
    pub discarded: u64,
}

pub struct ClientState {
    pub counters: ClientCounters,
    pacer: Pacer,
}

impl ClientState {
    pub fn new(client: &config::Client) -> Self {
        Self {
            counters: ClientCounters::default(),
            pacer: Pacer::new(client.rate_limit, Duration::from_secs(1)),
        }
    }

    pub fn is_within_rate(&mut self, now: Now) -> bool {
        self.pacer.admit(&mut Turn::new(now))
    }
}

pub struct Discards {
    pub counts: BTreeMap<&'static str, u64>,
    complaints: HashMap<(IpAddr, &'static str), Throttle>,
    prune_at: Duration,
}

impl Discards {
    pub fn new() -> Self {
        Self {
            counts: Discard::REASONS.map(|reason| (reason, 0)).into(),
            complaints: HashMap::default(),
            prune_at: Duration::ZERO,
        }
    }

    pub fn note(&mut self, discarded: &Discarded, radius: &config::Radius, now: Now) {
        let Discarded { source, client, cause } = *discarded;
        *self.counts.entry(cause.reason()).or_default() += 1;
        let key = (source.ip(), cause.reason());
        if self.complaints.len() >= COMPLAINTS_MAX && now.uptime >= self.prune_at {
            self.complaints.retain(|_, throttle| throttle.is_holding(now));
            self.prune_at = now.uptime + Duration::from_secs(1);
        }
        if (self.complaints.len() < COMPLAINTS_MAX || self.complaints.contains_key(&key))
            && let Some(suppressed) = self.complaints.entry(key).or_default().pass(now)
        {
            let client = client.map(|index| radius.clients[index].name.as_str());
            warn!(%source, client, suppressed, "a packet is discarded: {cause}");
        }
    }
}
