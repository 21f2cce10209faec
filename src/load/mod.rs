//! A NAS simulator for sizing. It runs on one thread and allocates nothing for a record.

mod client;
pub mod generator;
pub mod ports;
mod report;

use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::time::Duration;

pub use client::Outbox;
pub use generator::{Generator, Record, Workload};
pub use report::{Cause, Counts, Ending, Latency, Report};

use crate::datagram::BATCH;
use crate::radius::Secret;
use crate::time::Clock;
use client::Client;
use ports::Ports;

pub const WINDOW_MAX: u32 = 65_536;
pub const PORTS_MAX: u32 = 1000;

/// Of one source port.
const IDENTIFIERS: usize = 256;

const PROGRESS_PERIOD: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Options {
    pub target: SocketAddr,
    pub secret: Secret,
    pub workload: Workload,
    /// Start no record after this long.
    pub duration: Option<Duration>,
    /// The most records that may be outstanding.
    pub window: u32,
    /// Records a second. Without it, each response makes room for the next record.
    pub rate: Option<f64>,
    /// Source ports. By default at least 16, with two identifiers for each place in the window.
    pub ports: Option<u32>,
    /// Records in a row from one port.
    pub burst: u32,
    pub timeout: Duration,
    pub retries: u32,
    /// Whether a retry has a higher Acct-Delay-Time and a new Identifier.
    pub updates_delay: bool,
    /// Whether the kernel may bundle the datagrams of one port, in both directions.
    pub offloads: bool,
}

impl Options {
    /// A closed loop without end, with Acct-Session-Ids that no other run has.
    pub fn new(target: SocketAddr, secret: Secret) -> Self {
        let seed = fastrand::u64(..) ^ Clock::start().now().wall_ms;
        Self {
            target,
            secret,
            workload: Workload {
                sessions: 10_000,
                interims: Some(3),
                records: None,
                nases: 8,
                seed,
            },
            duration: None,
            window: 1024,
            rate: None,
            ports: None,
            burst: BATCH as u32,
            timeout: Duration::from_secs(2),
            retries: 4,
            updates_delay: false,
            offloads: false,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a window of {0} needs at least {needed} ports", needed = .0 / 256 + 1)]
    TooFewPorts(u32),
    #[error("cannot open a socket to {0}: {1}")]
    Open(SocketAddr, io::Error),
    #[error("cannot wait for responses: {0}")]
    Wait(io::Error),
}

/// Is told how a run goes. `()` is the one that ignores it all.
pub trait Observer {
    /// A record is about to be sent for the first time, as `packet`.
    fn sent(&mut self, _record: &Record, _packet: &[u8]) {}

    fn answered(&mut self, _record: &Record, _latency: Duration) {}

    /// Called ten times a second. `Break` ends the run within a second.
    fn progress(&mut self, _counts: &Counts, _elapsed: Duration) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }
}

impl Observer for () {}

/// Blocks until the run is over.
pub fn run(options: &Options, observer: &mut impl Observer) -> Result<Report, Error> {
    let port_count = options.ports.unwrap_or(options.window.div_ceil(128).max(16)).min(PORTS_MAX);
    if port_count as usize * IDENTIFIERS <= options.window as usize {
        return Err(Error::TooFewPorts(options.window));
    }
    let sockets = (0..port_count)
        .map(|_| ports::open(options.target, options.offloads))
        .collect::<io::Result<Vec<_>>>()
        .map_err(|error| Error::Open(options.target, error))?;
    let mut ports = Ports::new(&sockets, options.offloads);
    let mut client = Client::new(options, sockets.len());
    let mut next_progress = PROGRESS_PERIOD;
    let clock = Clock::start();

    loop {
        let now = clock.now();
        if now.uptime >= next_progress {
            next_progress = now.uptime + PROGRESS_PERIOD;
            if observer.progress(&client.counts, now.uptime).is_break() {
                client.interrupt(now);
            }
        }
        client.poll(now, observer);
        if client.is_done() {
            let (counts, latency) = (client.counts, &client.latency_micros);
            let (rate, ending) = (client.rate(now.uptime), client.ending());
            return Ok(Report::new(counts, latency, now.uptime, rate, ending, ports.error));
        }
        ports.send(&client.outbox);

        let deadline = client.deadline().map_or(next_progress, |at| at.min(next_progress));
        let limit = deadline.saturating_sub(clock.now().uptime);
        ports.wait(limit, |port| client.awaits_response(port)).map_err(Error::Wait)?;
        ports.receive(|port, datagrams| {
            let now = clock.now();
            for datagram in datagrams {
                client.handle_response(port, datagram, now, observer);
            }
        });
    }
}
