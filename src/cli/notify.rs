//! What a service manager is told, if `NOTIFY_SOCKET` names one.

use sd_notify::NotifyState;
use tracing::warn;

/// Wraps the future that stops the daemon. The daemon first polls it with the spool recovered and
/// every socket open, which is when it is ready.
pub async fn around(stop: impl Future<Output = ()>) {
    tell(NotifyState::Ready);
    stop.await;
    tell(NotifyState::Stopping);
}

fn tell(state: NotifyState) {
    if let Err(cause) = sd_notify::notify(&[state]) {
        warn!("cannot reach the service manager at NOTIFY_SOCKET: {cause}");
    }
}
