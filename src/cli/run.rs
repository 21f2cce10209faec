//! `radiam run`.

use std::path::Path;
use std::process::ExitCode;

use nix::sys::signal::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tracing::warn;

use super::{Outcome, stop_signal};
use crate::config::Config;
use crate::gateway::daemon::{self, Daemon};

pub fn run(file: &Path) -> Outcome {
    let config = Config::load(file)?;
    crate::log::start(config.log)?;
    config.dictionaries.warnings().for_each(|warning| warn!("{warning}"));
    let runtime = daemon::runtime(config.radius.threads)?;
    let (stop, hangups) = {
        let _context = runtime.enter();
        // With a handler, a limit on file size makes a write fail, and does not end the process.
        drop(signal(SignalKind::from_raw(Signal::SIGXFSZ as i32))?);
        (stop_signal()?, signal(SignalKind::hangup())?)
    };
    let daemon = Daemon::open(config)?;
    if daemon.has_small_buffers() {
        warn!(
            "a burst of requests may overflow the receive buffer: raise net.core.rmem_max to 4194304"
        );
    }
    let served = runtime.block_on(runtime.spawn(daemon.serve(stop, Some(hangups))));
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    served??;
    Ok(ExitCode::SUCCESS)
}
