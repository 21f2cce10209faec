//! A Diameter accounting server for trials: it answers, counts and detects duplicates.

mod connection;
pub mod print;
mod seen;
mod server;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

pub use seen::Verdict;
pub use server::{Acr, Fault, Summary};

use crate::diameter::base::Origin;
use crate::diameter::codes::result;
use server::Server;

const CONNECTIONS_MAX: usize = 128;
/// After a failed accept, which would most likely fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Options {
    pub listen: SocketAddr,
    pub origin: Origin,
    /// How long each ACA is held. Other answers leave at once.
    pub delay: Duration,
    pub result_code: u32,
    /// Stop after this many unique records.
    pub count: Option<u64>,
}

/// On a free loopback port.
impl Default for Options {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            origin: Origin { host: "sink.example.net".into(), realm: "example.net".into() },
            delay: Duration::ZERO,
            result_code: result::SUCCESS,
            count: None,
        }
    }
}

pub enum Event {
    /// The capabilities exchange succeeded with this Origin-Host, which is safe to print.
    Opened(String),
    Closed(Option<Fault>),
}

/// Is told what arrives. Any `FnMut(&Acr)` is one.
pub trait Observer: Send + 'static {
    fn acr(&mut self, acr: &Acr);

    /// Called before the answers to the ACRs so far are sent. An error stops the sink instead.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn event(&mut self, _peer: SocketAddr, _event: Event) {}
}

impl<F: FnMut(&Acr) + Send + 'static> Observer for F {
    fn acr(&mut self, acr: &Acr) {
        self(acr);
    }
}

struct Shared<O> {
    /// Locked once for each read, not for each record.
    state: Mutex<State<O>>,
    delay: Duration,
    finished: watch::Sender<bool>,
}

struct State<O> {
    server: Server,
    observer: O,
    failure: Option<io::Error>,
}

impl<O> Shared<O> {
    fn lock(&self) -> MutexGuard<'_, State<O>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<O> State<O> {
    fn is_finished(&self) -> bool {
        self.failure.is_some() || self.server.has_reached_count()
    }
}

pub struct Sink {
    listener: std::net::TcpListener,
    local_addr: SocketAddr,
    options: Options,
}

impl Sink {
    /// Needs no runtime. Peers can connect from now on, and wait for `serve`.
    pub fn bind(options: Options) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(options.listen)?;
        listener.set_nonblocking(true)?;
        Ok(Self { local_addr: listener.local_addr()?, listener, options })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Serves until `stop` completes, `count` records have been answered or the observer fails.
    pub async fn serve<O: Observer>(
        self,
        observer: O,
        stop: impl Future<Output = ()>,
    ) -> io::Result<Summary> {
        let listener = tokio::net::TcpListener::from_std(self.listener)?;
        let delay = self.options.delay;
        let state = State { server: Server::new(self.options), observer, failure: None };
        let (finished, mut has_finished) = watch::channel(state.is_finished());
        let shared = Arc::new(Shared { state: Mutex::new(state), delay, finished });
        let mut connections = JoinSet::new();

        let accept = async {
            loop {
                let Ok((stream, peer)) = listener.accept().await else {
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                while connections.try_join_next().is_some() {}
                if connections.len() < CONNECTIONS_MAX {
                    connections.spawn(connection::serve(shared.clone(), stream, peer));
                } else {
                    let event = Event::Closed(Some(Fault::TooManyConnections));
                    shared.lock().observer.event(peer, event);
                }
            }
        };
        let mut stop = pin!(stop);
        let is_stopped = tokio::select! {
            () = accept => true,
            () = &mut stop => true,
            _ = has_finished.wait_for(|is| *is) => false,
        };
        drop(listener);
        if !is_stopped {
            // The last records still get their answers, unless a peer will not take them.
            tokio::select! {
                () = async { while connections.join_next().await.is_some() {} } => {}
                () = sleep(delay + 5 * connection::CLOSE_WAIT) => {}
                () = stop => {}
            }
        }
        connections.shutdown().await;
        let mut state = shared.lock();
        state.failure.take().map_or_else(|| Ok(state.server.summary()), Err)
    }
}
