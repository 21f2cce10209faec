//! What `radiam status --json` prints. The keys are a public interface.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::Serialize;

use super::clients::ClientCounters;
use crate::{delivery, session, spool};

#[derive(Serialize)]
pub struct Status {
    pub version: &'static str,
    pub running: bool,
    pub uptime_seconds: u64,
    /// The default destination's.
    pub ledger: delivery::Ledger,
    pub destinations: Vec<delivery::Status>,
    pub spool: SpoolStatus,
    pub radius: RadiusStatus,
    pub clients: Vec<ClientStatus>,
    pub sessions: SessionStatus,
    pub reload: ReloadStatus,
}

#[derive(Clone, Default, Serialize)]
pub struct ReloadStatus {
    pub successes: u64,
    pub failures: u64,
    /// Why the file on the disk is not the one in force.
    pub last_error: Option<String>,
}

#[derive(Serialize)]
pub struct SpoolStatus {
    pub health: spool::Health,
    #[serde(flatten)]
    pub sizes: spool::Sizes,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct RadiusCounters {
    pub responses: u64,
    pub status_server: u64,
    /// Left unanswered because the spool was full or failing.
    pub not_stored: u64,
    /// Lost by `spool.when_full: discard`.
    pub answered_not_stored: u64,
}

#[derive(Serialize)]
pub struct RadiusStatus {
    pub listen: Vec<SocketAddr>,
    pub requests: u64,
    pub duplicates: u64,
    #[serde(flatten)]
    pub counters: RadiusCounters,
    pub discarded: BTreeMap<&'static str, u64>,
    /// Datagrams that found a socket's buffer full.
    pub kernel_drops: u64,
    pub send_failures: u64,
    #[serde(flatten)]
    pub streams: StreamStatus,
}

/// RADIUS over TCP and TLS. The daemon fills it in.
#[derive(Default, Serialize)]
pub struct StreamStatus {
    pub listen_tcp: Vec<SocketAddr>,
    pub listen_tls: Vec<SocketAddr>,
    pub connections: ConnectionStatus,
}

#[derive(Default, Serialize)]
pub struct ConnectionStatus {
    pub open: usize,
    /// `radius.connections.max`, or as many as the limit on open files has room for.
    pub max: usize,
    pub accepted: u64,
    pub accept_failures: u64,
    /// By reason, with those that were refused.
    pub closed: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
pub struct ClientStatus {
    pub name: String,
    #[serde(flatten)]
    pub counters: ClientCounters,
}

#[derive(Serialize)]
pub struct SessionStatus {
    pub remembered: usize,
    #[serde(flatten)]
    pub counters: session::Counters,
}
