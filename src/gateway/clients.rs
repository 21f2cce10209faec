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
use crate::time::{Now, Throttle};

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

#[derive(Clone, Default)]
pub struct ClientState {
    pub counters: ClientCounters,
    /// When the records so far would have been paid for at the client's rate.
    paid_until: Duration,
}

impl ClientState {
    /// Allows a burst of one second's worth.
    pub fn is_within(&mut self, rate_limit: Option<usize>, now: Now) -> bool {
        let Some(rate) = rate_limit else { return true };
        let paid_until = self.paid_until.max(now.uptime) + Duration::from_secs(1) / rate as u32;
        let is_within = paid_until <= now.uptime + Duration::from_secs(1);
        if is_within {
            self.paid_until = paid_until;
        }
        is_within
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
