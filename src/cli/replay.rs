//! `radiam replay`.

use std::error::Error;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use jiff::tz::TimeZone;
use nix::sys::signal::{SigSet, Signal};

use super::Outcome;
use super::files::{self, Input, InputArgs, Summary};
use super::load::{self, SecretArgs};
use crate::admin;
use crate::config::radius::Transport;
use crate::config::{Client, Config};
use crate::formats::{Entry, Fault, Notes, Place, Reader, Tally};
use crate::replay::journal::{Journal, OpenError};
use crate::replay::{self, Counts, Observer, Options, Prepared, Preparer, Report, Request};

/// Requests that are read and wait to be taken up.
const QUEUE_MAX: usize = 1024;
const NO_JOURNAL: &str = "a second run would rely on the gateway alone to know what it has had";

/// Send a file of records to a running gateway, with their original event times
///
/// A journal notes each answer, so the same command can be run again after an interruption. The
/// exit status is 1 unless every record has been answered, in this run or an earlier one.
#[derive(clap::Args)]
#[command(mut_group("SecretArgs", |group| group.required(false)))]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// The gateway's configuration, for its address, the secret and dictionaries [default:
    /// radiam.yaml, unless --to and a secret are given]
    #[arg(short = 'c', long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gateway, as HOST:PORT, or an IP address for port 1813
    #[arg(long, value_name = "ADDRESS")]
    to: Option<String>,
    #[command(flatten)]
    secret: Option<SecretArgs>,
    /// The most records a second [default: as fast as answered]
    #[arg(long, value_name = "N", value_parser = load::rate)]
    rate: Option<f64>,
    /// How long to wait for a response before a retry
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = load::duration)]
    timeout: Duration,
    /// Retries before a record counts as unanswered
    #[arg(long, value_name = "N", default_value_t = 4)]
    retries: u32,
    /// The folder of the journals [default: $XDG_STATE_HOME/radiam, or ~/.local/state/radiam]
    #[arg(long, value_name = "DIR")]
    journal: Option<PathBuf>,
    /// Neither read nor write a journal: send every record, even if it was answered before
    #[arg(long, conflicts_with = "journal")]
    no_journal: bool,
}

fn warn(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "warning: {text}");
}

fn listening_address(config: &Config) -> Result<SocketAddr, &'static str> {
    let mut address = *config.radius.listen.first().ok_or("the gateway does not listen on UDP")?;
    if address.port() == 0 {
        let status = admin::control::ask_status(&config.spool.dir).ok().flatten();
        let bound = status.and_then(|status| status["radius"]["listen"][0].as_str()?.parse().ok());
        address =
            bound.ok_or("radius.listen has port 0, and no running gateway says which it is")?;
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    Ok(address)
}

/// The client that the gateway will take this process for.
fn own_client(config: &Config, target: SocketAddr) -> Result<&Client, Box<dyn Error>> {
    let local = crate::load::ports::open(target, false)?.local_addr()?.as_socket();
    let address = local.ok_or("the socket has no address")?.ip();
    let index = config.radius.clients_at(Transport::Udp, address).first().ok_or_else(|| {
        format!("the replay comes from {address}, which no UDP entry of radius.clients covers")
    })?;
    Ok(&config.radius.clients[*index])
}

impl Args {
    fn config(&self) -> Result<Option<Config>, Box<dyn Error>> {
        let default = Path::new("radiam.yaml");
        let path = match &self.config {
            Some(path) => path,
            None if self.to.is_some() && self.secret.is_some() => return Ok(None),
            None if default.exists() => default,
            None => return Err("name the gateway with -c FILE, or with --to and a secret".into()),
        };
        Ok(Some(Config::load_without_secrets(path)?))
    }

    /// With the name of the client that the replay is, if the configuration tells.
    fn options(
        &self,
        config: Option<&Config>,
    ) -> Result<(Options, Option<String>), Box<dyn Error>> {
        let target = match &self.to {
            Some(text) => load::resolve(text)
                .map_err(|error| format!("--to is not a usable HOST:PORT: {error}"))?,
            None => listening_address(config.ok_or("--to is needed")?)?,
        };
        let client = config.map(|config| own_client(config, target)).transpose();
        // Address translation may make it another client, whose secret was then given.
        let client = client.or_else(|error| self.secret.as_ref().map(|_| None).ok_or(error))?;
        let secret = match (&self.secret, client) {
            (Some(given), _) => given.read()?,
            (None, Some(client)) if !client.credentials.secret.is("") => {
                client.credentials.secret.clone()
            }
            (None, _) => {
                let name = client.map_or("", |client| &client.name);
                let hint = "`radiam check` says why, and --secret-file gives it another way";
                return Err(format!("cannot read the secret of client `{name}`: {hint}").into());
            }
        };
        if let Some(client) = client.filter(|client| client.policy.skew_max.is_some()) {
            let name = &client.name;
            warn(format!("max_clock_skew of client `{name}` will replace event times beyond it"));
        }
        let Self { rate, timeout, retries, .. } = *self;
        Ok((Options { target, secret, rate, timeout, retries }, client.map(|own| own.name.clone())))
    }

    fn open_journal(&self, target: SocketAddr) -> Result<Option<(Journal, PathBuf)>, String> {
        if self.no_journal {
            return Ok(None);
        }
        let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
        let state = (state.filter(|path| path.is_absolute()))
            .or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        let Some(folder) = self.journal.clone().or(state.map(|state| state.join("radiam"))) else {
            warn(format!("there is no home folder for a journal, and no --journal; {NO_JOURNAL}"));
            return Ok(None);
        };
        let path = Journal::path(&folder, target);
        let name = path.display();
        match Journal::open(&path) {
            Ok(journal) => {
                if journal.is_read_only {
                    warn(format!("the journal {name} can only be read; {NO_JOURNAL}"));
                }
                Ok(Some((journal, path)))
            }
            // One that has entries may be all that keeps a record from being billed again.
            Err(OpenError::Io(error)) if !path.metadata().is_ok_and(|own| own.len() > 0) => {
                warn(format!("cannot write the journal {name}: {error}; {NO_JOURNAL}"));
                Ok(None)
            }
            Err(error) => Err(format!("cannot use the journal {name}: {error}")),
        }
    }
}

/// What both threads show their progress on.
#[derive(Clone)]
struct Screen {
    file: String,
    /// Hidden unless stderr is a terminal.
    bar: ProgressBar,
}

impl Screen {
    fn complain(&self, severity: &str, fault: &Fault) {
        let text = files::describe(&self.file, fault);
        self.bar.suspend(|| _ = writeln!(io::stderr(), "{severity}: {text}"));
    }
}

struct CountedRead<'a> {
    stream: Box<dyn io::Read + Send>,
    bytes: &'a AtomicU64,
}

impl io::Read for CountedRead<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        // Reading far ahead would spoil the estimate of how many records there are.
        let length = out.len().min(64 << 10);
        let count = self.stream.read(&mut out[..length])?;
        self.bytes.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}

#[derive(Default)]
struct Reading {
    notes: Notes,
    duplicates: u64,
    too_long: u64,
    /// Records whose source is another client than the replay is.
    other_clients: Tally,
}

struct Feeder {
    config: Option<Arc<Config>>,
    own_client: Option<String>,
    time_zone: Option<TimeZone>,
    screen: Screen,
    requests: mpsc::SyncSender<Request>,
}

impl Feeder {
    fn run(self, input: Input) -> Result<Reading, Fault> {
        let (config, screen) = (self.config.as_deref(), &self.screen);
        let mut preparer = Preparer::new(config.map(|own| own.sessions).unwrap_or_default());
        let (mut reading, mut count, bytes_read) = (Reading::default(), 0, AtomicU64::new(0));
        let mut each = |item: Result<Entry, Fault>| {
            let Ok(entry) = item.inspect_err(|fault| screen.complain("error", fault)) else {
                return ControlFlow::Continue(());
            };
            let client = config.and_then(|config| files::client_of(config, &entry));
            let name = client.map_or("", |client| &client.name);
            let key = client.map(|client| client.policy.key).unwrap_or_default();
            match preparer.prepare(&entry, files::source_of(&entry), name, key) {
                Prepared::Duplicate => reading.duplicates += 1,
                Prepared::TooLong => {
                    reading.too_long += 1;
                    let cause = "the packet has no room for the record's time and NAS address";
                    screen.complain("error", &entry.place.fault(cause));
                }
                Prepared::Request(request) => {
                    if request.is_ambiguous {
                        let cause = "a session from another source has the same NAS and \
                            Acct-Session-Id, and the gateway may take the two for one";
                        screen.complain("warning", &entry.place.fault(cause));
                    }
                    if client.is_some() && self.own_client.as_ref().is_some_and(|own| own != name) {
                        reading.other_clients.add(name);
                    }
                    count += 1;
                    if let Some(bytes) = input.bytes {
                        let share = bytes_read.load(Relaxed) as f64 / bytes as f64;
                        screen.bar.set_length((count as f64 / share.min(1.0)) as u64);
                    }
                    if self.requests.send(request).is_err() {
                        return ControlFlow::Break(());
                    }
                }
            }
            ControlFlow::Continue(())
        };
        let stream = CountedRead { stream: input.stream, bytes: &bytes_read };
        let notes =
            Reader::new(&files::names(config, None), self.time_zone, &mut each).read(stream)?;
        Ok(Reading { notes, ..reading })
    }
}

struct Progress {
    screen: Screen,
    /// Ends at the first SIGINT or SIGTERM.
    signal_waiter: JoinHandle<nix::Result<Signal>>,
}

impl Observer for Progress {
    fn progress(&mut self, counts: &Counts) -> ControlFlow<()> {
        let Counts { answered, skipped, resent, .. } = *counts;
        let bar = &self.screen.bar;
        bar.set_message(format!("{answered} answered, {skipped} skipped, {resent} resent"));
        bar.set_position(counts.settled());
        match self.signal_waiter.is_finished() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    fn unanswered(&mut self, place: Place) {
        self.screen.complain("error", &place.fault("the record is unanswered"));
    }

    fn journal_failed(&mut self, error: &io::Error) {
        self.screen
            .bar
            .suspend(|| warn(format!("cannot write the journal: {error}; {NO_JOURNAL}")));
    }
}

/// Why not every record was answered, if that is so.
fn shortfall(report: &Report, target: SocketAddr, is_interrupted: bool) -> Option<String> {
    let Counts { answered, unanswered, bad_responses, .. } = report.counts;
    let cause = match report.network_error {
        _ if report.is_complete && unanswered == 0 => return None,
        _ if is_interrupted => "interrupted".into(),
        Some(error) => format!("records are unanswered by {target}: {}", error.desc()),
        None if answered == 0 && bad_responses > 0 => {
            format!("the responses of {target} do not verify: check the secret")
        }
        None if answered == 0 => {
            format!("{target} does not answer: check the secret, and that this host is a client")
        }
        None => format!("records are unanswered by {target}: see its log"),
    };
    Some(format!("{cause}; run the same command again for the rest"))
}

/// Must be called before the process has other threads, which would take the signals.
pub fn run(args: Args) -> Outcome {
    let config = args.config()?.map(Arc::new);
    let (options, own_client) = args.options(config.as_deref())?;
    let input = args.input.open()?;
    let (journal, journal_path) = args.open_journal(options.target)?.unzip();

    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let signal_waiter = thread::Builder::new().spawn(move || signals.wait())?;
    let template = match input.bytes {
        Some(_) => "{bar:24} {percent:>3}% {wide_msg}",
        None => "{spinner} {wide_msg}",
    };
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(template)?);
    let screen = Screen { file: args.input.name(), bar };
    let (requests, queue) = mpsc::sync_channel(QUEUE_MAX);
    let feeder = Feeder {
        config: config.clone(),
        own_client,
        time_zone: args.input.time_zone,
        screen: screen.clone(),
        requests,
    };
    let may_block = input.bytes.is_none();
    let feeder = thread::Builder::new().spawn(move || feeder.run(input))?;

    let mut progress = Progress { screen, signal_waiter };
    let report = replay::run(&options, &queue, journal.as_ref(), &mut progress);
    progress.screen.bar.finish_and_clear();
    let report = report?;
    drop(queue);
    // A pipe may never give the reader its next record.
    let reading = match report.is_complete || !may_block || feeder.is_finished() {
        true => Some(feeder.join().map_err(|_| "the file's reader has failed")?),
        false => None,
    };
    let reading =
        reading.transpose().map_err(|fault| files::describe(&progress.screen.file, &fault))?;

    let counts = report.counts;
    let mut summary = reading.as_ref().map(|own| Summary::begin(&own.notes)).unwrap_or_default();
    let reading = reading.unwrap_or_default();
    summary.line_if_any("duplicates in the file, not sent", reading.duplicates);
    summary.line("answered", counts.answered);
    summary.line("skipped, as answered before", counts.skipped);
    summary.line("unanswered", counts.unanswered);
    summary.line_if_any("held back behind those", counts.held_back);
    summary.line_if_any("resent", counts.resent);
    summary.line_if_any("without a time in the file, so dated by the gateway", counts.timeless);
    summary.list_if_any("of other clients, whose options do not apply", &reading.other_clients);
    if let Some(path) = journal_path {
        let hint = if counts.skipped > 0 { "; --no-journal would skip nothing" } else { "" };
        summary.line("journal", format!("{}{hint}", path.display()));
    }
    summary.finish(&reading.notes, &files::names(config.as_deref(), None));
    match shortfall(&report, options.target, progress.signal_waiter.is_finished()) {
        Some(cause) => Err(cause.into()),
        None if reading.notes.unreadable + reading.too_long > 0 => Ok(ExitCode::FAILURE),
        None => Ok(ExitCode::SUCCESS),
    }
}
