//! What the connections share: their limits, their counters, and the way back for responses.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tracing::{info, warn};

use super::Ending;
use crate::config::radius::Transport;
use crate::config::{Client, Config};
use crate::gateway::clients::Complaints;
use crate::gateway::intake::{Path, Reply};
use crate::gateway::status::ConnectionStatus;
use crate::time::{Clock, Now, Pacer};

pub struct Switchboard {
    pub(super) configs: watch::Receiver<Arc<Config>>,
    pub(super) clock: Clock,
    connections_max: usize,
    vacancies: Arc<Semaphore>,
    state: Mutex<State>,
}

struct State {
    /// A connection stops reading while responses are owed or unsent, which bounds its channel.
    outlets: HashMap<u32, mpsc::UnboundedSender<Vec<Reply>>>,
    last_number: u32,
    open_by_address: HashMap<IpAddr, usize>,
    /// By the client's name, each with its rate.
    pacers: HashMap<String, (usize, Pacer)>,
    accepted: u64,
    accept_failures: u64,
    send_failures: u64,
    closed: BTreeMap<&'static str, u64>,
    complaints: Complaints,
}

/// One connection's place, which is free again when this is dropped.
pub(super) struct Line {
    pub board: Arc<Switchboard>,
    pub path: Path,
    pub replies: mpsc::UnboundedReceiver<Vec<Reply>>,
    _vacancy: OwnedSemaphorePermit,
}

impl Drop for Line {
    fn drop(&mut self) {
        let (mut state, address) = (self.board.state(), self.path.nas.ip());
        state.outlets.remove(&self.path.socket);
        match state.open_by_address.get_mut(&address) {
            Some(open @ 2..) => *open -= 1,
            _ => _ = state.open_by_address.remove(&address),
        }
    }
}

impl Switchboard {
    pub fn new(
        configs: watch::Receiver<Arc<Config>>,
        connections_max: usize,
        clock: Clock,
    ) -> Arc<Self> {
        let state = State {
            outlets: HashMap::default(),
            last_number: 0,
            open_by_address: HashMap::default(),
            pacers: HashMap::default(),
            accepted: 0,
            accept_failures: 0,
            send_failures: 0,
            closed: Ending::REASONS.map(|reason| (reason, 0)).into(),
            complaints: Complaints::default(),
        };
        let vacancies = Arc::new(Semaphore::new(connections_max));
        Arc::new(Self { configs, clock, connections_max, vacancies, state: Mutex::new(state) })
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.configs.borrow().clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn admit(
        self: &Arc<Self>,
        nas: SocketAddr,
        transport: Transport,
    ) -> Result<Line, Ending> {
        let radius = &self.config().radius;
        if radius.clients_at(transport, nas.ip()).is_empty() {
            return Err(Ending::UnknownClient(transport));
        }
        let mut state = self.state();
        let open = state.open_by_address.get(&nas.ip()).copied().unwrap_or(0);
        if open >= radius.connections.max_per_address {
            return Err(Ending::TooManyFromAddress);
        }
        let vacancy = (self.vacancies.clone().try_acquire_owned())
            .map_err(|_| Ending::TooMany(self.connections_max))?;
        // A number comes round after 2^31 connections, and no response waits nearly that long.
        let number = loop {
            state.last_number = state.last_number.wrapping_add(1) | Path::FIRST_CONNECTION;
            if !state.outlets.contains_key(&state.last_number) {
                break state.last_number;
            }
        };
        let (outlet, replies) = mpsc::unbounded_channel();
        state.outlets.insert(number, outlet);
        state.open_by_address.insert(nas.ip(), open + 1);
        state.accepted += 1;
        let path = Path { socket: number, nas, local: None };
        Ok(Line { board: self.clone(), path, replies, _vacancy: vacancy })
    }

    /// Books the uptime at which the client's `rate_limit` allows one more request.
    pub(super) fn reserve_slot(&self, client: &Client, now: Now) -> Duration {
        let Some(rate) = client.rate_limit else { return now.uptime };
        let mut state = self.state();
        if let Some((_, pacer)) = state.pacers.get_mut(&client.name).filter(|known| known.0 == rate)
        {
            return pacer.reserve(now);
        }
        let mut pacer = Pacer::new(Some(rate), Duration::from_secs(1));
        let slot = pacer.reserve(now);
        state.pacers.insert(client.name.clone(), (rate, pacer));
        slot
    }

    pub(super) fn note_accept_failure(&self) {
        self.state().accept_failures += 1;
    }

    pub(super) fn note_ending(&self, source: SocketAddr, client: Option<&str>, ending: &Ending) {
        let Some(reason) = ending.reason() else { return };
        let mut state = self.state();
        *state.closed.entry(reason).or_default() += 1;
        if matches!(ending, Ending::ByClient) {
            return;
        }
        let Some(suppressed) = state.complaints.pass(source.ip(), reason, self.clock.now()) else {
            return;
        };
        drop(state);

        if matches!(ending, Ending::Idle) {
            info!(%source, client, suppressed, "a connection is closed: {ending}");
        } else {
            warn!(%source, client, suppressed, "a connection is closed: {ending}");
        }
    }

    /// Passes responses to their connection, if it is still there.
    pub fn send(&self, number: u32, batch: Vec<Reply>) {
        let (mut state, count) = (self.state(), batch.len() as u64);
        if state.outlets.get(&number).is_none_or(|outlet| outlet.send(batch).is_err()) {
            state.send_failures += count;
        }
    }

    pub fn send_failures(&self) -> u64 {
        self.state().send_failures
    }

    pub fn status(&self) -> ConnectionStatus {
        let state = self.state();
        ConnectionStatus {
            open: state.outlets.len(),
            max: self.connections_max,
            accepted: state.accepted,
            accept_failures: state.accept_failures,
            closed: state.closed.clone(),
        }
    }

    /// Has every connection send the responses that it was given, and waits until all are closed.
    pub async fn close(&self) {
        self.state().outlets.clear();
        let _ = self.vacancies.acquire_many(self.connections_max as u32).await;
    }
}
