//! What one seed's gateway, NASes and faults are like.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use radiam::config::Config;

pub const SECRET: &str = "simulated";

/// A deliberate fault that the checks must catch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    IgnoreSyncs,
    ReuseNumbers,
    ClearTFlags,
}

#[derive(Debug)]
pub struct Scenario {
    pub reply: &'static str,
    pub peers: usize,
    peer_options: &'static str,
    window: usize,
    pub spool_bytes_max: u64,
    pub sessions: usize,
    /// How long faults go on.
    pub storm: Duration,
    /// Sessions fall silent for long enough to get made-up Stops.
    pub has_expiry: bool,
    /// The table of sessions is too small, so that a retry may not be recognised.
    pub has_eviction: bool,
    /// Bytes rot on the disk, so that records may be lost.
    pub has_rot: bool,
    pub has_clock_steps: bool,
    /// A few records are put off by the servers until the storm ends.
    pub has_stuck_records: bool,
    pub has_poison: bool,
    pub datagram_loss: f64,
    pub sabotage: Option<Sabotage>,
}

impl Scenario {
    pub fn new(rng: &mut Rng, sabotage: Option<Sabotage>) -> Self {
        Self {
            reply: ["auto", "auto", "stored", "delivered"][rng.usize(..4)],
            peers: rng.usize(1..=3),
            peer_options: ["", "", "weight: 1", "rate_limit: 200", "weight: 2, rate_limit: 100"]
                [rng.usize(..5)],
            window: [4, 64, 2048][rng.usize(..3)],
            // Far below what the configuration allows, so that segments roll and the spool fills.
            spool_bytes_max: [1 << 20, 2 << 20, 4 << 20][rng.usize(..3)],
            sessions: rng.usize(20..400),
            storm: Duration::from_secs(rng.u64(20..90)),
            has_expiry: rng.u8(..6) == 0,
            has_eviction: rng.u8(..10) == 0,
            has_rot: rng.u8(..6) == 0,
            has_clock_steps: rng.u8(..3) == 0,
            has_stuck_records: rng.bool(),
            has_poison: rng.u8(..4) == 0,
            datagram_loss: [0.0, 0.02, 0.2][rng.usize(..3)],
            sabotage,
        }
    }

    pub fn config(&self) -> Config {
        let peer =
            |name| format!("{{name: {name}, address: {name}.example.net, {}}}", self.peer_options);
        let peers = ["a", "b", "c"].map(peer)[..self.peers].join(", ");
        let text = format!(
            "radius:
  reply: {reply}
  clients: [{{name: nas, address: 192.0.2.0/24, secret: {SECRET}, make_up_stop: {has_expiry}}}]
diameter:
  origin_host: gw.example.net
  origin_realm: example.net
  peers: [{peers}]
  watchdog: 6s
  answer_timeout: 2s
  reconnect: 3s
  window: {window}
spool: {{dir: unused}}
sessions: {{idle_timeout: {idle_timeout}, max: {sessions_max}}}
",
            reply = self.reply,
            has_expiry = self.has_expiry,
            window = self.window,
            idle_timeout = if self.has_expiry { "8s" } else { "7d" },
            sessions_max = if self.has_eviction { 16 } else { 100_000 },
        );
        let mut config = Config::parse(Path::new("simulated.yaml"), &text).unwrap();
        config.spool.bytes_max = self.spool_bytes_max;
        config
    }
}
