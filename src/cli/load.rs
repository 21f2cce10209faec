//! `radiam load`.

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};

use crate::config::units::parse_duration;
use crate::input;
use crate::load::generator::{NASES_MAX, SESSIONS_MAX};
use crate::load::{self, Counts, Ending, Observer, Options, PORTS_MAX, WINDOW_MAX, Workload};
use crate::radius::Secret;

const ACCOUNTING_PORT: u16 = 1813;
const RECORDS_DEFAULT: u64 = 100_000;
/// Wide enough that the rate, not the window, decides when records leave.
const WINDOW_AT_RATE_DEFAULT: u32 = 16_384;
const PROGRESS_STEPS: u64 = 1000;

/// Simulate NASes, to measure a gateway or any other RADIUS accounting server
///
/// Each session is a Start, some Interim-Updates and a Stop, of about 220 bytes each, and never
/// has two records outstanding. Every response is verified. The exit status is 1 if any record
/// stays unanswered. The records look real: keep them away from a server that bills.
#[derive(clap::Args)]
pub struct Args {
    /// The server, as HOST:PORT, or an IP address for port 1813
    #[arg(value_name = "ADDRESS")]
    target: String,
    #[command(flatten)]
    secret: SecretArgs,

    /// Records to send [default: 100000, or no limit with --duration]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    records: Option<u64>,
    /// Stop sending after this long, such as 30s
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// Sessions that are live at once [default: 10000, or as many as --records can complete]
    #[arg(long, value_name = "N", value_parser = one_to(SESSIONS_MAX))]
    sessions: Option<u32>,
    /// Interim-Updates in each session
    #[arg(long, value_name = "N", default_value_t = 3)]
    interims: u32,
    /// Keep every session open: a Start, then Interim-Updates for as long as the run lasts
    #[arg(long, conflicts_with = "interims")]
    no_stop: bool,
    /// NAS identities that the sessions are spread over
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = one_to(NASES_MAX))]
    nases: u32,
    /// Use the same Acct-Session-Ids and counters as other runs with this seed [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// The most records in flight [default: 1024, or 16384 with --rate]
    #[arg(long, value_name = "N", value_parser = one_to(WINDOW_MAX))]
    window: Option<u32>,
    /// Records a second; latency then counts from when each was due [default: as fast as answered]
    #[arg(long, value_name = "N", value_parser = rate)]
    rate: Option<f64>,
    /// UDP source ports, of 256 identifiers each [default: 16, or more for a wide window]
    #[arg(long, value_name = "N", value_parser = one_to(PORTS_MAX))]
    ports: Option<u32>,
    /// Records in a row from one port; 1 is like many NASes that each send little
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = one_to(256))]
    burst: u32,
    /// How long to wait for a response before a retry
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = duration)]
    timeout: Duration,
    /// Retries before a record counts as unanswered
    #[arg(long, value_name = "N", default_value_t = 4)]
    retries: u32,
    /// Give each retry a higher Acct-Delay-Time and a new Identifier, as many NASes do
    #[arg(long)]
    update_delay: bool,
    /// Pass packets to the kernel in bundles: far cheaper to send, and burstier than a real NAS
    #[arg(long)]
    offload: bool,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct SecretArgs {
    /// The shared secret, which other users can then see in the process list
    // It takes any text, so that no usage error ever quotes it.
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    secret: Option<OsString>,
    /// Read the shared secret from this file
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Read the shared secret from this environment variable
    #[arg(long, value_name = "NAME")]
    secret_env: Option<OsString>,
}

/// These name neither the file nor the variable: the secret may stand there by mistake.
#[derive(Debug, thiserror::Error)]
pub enum ArgumentError {
    #[error("--secret is empty")]
    EmptySecret,
    #[error("cannot read --secret-file: {0}")]
    UnreadableFile(io::Error),
    #[error("--secret-file must hold one line of text")]
    BadFile,
    #[error("the variable that --secret-env names is not set, or is empty")]
    UnsetVariable,
    #[error("the server's address is not a usable HOST:PORT: {0}")]
    Target(io::Error),
}

impl SecretArgs {
    pub fn read(&self) -> Result<Secret, ArgumentError> {
        if let Some(path) = &self.secret_file {
            let bytes = input::read_bytes(path).map_err(ArgumentError::UnreadableFile)?;
            return input::secret_line(&bytes).map(Secret::new).map_err(|_| ArgumentError::BadFile);
        }
        let (value, error) = match &self.secret_env {
            Some(name) => (std::env::var_os(name), ArgumentError::UnsetVariable),
            None => (self.secret.clone(), ArgumentError::EmptySecret),
        };
        let value = value.filter(|value| !value.is_empty()).ok_or(error)?;
        Ok(Secret::new(value.as_encoded_bytes()))
    }
}

fn one_to(max: u32) -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=i64::from(max))
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    (parse_duration(text).filter(|time| !time.is_zero()))
        .ok_or("expected a time above zero with its unit, such as 500ms or 30s")
}

pub fn rate(text: &str) -> Result<f64, &'static str> {
    (text.parse().ok().filter(|rate| (0.001..=1e9).contains(rate)))
        .ok_or("expected records a second, such as 20000 or 0.5")
}

pub fn resolve(target: &str) -> io::Result<SocketAddr> {
    match target.parse::<IpAddr>() {
        Ok(address) => Ok((address, ACCOUNTING_PORT).into()),
        Err(_) => target.to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound.into()),
    }
}

impl Args {
    fn options(&self) -> Result<Options, ArgumentError> {
        let target = resolve(&self.target).map_err(ArgumentError::Target)?;
        let default = Options::new(target, self.secret.read()?);
        let records = self.records.or(self.duration.is_none().then_some(RECORDS_DEFAULT));
        let whole_sessions = records.map_or(u64::MAX, |all| all / (u64::from(self.interims) + 2));
        let sessions = whole_sessions.clamp(1, default.workload.sessions.into()) as u32;
        let window = if self.rate.is_some() { WINDOW_AT_RATE_DEFAULT } else { default.window };
        // The default window fits itself to the ports; one that was asked for must fit.
        let window = self.ports.map_or(window, |ports| window.min(ports * 256 - 1));
        Ok(Options {
            workload: Workload {
                sessions: self.sessions.unwrap_or(sessions),
                interims: (!self.no_stop).then_some(self.interims),
                records,
                nases: self.nases,
                seed: self.seed.unwrap_or(default.workload.seed),
            },
            duration: self.duration,
            window: self.window.unwrap_or(window),
            rate: self.rate,
            ports: self.ports,
            timeout: self.timeout,
            retries: self.retries,
            updates_delay: self.update_delay,
            offloads: self.offload,
            burst: self.burst,
            ..default
        })
    }
}

struct Progress<'a> {
    options: &'a Options,
    /// Hidden unless stderr is a terminal.
    bar: ProgressBar,
    /// Ends at the first SIGINT or SIGTERM.
    signal_waiter: JoinHandle<nix::Result<Signal>>,
}

impl Observer for Progress<'_> {
    fn progress(&mut self, counts: &Counts, elapsed: Duration) -> ControlFlow<()> {
        let Counts { answered, unanswered, retransmissions, .. } = *counts;
        let records = self.options.workload.records;
        let by_count = records.map_or(0.0, |all| (answered + unanswered) as f64 / all as f64);
        let by_time = self.options.duration.map_or(0.0, |all| elapsed.div_duration_f64(all));
        let rate = answered as f64 / elapsed.as_secs_f64();
        self.bar.set_message(format!("{answered} answered, {rate:.0}/s, {retransmissions} resent"));
        self.bar.set_position((by_count.max(by_time).min(1.0) * PROGRESS_STEPS as f64) as u64);
        match self.signal_waiter.is_finished() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }
}

/// What would make a reader take the report's figures for more than they are.
fn warnings(options: &Options, counts: &Counts, ending: Ending) -> Vec<String> {
    let mut warnings = Vec::new();
    if counts.retransmissions > 0 && counts.answered > 0 {
        warnings.push(
            "requests were lost or timed out, so the rate and latency include waits for \
             --timeout; a smaller --window may fit the server's receive buffer"
                .to_owned(),
        );
    }
    if let (Some(rate), Some(duration)) = (options.rate, options.duration) {
        let due = (rate * duration.as_secs_f64()) as u64;
        let due = due.min(options.workload.records.unwrap_or(u64::MAX));
        if ending == Ending::Completed && counts.sent < due - due / 100 {
            warnings.push(format!(
                "--rate was not reached: {} of the {due} records that were due were sent, and \
                 the latency leaves out the rest; --window and --sessions cap the records in flight",
                counts.sent
            ));
        }
    }
    warnings
}

/// Must be called before the process has other threads, which would take the signals.
pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    let options = args.options()?;
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let signal_waiter = thread::Builder::new().spawn(move || signals.wait())?;
    let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {wide_msg}")?;
    let bar = ProgressBar::new(PROGRESS_STEPS).with_style(style);

    let mut progress = Progress { options: &options, bar, signal_waiter };
    let report = load::run(&options, &mut progress);
    progress.bar.finish_and_clear();
    let report = report?;

    let text = if args.json { serde_json::to_string(&report)? + "\n" } else { report.to_string() };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
        _ => {}
    }
    for warning in warnings(&options, &report.counts, report.ending) {
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }
    let Some(cause) = report.cause else { return Ok(ExitCode::SUCCESS) };
    let Counts { unanswered, sent, .. } = report.counts;
    let _ = writeln!(io::stderr(), "error: {unanswered} of {sent} records unanswered; {cause}");
    Ok(ExitCode::FAILURE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_that_was_not_reached_is_pointed_out() {
        let mut options = Options::new(([127, 0, 0, 1], 0).into(), Secret::new("secret"));
        (options.rate, options.duration) = (Some(100.0), Some(Duration::from_secs(10)));
        let sent = |sent| Counts { sent, answered: sent, ..Counts::default() };
        assert!(warnings(&options, &sent(600), Ending::Completed)[0].contains("600 of the 1000"));
        assert!(warnings(&options, &sent(995), Ending::Completed).is_empty());
        assert!(warnings(&options, &sent(600), Ending::Interrupted).is_empty());
        options.workload.records = Some(600);
        assert!(warnings(&options, &sent(600), Ending::Completed).is_empty());
    }
}
