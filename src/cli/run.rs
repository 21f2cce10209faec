//! `radiam run` and `radiam check`.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use nix::sys::signal::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{Level, warn};

use super::{Outcome, start_logging, stop_signal};
use crate::config::Config;
use crate::gateway::daemon::{self, Daemon};

pub fn run(file: &Path) -> Outcome {
    let config = Config::load(file)?;
    start_logging(Level::INFO);
    config.dictionaries.warnings().for_each(|warning| warn!("{warning}"));
    let runtime = daemon::runtime(config.radius.threads)?;
    let stop = {
        let _context = runtime.enter();
        // With a handler, a limit on file size makes a write fail, and does not end the process.
        drop(signal(SignalKind::from_raw(Signal::SIGXFSZ as i32))?);
        stop_signal()?
    };
    let daemon = Daemon::open(config)?;
    if daemon.has_small_buffers() {
        warn!(
            "a burst of requests may overflow the receive buffer: raise net.core.rmem_max to 4194304"
        );
    }
    let served = runtime.block_on(runtime.spawn(daemon.serve(stop)));
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    served??;
    Ok(ExitCode::SUCCESS)
}

pub fn check(file: &Path) -> Outcome {
    let config = Config::load(file)?;
    for warning in config.dictionaries.warnings() {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    if config.spool.dir.exists() && !config.spool.dir.is_dir() {
        return Err(
            format!("{}: spool.dir: expected a folder, found a file", file.display()).into()
        );
    }
    let counted =
        |count: usize, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let (clients, peers) = (
        counted(config.radius.clients.len(), "client"),
        counted(config.diameter.peers.len(), "peer"),
    );
    writeln!(io::stdout(), "{} is valid: {clients}, {peers}", file.display())?;
    Ok(ExitCode::SUCCESS)
}
