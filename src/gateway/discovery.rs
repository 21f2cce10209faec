//! Finding Diameter peers in DNS (RFC 6733 §5.2).

use std::sync::Arc;

use tokio::sync::mpsc;

use super::daemon::Event;
use crate::config::endpoint::Discovery;

/// Reports what `diameter.peers[entry]` stands for, and again whenever that may have changed.
pub async fn watch(
    entry: usize,
    discovery: Arc<Discovery>,
    _applications: Vec<u32>,
    events: mpsc::Sender<Event>,
) {
    let found = Err(format!("cannot look up {}", discovery.realm));
    let _ = events.send(Event::Discovered { entry, found }).await;
}
