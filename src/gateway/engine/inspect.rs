//! What `radiam trace` and `radiam session` ask of the engine.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Engine;
use crate::config::Config;
use crate::gateway::intake::Intake;
use crate::session::{Cursor, Facts, Kind, Subject, Summary};
use crate::spool::names::Owner;
use crate::text::printable;
use crate::time::Now;
use crate::trace::{Arrival, TRACES_MAX, Trace};

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("{TRACES_MAX} traces are running, which is the most")]
    TooMany,
    #[error("the gateway has no client `{0}`")]
    NoClient(String),
}

impl Engine {
    /// Holds the dictionaries that are in force.
    pub fn config_in_force(&self) -> Arc<Config> {
        self.config.clone()
    }

    /// One step of a search. Returns the cursor unless it was the last.
    pub fn search_sessions(
        &self,
        subject: &Subject,
        mut cursor: Cursor,
        now: Now,
    ) -> (Vec<Summary>, Option<Cursor>) {
        let mut found = Vec::new();
        let has_more = self.sessions.search(subject, &mut cursor, self.spool.time(now), &mut found);
        (found, has_more.then_some(cursor))
    }

    pub fn begin_trace(&mut self, trace: Arc<Trace>) -> Result<(), TraceError> {
        if let Subject::Client(name) = trace.subject()
            && self.config.radius.clients.iter().all(|client| client.name != *name)
        {
            return Err(TraceError::NoClient(printable(name.as_bytes())));
        }
        if self.tap.traces.len() >= TRACES_MAX {
            return Err(TraceError::TooMany);
        }
        self.tap.traces.push(trace);
        self.share_tap();
        Ok(())
    }

    pub fn end_trace(&mut self, trace: &Arc<Trace>) {
        self.tap.traces.retain(|own| !Arc::ptr_eq(own, trace));
        self.share_tap();
    }

    fn share_tap(&mut self) {
        self.destination.tap = self.tap.of_destination(Owner::Main.name());
        self.copiers.iter_mut().for_each(|copier| copier.set_tap(&self.tap));
    }

    /// Handles the requests as ever, and tells from the counters what became of each. That keeps
    /// all tracing out of the usual path.
    #[cold]
    pub(super) fn handle_traced(&mut self, mut intake: Intake, now: Now) {
        for discarded in &intake.discarded {
            let client = discarded.client.map(|index| &*self.config.radius.clients[index].name);
            self.tap.discarded(client, discarded.source, discarded.cause, now);
        }
        for (request, packet) in intake.drain() {
            let (index, nas) = (request.client, request.reply.path.nas);
            let key = request.accounting.as_ref().map(|(_, digest)| digest.key);
            let marks = |engine: &Self| {
                let counters = &engine.clients[index].counters;
                (engine.spool.log.next_seq(), counters.duplicates, counters.discarded)
            };
            let before = marks(self);
            self.handle_request(request, packet, now);
            let after = marks(self);
            let (outcome, has_session) = match key {
                None => ("status_server", false),
                Some(_) if after.0 > before.0 => ("new", true),
                Some(_) if after.1 > before.1 => ("duplicate", true),
                Some(_) if after.2 > before.2 => ("rate_limited", false),
                Some(_) => ("not_stored", false),
            };
            let session = key.and_then(|key| self.sessions.acquaintance(key));
            // A Start that is not stored may be of the next session under this key.
            let is_start = || Facts::read(packet).kind == Kind::Start;
            let arrival = Arrival {
                packet,
                client: &self.config.radius.clients[index].name,
                source: SocketAddr::new(nas.ip().to_canonical(), nas.port()),
                session: session.filter(|_| has_session || !is_start()),
                outcome,
            };
            self.tap.request(arrival, now);
        }
    }
}
