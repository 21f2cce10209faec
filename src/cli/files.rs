//! What `radiam translate` and `radiam replay` share: the input, and the report on reading it.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use jiff::tz::{Offset, TimeZone};

use crate::config::radius::Transport;
use crate::config::{Client, Config};
use crate::dictionary::Dictionaries;
use crate::formats::{Entry, Fault, Names, Notes, Tally, dates};
use crate::input::suggestion;
use crate::mapping::Plan;
use crate::text::printable;

/// Finding each costs a pass over the dictionary.
const SUGGESTIONS_MAX: usize = 20;

#[derive(clap::Args)]
pub struct InputArgs {
    /// A pcap or pcapng capture, a FreeRADIUS detail file, radclient's text, ADIF or a raw packet,
    /// with or without gzip; - for standard input
    #[arg(value_name = "INPUT")]
    path: PathBuf,
    /// The zone of dates that leave theirs open, such as Asia/Shanghai or +08:00
    #[arg(long, value_name = "ZONE", value_parser = time_zone, allow_hyphen_values = true)]
    pub time_zone: Option<TimeZone>,
}

fn time_zone(text: &str) -> Result<TimeZone, &'static str> {
    let offset = dates::parse_offset(text).and_then(|secs| Offset::from_seconds(secs).ok());
    (offset.map(TimeZone::fixed).or_else(|| TimeZone::get(text).ok()))
        .ok_or("expected a zone in /usr/share/zoneinfo, such as Asia/Shanghai, or an offset")
}

pub struct Input {
    pub stream: Box<dyn Read + Send>,
    /// Known for a regular file.
    pub bytes: Option<u64>,
}

impl InputArgs {
    fn is_stdin(&self) -> bool {
        self.path.as_os_str() == "-"
    }

    pub fn name(&self) -> String {
        match self.is_stdin() {
            true => "standard input".into(),
            false => printable(self.path.as_os_str().as_encoded_bytes()),
        }
    }

    pub fn open(&self) -> Result<Input, Box<dyn Error>> {
        if self.is_stdin() {
            return Ok(Input { stream: Box::new(io::stdin()), bytes: None });
        }
        let file = File::open(&self.path)
            .map_err(|error| format!("{}: cannot read the file: {error}", self.name()))?;
        let bytes = file.metadata().ok().filter(|own| own.is_file()).map(|own| own.len());
        Ok(Input { stream: Box::new(file), bytes })
    }
}

pub fn dictionaries(config: Option<&Config>) -> &Dictionaries {
    config.map_or(Dictionaries::builtin(), |config| &config.dictionaries)
}

/// `mapping` takes the place of the configuration's.
pub fn names<'a>(config: Option<&'a Config>, mapping: Option<&'a Plan>) -> Names<'a> {
    let configured = config.filter(|_| mapping.is_none()).map(|config| config.mappings.values());
    let plans = mapping.into_iter().chain(configured.into_iter().flatten().map(|plan| &**plan));
    let of_mappings = plans.map(|plan| &plan.dictionary).collect();
    Names { general: &dictionaries(config).radius, of_mappings }
}

pub fn describe(file: &str, fault: &Fault) -> String {
    format!("{file}{}: {}", fault.place, fault.cause)
}

/// Where the record came from. If the file does not say, it came straight from its NAS.
pub fn source_of(entry: &Entry) -> SocketAddr {
    let nas = || SocketAddr::new(entry.nas_address().unwrap_or(IpAddr::from([0; 4])), 0);
    entry.source.unwrap_or_else(nas)
}

pub fn client_of<'a>(config: &'a Config, entry: &Entry) -> Option<&'a Client> {
    let (radius, address) = (&config.radius, source_of(entry).ip());
    let transports = [Transport::Udp, Transport::Tcp, Transport::Tls];
    let found = transports.iter().find_map(|&own| radius.clients_at(own, address).first());
    let only = (entry.source.is_none() && radius.clients.len() == 1).then_some(&0);
    found.or(only).map(|&index| &radius.clients[index])
}

/// Lines of `label: value`, for standard error.
#[derive(Default)]
pub struct Summary(Vec<String>);

impl Summary {
    pub fn line(&mut self, label: &str, value: impl std::fmt::Display) {
        self.0.push(format!("{label}: {value}"));
    }

    pub fn line_if_any(&mut self, label: &str, count: u64) {
        if count > 0 {
            self.line(label, count);
        }
    }

    pub fn list(&mut self, label: &str, tally: &Tally) {
        self.line(label, tally.total());
        self.0.extend(tally.counts().iter().map(|(name, count)| format!("  {name}: {count}")));
    }

    pub fn list_if_any(&mut self, label: &str, tally: &Tally) {
        if tally.total() > 0 {
            self.list(label, tally);
        }
    }

    pub fn begin(notes: &Notes) -> Self {
        let mut summary = Self::default();
        summary.line("format", notes.format);
        summary.line("records", notes.records);
        summary.line("unreadable", notes.unreadable);
        summary.line_if_any("other traffic, skipped", notes.others);
        summary.line_if_any("marked as done by FreeRADIUS, skipped", notes.finished);
        summary
    }

    /// Adds what the reader left out or took for granted, and prints it all.
    pub fn finish(mut self, notes: &Notes, names: &Names) {
        self.line_if_any("not in the dictionary, so left out", notes.unknown.total());
        for (index, (name, count)) in notes.unknown.counts().into_iter().enumerate() {
            let hint = if index < SUGGESTIONS_MAX {
                suggestion(name, names.known())
            } else {
                String::new()
            };
            self.0.push(format!("  {name}: {count}{hint}"));
        }
        if notes.unknown.total() > 0 {
            self.line("note", "`dictionaries` in the configuration (-c) would name these");
        }
        for (assumption, count) in notes.assumed_zones.counts() {
            let text = format!("{assumption} (records: {count}); --time-zone names another");
            self.line("warning", text);
        }
        if notes.stream_frames > 0 {
            let count = notes.stream_frames;
            self.line("warning", format!("RADIUS over TCP or TLS is not read (frames: {count})"));
        }
        if notes.latin_1_lines > 0 {
            let count = notes.latin_1_lines;
            self.line(
                "note",
                format!("text that is not UTF-8 is read as Latin-1 (lines: {count})"),
            );
        }
        let _ = writeln!(io::stderr(), "{}", self.0.join("\n"));
    }
}
