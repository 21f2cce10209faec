//! Sending a file's records to a gateway, so that doing it again bills nothing twice.

pub mod journal;
mod prepare;
mod sender;

use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use nix::errno::Errno;

pub use prepare::{Prepared, Preparer, Request};

use crate::formats::Place;
use crate::load::ports::{self, Ports};
use crate::radius::Secret;
use journal::Journal;
use sender::{PORTS, Sender};

const PROGRESS_PERIOD: Duration = Duration::from_millis(100);
/// How soon the input is looked at again when it had nothing.
const INPUT_PERIOD: Duration = Duration::from_millis(2);
const SYNC_PERIOD: Duration = Duration::from_secs(5);

pub struct Options {
    pub target: SocketAddr,
    pub secret: Secret,
    /// Records a second.
    pub rate: Option<f64>,
    pub timeout: Duration,
    pub retries: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub answered: u64,
    /// The journal has them.
    pub skipped: u64,
    pub unanswered: u64,
    /// Behind an unanswered record of their session.
    pub held_back: u64,
    pub resent: u64,
    pub bad_responses: u64,
    /// Sent without an Event-Timestamp.
    pub timeless: u64,
}

impl Counts {
    pub fn settled(&self) -> u64 {
        self.answered + self.skipped + self.unanswered + self.held_back
    }
}

pub struct Report {
    pub counts: Counts,
    /// Every record of the input is in `counts`.
    pub is_complete: bool,
    /// The last that the network reported.
    pub network_error: Option<Errno>,
}

pub trait Observer {
    /// `Break` asks for an end, once the requests in flight have had time for their answers.
    fn progress(&mut self, counts: &Counts) -> ControlFlow<()>;
    fn unanswered(&mut self, place: Place);
    /// The replay goes on, and notes no more answers.
    fn journal_failed(&mut self, error: &io::Error);
}

/// Sends the requests until their channel closes.
pub fn run(
    options: &Options,
    requests: &Receiver<Request>,
    journal: Option<&Journal>,
    observer: &mut impl Observer,
) -> io::Result<Report> {
    let sockets = (0..PORTS).map(|_| ports::open(options.target, false));
    let sockets = sockets.collect::<io::Result<Vec<_>>>()?;
    let (mut ports, mut sender) = (Ports::new(&sockets, false), Sender::new(options));
    let mut writable = journal.filter(|journal| !journal.is_read_only);
    let (began, mut progress_at, mut sync_at) = (Instant::now(), Duration::ZERO, SYNC_PERIOD);
    let mut is_all_read = false;
    loop {
        let now = began.elapsed();
        if now >= progress_at {
            progress_at = now + PROGRESS_PERIOD;
            sender.is_stopping |= observer.progress(&sender.counts).is_break();
        }
        let mut is_starved = false;
        while sender.has_room() && !is_all_read && !is_starved {
            match requests.try_recv() {
                Ok(request) => sender.push(request),
                Err(TryRecvError::Empty) => is_starved = true,
                Err(TryRecvError::Disconnected) => is_all_read = true,
            }
        }
        sender
            .poll(now, |digest| journal.map_or(Ok(false), |journal| journal.contains(digest)))
            .map_err(|error| io::Error::other(format!("cannot read the journal: {error}")))?;
        ports.send(&sender.outbox);
        sender.unanswered.iter().for_each(|&place| observer.unanswered(place));

        let is_over = sender.is_idle() && (is_all_read || sender.is_stopping);
        let mut outcome = Ok(());
        if is_over || now >= sync_at {
            sync_at = now + SYNC_PERIOD;
            outcome = writable.map_or(Ok(()), Journal::sync);
        }
        if !is_over {
            let patience = match sender.has_room() && !is_all_read {
                true if is_starved => INPUT_PERIOD,
                true => Duration::ZERO,
                false => PROGRESS_PERIOD,
            };
            let due = sender.deadline().map_or(patience, |at| at.saturating_sub(began.elapsed()));
            ports.wait(due.min(patience), |_| true)?;
            ports.receive(|port, datagrams| {
                for datagram in datagrams {
                    let digest = sender.handle_response(port, datagram, began.elapsed());
                    if let (Some(digest), Some(journal), Ok(())) = (digest, writable, &outcome) {
                        outcome = journal.insert(digest);
                    }
                }
            });
        }
        if let Err(error) = outcome {
            observer.journal_failed(&error);
            writable = None;
        }
        if is_over {
            let is_complete = is_all_read && sender.is_drained();
            return Ok(Report { counts: sender.counts, is_complete, network_error: ports.error });
        }
    }
}
