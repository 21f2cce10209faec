//! `radiam demo`: the real gateway between the simulated NASes and the sink.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;
use std::time::Duration;

use super::{Outcome, stop_signal};
use crate::config::Config;
use crate::diameter::Message;
use crate::gateway::daemon::{self, Daemon, StartError};
use crate::load;
use crate::log;
use crate::radius::{Packet, Secret, attr, status};
use crate::sink::{self, Acr, Sink};
use crate::text::printable;

/// Published here and printed: the demo listens on loopback alone.
const SECRET: &str = "testing123";
const RADIUS_PORT: u16 = 1813;

/// A closed standard output does not end the demo.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub fn run() -> Outcome {
    log::start(log::Settings { level: log::Level::Warn, ..Default::default() })?;
    let runtime = daemon::runtime(1)?;
    let _context = runtime.enter();
    let stop = stop_signal()?;
    let folder = tempfile::Builder::new().prefix("radiam-demo-").tempdir()?;
    let sink = Sink::bind(sink::Options::default())?;
    let configure = |port| {
        let text = format!(
            "radius:\n  listen: [\"127.0.0.1:{port}\"]\n  clients: [{{name: lab, address: 127.0.0.0/8, secret: {SECRET}}}]\n\
             diameter:\n  origin_host: gw.example.net\n  origin_realm: example.net\n  peers: [{{name: sink, address: \"{}\"}}]\n\
             spool: {{dir: spool}}\n",
            sink.local_addr()
        );
        Config::parse(&folder.path().join("radiam.yaml"), &text)
    };
    let daemon = match Daemon::open(configure(RADIUS_PORT)?) {
        Err(StartError::Listen(..)) => Daemon::open(configure(0)?)?,
        opened => opened?,
    };
    let address =
        daemon.addresses().first().copied().unwrap_or((Ipv4Addr::LOCALHOST, RADIUS_PORT).into());
    say(&format!(
        "NASes --RADIUS--> radiam on {address} --Diameter--> a server on {}\n",
        sink.local_addr()
    ));

    runtime.spawn(sink.serve(show_acr, std::future::pending()));
    std::thread::spawn(move || play_nases(address));
    runtime.block_on(daemon.serve(stop, None))?;
    Ok(ExitCode::SUCCESS)
}

fn show_acr(acr: &Acr) {
    say(&format!("  ACR out      {}{}", acr.line(), usage(&acr.message)));
}

fn usage(acr: &Message) -> String {
    const ACCOUNTING_INPUT_OCTETS: u32 = 363;
    const ACCOUNTING_OUTPUT_OCTETS: u32 = 364;
    let octets = |code| Some(u64::from_be_bytes(acr.find(code)?.data.try_into().ok()?));
    let both = octets(ACCOUNTING_INPUT_OCTETS).zip(octets(ACCOUNTING_OUTPUT_OCTETS));
    both.map_or(String::new(), |(input, output)| format!(", {input} octets in, {output} out"))
}

struct Narrator;

impl load::Observer for Narrator {
    fn sent(&mut self, record: &load::Record, packet: &[u8]) {
        let kind = match record.status {
            status::START => "Start",
            status::STOP => "Stop",
            _ => "Interim-Update",
        };
        let user = Packet::parse(packet)
            .ok()
            .and_then(|packet| packet.attributes().first(attr::USER_NAME));
        say(&format!("RADIUS in      {kind} of {}", printable(user.unwrap_or_default())));
    }

    fn answered(&mut self, _: &load::Record, latency: Duration) {
        say(&format!(
            "  answered     synced to disk and delivered in {:.1} ms",
            latency.as_secs_f64() * 1000.0
        ));
    }
}

fn play_nases(address: SocketAddr) {
    let mut options = load::Options::new(address, Secret::new(SECRET));
    options.workload = load::Workload {
        sessions: 2,
        interims: Some(1),
        records: Some(6),
        nases: 2,
        ..options.workload
    };
    (options.window, options.ports, options.rate) = (1, Some(1), Some(8.0));
    if let Err(error) = load::run(&options, &mut Narrator) {
        say(&format!("the simulated NASes failed: {error}"));
    }
    say(&format!(
        "\nThe gateway stays up until Ctrl-C. Send it a record of your own:\n\n  \
         echo 'Acct-Status-Type=Start,Acct-Session-Id=try-1,User-Name=alice' | radclient {address} acct {SECRET}\n"
    ));
}
