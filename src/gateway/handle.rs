//! How other tasks reach the engine.

use tokio::sync::{mpsc, oneshot};

use super::daemon::Event;
use super::engine::Engine;
use super::status::{Clients, Status};
use crate::time::Now;

pub type Visit = Box<dyn FnOnce(&mut Engine, Now) + Send>;

/// Its methods give `None` once the gateway has stopped.
#[derive(Clone)]
pub struct Handle(pub(super) mpsc::Sender<Event>);

impl Handle {
    pub async fn status(&self) -> Option<Status> {
        self.status_with(Clients::ALL).await
    }

    pub async fn status_with(&self, clients: Clients) -> Option<Status> {
        let (asker, status) = oneshot::channel();
        self.0.send(Event::Status(clients, asker)).await.ok()?;
        status.await.ok()
    }

    /// Runs `visit` between two turns of the engine. No record moves meanwhile, so keep it short.
    pub async fn visit<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut Engine, Now) -> T + Send + 'static,
    ) -> Option<T> {
        let (asker, outcome) = oneshot::channel();
        let visit = move |engine: &mut Engine, now| _ = asker.send(visit(engine, now));
        self.0.send(Event::Visit(Box::new(visit))).await.ok()?;
        outcome.await.ok()
    }
}
