//! FreeRADIUS detail files and radclient's input. Both are `Name = value` with blank lines between
//! records, and a detail file adds a heading to each record and attributes of the server's own.

use std::net::{IpAddr, SocketAddr};

use super::lines::{LINE_TOO_LONG, Line, Lines, RECORD_BYTES_MAX, RECORD_TOO_LONG, TextDigest};
use super::{Entry, Fault, Names, Place, Reader, Stop, dates, values};
use crate::session::CLOCK_SET_SECS;

const NOT_A_PAIR: &str = "expected `Name = value`";
const CUT_OFF: &str = "the record is cut off before its Timestamp";

/// What FreeRADIUS notes about a request, and no NAS sends. In lower case.
const INTERNAL_NAMES: &[&str] = &[
    "acct-input-octets64",
    "acct-output-octets64",
    "acct-session-start-time",
    "acct-type",
    "acct-unique-session-id",
    "called-station-ssid",
    "client-shortname",
    "hint",
    "huntgroup-name",
    "proxy-to-realm",
    "radclient-test-name",
    "realm",
    "request-authenticator",
    "response-packet-type",
    "sql-user-name",
    "virtual-server",
];
const INTERNAL_PREFIXES: &[&str] = &["freeradius-", "module-", "packet-", "stripped-user-", "tmp-"];

struct Pair {
    place: Place,
    name: String,
    value: String,
}

impl Pair {
    fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    fn word(&self) -> &str {
        self.value.trim_matches(values::QUOTES)
    }

    fn parse<T: std::str::FromStr>(&self, expected: &str) -> Result<T, Fault> {
        let fault = |_| self.place.fault(format!("{}: expected {expected}", self.name));
        self.word().parse().map_err(fault)
    }
}

/// The lines of one record.
struct Draft {
    place: Place,
    heading: Option<String>,
    pairs: Vec<Pair>,
    bytes: usize,
    fault: Option<Fault>,
    /// A blank line follows it.
    is_closed: bool,
    /// It went on after a blank line.
    has_gap: bool,
}

/// What the records so far have shown of the file.
#[derive(Default)]
struct Habits {
    /// The server's `header` setting is not the usual date. The first record decides.
    has_own_headings: Option<bool>,
    has_timestamps: bool,
}

/// The name, and what follows the operator.
fn split_name(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = text.split_once('=')?;
    let name = name.strip_suffix([':', '+']).unwrap_or(name).trim().trim_start_matches('&');
    let is_name = (1..=128).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./:".contains(&byte));
    is_name.then(|| (name, rest.trim_start()))
}

pub fn starts_with_attribute(line: &str, names: &Names) -> bool {
    split_name(line).is_some_and(|(name, _)| names.attribute(name).is_some())
}

/// The value, and the pairs that follow it. No error quotes the line, which may hold a password.
fn split_value(text: &str) -> Result<(&str, &str), &'static str> {
    const NO_COMMA: &str = "expected a comma or the end of the line after the value";
    let length = if text.starts_with(values::QUOTES) {
        values::quoted_length(text).ok_or("the value has no closing quote")?
    } else {
        let ends = [text.find(','), text.find(" #"), text.find("\t#")];
        let length = ends.into_iter().flatten().min().unwrap_or(text.len());
        if text[..length].split_once(char::is_whitespace).is_some_and(|own| own.1.contains('=')) {
            return Err(NO_COMMA);
        }
        length
    };
    let (value, rest) = (text[..length].trim_end(), text[length..].trim_start());
    match rest.strip_prefix(',') {
        _ if value.is_empty() => Err("expected a value after `=`"),
        Some(rest) => Ok((value, rest.trim_start())),
        None if rest.is_empty() || rest.starts_with('#') => Ok((value, "")),
        None => Err(NO_COMMA),
    }
}

/// The heading at the end of a line that a full disk or a crash left unfinished. The server
/// appends its next record right there.
fn joined_heading(line: &str) -> Option<&str> {
    let start = line.len().checked_sub("Tue Mar  4 09:05:01 2025".len()).filter(|&at| at > 0)?;
    let tail = line.get(start..)?;
    let has_shape = matches!(tail.as_bytes(), [.., b':', _, _, b':', _, _, b' ', _, _, _, _]);
    (has_shape && !line[..start].contains(" # ") && dates::is_date(tail)).then_some(tail)
}

impl Draft {
    fn new(place: Place, heading: Option<String>) -> Self {
        Self {
            place,
            heading,
            pairs: Vec::new(),
            bytes: 0,
            fault: None,
            is_closed: false,
            has_gap: false,
        }
    }

    fn add(&mut self, place: Place, mut text: &str) -> Result<(), String> {
        self.bytes += text.len();
        if self.bytes > RECORD_BYTES_MAX {
            return Err(RECORD_TOO_LONG.into());
        }
        while !text.is_empty() && !text.starts_with('#') {
            let (name, rest) = split_name(text).ok_or(NOT_A_PAIR)?;
            let (value, rest) = split_value(rest).map_err(|cause| format!("{name}: {cause}"))?;
            self.pairs.push(Pair { place, name: name.into(), value: value.into() });
            text = rest;
        }
        Ok(())
    }

    fn find(&self, name: &str) -> Option<&Pair> {
        self.pairs.iter().find(|pair| pair.is(name))
    }

    /// Whether this is a detail entry whose last attribute is yet to come.
    fn awaits_timestamp(&self) -> bool {
        self.heading.as_deref().is_some_and(dates::is_date)
            && self.fault.is_none()
            && self.find("Timestamp").or(self.find("Donestamp")).is_none()
    }
}

pub fn read(reader: &mut Reader, lines: &mut Lines) -> Result<(), Stop> {
    reader.notes.format = "radclient text";
    let (mut habits, mut open) = (Habits::default(), None::<Draft>);
    while let Some(Line { place, text }) = lines.next()? {
        let Some(text) = text else {
            let draft = open.get_or_insert_with(|| Draft::new(place, None));
            draft.fault.get_or_insert(place.fault(LINE_TOO_LONG));
            continue;
        };
        let (is_indented, text) = (text.starts_with(char::is_whitespace), text.trim());
        if text.starts_with('#') {
            continue;
        }
        if text.is_empty() {
            // An entry may go on after a stray blank line. Its counters must not be cut away.
            if let Some(draft) = open.as_mut().filter(|draft| !draft.is_closed) {
                draft.is_closed = true;
                finish(reader, &mut habits, open.take_if(|draft| !draft.awaits_timestamp()))?;
            }
            continue;
        }
        let is_pair = text.contains('=');
        let is_date = !is_pair && dates::is_date(text);
        finish(reader, &mut habits, open.take_if(|own| is_date || own.is_closed && !is_indented))?;
        let is_in_detail = open.as_ref().map_or(!is_pair, |draft| draft.heading.is_some());
        let may_be_torn = is_in_detail && !is_date && habits.has_own_headings == Some(false);
        if let Some(heading) = joined_heading(text).filter(|_| may_be_torn) {
            let torn = open.replace(Draft::new(place, Some(heading.into())));
            reader.emit(Err(torn.map_or(place, |torn| torn.place).fault(CUT_OFF)))?;
            continue;
        }
        match &mut open {
            None if is_date => {
                habits.has_own_headings.get_or_insert(false);
                open = Some(Draft::new(place, Some(text.into())));
            }
            None if !is_pair && !is_indented && habits.has_own_headings != Some(false) => {
                open = Some(Draft::new(place, Some(text.into())));
            }
            _ => {
                let draft = open.get_or_insert_with(|| Draft::new(place, None));
                draft.has_gap |= std::mem::take(&mut draft.is_closed);
                // Only the indent of what follows tells such a heading from a broken line.
                let is_first = draft.bytes == 0;
                let is_headed =
                    is_first && draft.heading.as_deref().is_some_and(|own| !dates::is_date(own));
                habits.has_own_headings.get_or_insert(is_headed && is_indented);
                if is_headed && !is_indented {
                    draft.fault.get_or_insert(draft.place.fault(NOT_A_PAIR));
                }
                if draft.fault.is_none() {
                    draft.fault = draft.add(place, text).err().map(|cause| place.fault(cause));
                }
            }
        }
    }
    finish(reader, &mut habits, open)
}

fn finish(reader: &mut Reader, habits: &mut Habits, draft: Option<Draft>) -> Result<(), Stop> {
    let Some(mut draft) = draft else { return Ok(()) };
    if let Some(fault) = draft.fault.take() {
        return reader.emit(Err(fault));
    }
    if draft.pairs.is_empty() {
        return reader
            .emit(Err(draft.place.fault(format!("{NOT_A_PAIR} here or on the next line"))));
    }
    if draft.heading.is_some() {
        reader.notes.format = "FreeRADIUS detail";
    }
    let is_request = |word: &str| word == "4" || word.eq_ignore_ascii_case("Accounting-Request");
    if draft.find("Packet-Type").is_some_and(|pair| !is_request(pair.word())) {
        reader.notes.others += 1;
        return Ok(());
    }
    if draft.find("Donestamp").is_some() {
        reader.notes.finished += 1;
        return Ok(());
    }
    // The server writes Timestamp last. Without it, the counter before may have lost digits.
    let timestamp = draft.find("Timestamp").and_then(|pair| pair.word().parse::<u32>().ok());
    let is_stamped = timestamp.is_some_and(|secs| secs >= CLOCK_SET_SECS);
    if draft.heading.is_some() && habits.has_timestamps && !is_stamped && !draft.is_closed {
        return reader.emit(Err(draft.place.fault(CUT_OFF)));
    }
    habits.has_timestamps |= is_stamped;
    let entry = encode(reader, &draft);
    reader.builder.finish();
    reader.emit(entry)
}

fn encode(reader: &mut Reader, draft: &Draft) -> Result<Entry, Fault> {
    let heading = draft.heading.as_deref().filter(|heading| dates::is_date(heading));
    let zone = &mut reader.builder.zone;
    zone.witnessed = None;
    let arrival_secs = match (draft.find("Timestamp"), heading) {
        (Some(pair), _) => Some(pair.parse("seconds since 1970")?),
        (None, Some(heading)) => {
            Some(zone.read(heading).map_err(|cause| draft.place.fault(cause))?)
        }
        (None, None) => None,
    };
    if let (Some(_), Some(heading), Some(secs)) = (draft.find("Timestamp"), heading, arrival_secs) {
        zone.witness(heading, secs);
    }

    let (mut address, mut port, mut has_status) = (None::<IpAddr>, 0, false);
    let mut digest = TextDigest::default();
    digest.add("", heading.unwrap_or_default());
    for pair in &draft.pairs {
        digest.add(&pair.name, &pair.value);
        match pair.name.to_ascii_lowercase().as_str() {
            "timestamp" => {}
            "client-ip-address" | "packet-src-ip-address" | "packet-src-ipv6-address" => {
                let own: IpAddr = pair.parse("an IP address")?;
                address = address.or((!own.is_unspecified()).then_some(own));
            }
            "packet-src-port" => port = pair.parse("a port")?,
            "acct-status-type"
                if (draft.heading.is_none() || draft.has_gap)
                    && std::mem::replace(&mut has_status, true) =>
            {
                let lacking = if draft.has_gap { "heading" } else { "blank line" };
                let cause =
                    format!("a second Acct-Status-Type: expected a {lacking} between records");
                return Err(pair.place.fault(cause));
            }
            name if INTERNAL_NAMES.contains(&name)
                || INTERNAL_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => {}
            _ => match reader.names.attribute(&pair.name) {
                Some(attribute) => reader
                    .add_text(&attribute, &pair.value)
                    .map_err(|cause| pair.place.fault(cause))?,
                None if reader.names.is_withheld(&pair.name) => {}
                None => reader.notes.unknown.add(&pair.name),
            },
        }
    }
    Ok(Entry {
        source: address.map(|address| SocketAddr::new(address, port)),
        wall_ms: arrival_secs.map(|secs| u64::from(secs) * 1000),
        text_digest: Some(digest.finish()),
        ..Entry::new(draft.place, reader.builder.finish())
    })
}
