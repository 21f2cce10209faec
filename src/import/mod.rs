//! Another server's client list, as ours.
//!
//! The readers work on bytes, because those servers do: a secret is whatever stands in the file.
//! A remark quotes nothing from a file but the paths that it includes, since in a broken entry any
//! word may be the secret.

mod csv;
mod freeradius;
mod list;
mod radsecproxy;
mod rgw;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use ipnet::IpNet;
use regex::bytes::Regex;

use crate::config::radius::Transport;
use crate::input::{self, FileError, IncludeError, Includes};
use crate::text::printable;

/// Some sites keep a file for each client.
const FILES_MAX: usize = 100_000;
/// Beyond these, the input is hardly a client list.
const REMARKS_MAX: usize = 200_000;

type Result<T> = std::result::Result<T, FileError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// clients.conf
    Freeradius,
    /// radsecproxy.conf
    Radsecproxy,
    /// freeDiameter's rgw.conf
    Rgw,
    /// Address, secret and name
    Csv,
}

impl Format {
    fn of(text: &[u8]) -> Self {
        let has = |start: &str| {
            let pattern = Regex::new(&format!(r"(?im-u)^[ \t]*(?:{start})"));
            pattern.expect("the pattern is valid").is_match(text)
        };
        let has_block = has(r"client[ \t]+[^\n{]+\s*\{");
        let is_radsecproxy = || {
            has(r#"type[ \t]+(=[ \t]+)?["']?(udp|tcp|d?tls)\b"#)
                || has(r"secret[ \t]+[^\s=:]") && !has(r"(secret|ipaddr)[ \t]*=")
        };
        if has(r"\$-?INCLUDE\b") {
            Self::Freeradius
        } else if has(r"include[ \t]+\S") || has_block && is_radsecproxy() {
            Self::Radsecproxy
        } else if has_block {
            Self::Freeradius
        } else if has(r"(nas|pxy|cli|rgwx)\s*=") {
            Self::Rgw
        } else {
            Self::Csv
        }
    }
}

pub struct Imported {
    /// A `clients` key with its list. It holds the secrets.
    pub yaml: String,
    pub clients: usize,
    /// Entries, addresses and files that the list lacks.
    pub left_out: usize,
    pub remarks: Vec<FileError>,
}

/// Reads `bytes` as if they stood in `file`.
pub fn import(file: &Path, bytes: &[u8], format: Option<Format>) -> Result<Imported> {
    let file = Rc::<Path>::from(file);
    let text = input::normalize(&file.display().to_string(), bytes)?;
    let format = format.unwrap_or_else(|| Format::of(&text));
    let mut found = Findings::new();
    match format {
        Format::Freeradius => freeradius::read(&file, &text, &mut found)?,
        Format::Radsecproxy => radsecproxy::read(&file, &text, &mut found)?,
        Format::Rgw => rgw::read(&file, &text, &mut found),
        Format::Csv => csv::read(&file, &text, &mut found)?,
    }
    let (yaml, clients) = list::write(&mut found, format == Format::Radsecproxy);
    let left_out = found.left_out;
    Ok(Imported { yaml, clients, left_out, remarks: found.into_remarks() })
}

#[derive(Clone)]
struct Place {
    file: Rc<Path>,
    line: usize,
}

impl Place {
    fn error(&self, message: impl Into<String>) -> FileError {
        FileError::at(&printable(self.file.as_os_str().as_bytes()), self.line, message)
    }

    /// A path that is written here.
    fn resolve(&self, path: &[u8]) -> PathBuf {
        self.file.with_file_name("").join(OsStr::from_bytes(path))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", printable(self.file.as_os_str().as_bytes()), self.line)
    }
}

fn lines<'a>(file: &'a Rc<Path>, text: &'a [u8]) -> impl Iterator<Item = (Place, &'a [u8])> {
    let places = (1..).map(|line| Place { file: file.clone(), line });
    places.zip(text.split(|&byte| byte == b'\n'))
}

#[derive(Clone)]
struct Entry {
    place: Place,
    /// May be empty.
    name: Vec<u8>,
    addresses: Vec<IpNet>,
    /// Only TLS can do without.
    secret: Option<Vec<u8>>,
    transport: Transport,
    certificate_name: Option<String>,
}

impl Entry {
    fn udp(place: Place, name: &[u8], address: IpNet, secret: Vec<u8>) -> Self {
        Self {
            place,
            name: name.into(),
            addresses: vec![address],
            secret: Some(secret),
            transport: Transport::Udp,
            certificate_name: None,
        }
    }
}

/// What a reader has made of its input.
struct Findings {
    entries: Vec<Entry>,
    left_out: usize,
    /// Each with the number of later places that it is also true of.
    remarks: Vec<(FileError, usize)>,
    /// Indexes into `remarks`.
    notes: HashMap<String, usize>,
    includes: Includes,
}

impl Findings {
    fn new() -> Self {
        Self {
            entries: Vec::new(),
            left_out: 0,
            remarks: Vec::new(),
            notes: HashMap::new(),
            includes: Includes::new(FILES_MAX),
        }
    }

    fn warn(&mut self, place: &Place, message: impl Into<String>) {
        if self.remarks.len() < REMARKS_MAX {
            self.remarks.push((place.error(message), 0));
        }
    }

    fn leave_out(&mut self, place: &Place, cause: impl fmt::Display) {
        self.left_out += 1;
        self.warn(place, format!("left out: {cause}"));
    }

    /// For what may be true of thousands of entries: it is said once.
    fn note(&mut self, place: &Place, message: &str) {
        if let Some(&index) = self.notes.get(message) {
            self.remarks[index].1 += 1;
        } else {
            self.notes.insert(message.into(), self.remarks.len());
            self.remarks.push((place.error(message), 0));
        }
    }

    /// `known` are the other server's options, which are safe to name.
    fn note_option(&mut self, place: &Place, key: &[u8], known: &[&str]) {
        match known.iter().find(|name| key.eq_ignore_ascii_case(name.as_bytes())) {
            Some(name) => self.note(place, &format!("the option `{name}` is not carried over")),
            None => self.warn(place, "an unknown option is not carried over"),
        }
    }

    /// The text of an included file, after which the caller calls `includes.leave`. One that
    /// cannot be read is left out, and only a limit ends the import.
    fn enter(&mut self, path: &Path, from: &Place) -> Result<Option<Vec<u8>>> {
        let name = printable(path.as_os_str().as_bytes());
        match self.includes.enter(path).map(|bytes| input::normalize(&name, &bytes)) {
            Ok(Ok(text)) => return Ok(Some(text)),
            Ok(Err(error)) => {
                self.includes.leave();
                self.leave_out(from, format!("cannot include {error}"));
            }
            Err(IncludeError::Unreadable(error)) => {
                self.leave_out(from, format!("cannot include {name}: {error}"))
            }
            Err(limit) => return Err(from.error(format!("cannot include {name}: {limit}"))),
        }
        Ok(None)
    }

    fn into_remarks(self) -> Vec<FileError> {
        let mut remarks = Vec::from_iter(self.remarks.into_iter().map(|(mut remark, more)| {
            if more > 0 {
                remark.message += &format!(" (and at {more} more)");
            }
            remark
        }));
        remarks.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        remarks
    }
}

const NO_SECRET: &str = "it has no secret";

/// An address or a prefix, with or without brackets, and with a length or a netmask.
fn address(text: &[u8]) -> std::result::Result<IpNet, &'static str> {
    const BAD: &str = "expected an IP address or prefix";
    let text = str::from_utf8(text).map_err(|_| BAD)?.trim();
    let (host, length) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    // `192.168/16`.
    let zeros = if length.is_some() && !host.contains(':') { 3 } else { 0usize };
    let padded = host.to_owned() + &".0".repeat(zeros.saturating_sub(host.matches('.').count()));
    let Ok(ip) = padded.parse::<IpAddr>() else {
        let is_name = crate::diameter::uri::is_domain_name(host.trim_end_matches('.'))
            && host.contains(|c: char| c.is_ascii_alphabetic());
        let name = "its address is a host name, and names are not looked up: put in the address";
        return Err(if is_name { name } else { BAD });
    };
    let Some(length) = length else { return Ok(ip.to_canonical().into()) };
    let prefix = match length.parse::<IpAddr>() {
        Ok(mask) if mask.is_ipv4() == ip.is_ipv4() => IpNet::with_netmask(ip, mask),
        _ => IpNet::new(ip, length.parse().map_err(|_| BAD)?),
    };
    let prefix = prefix.map_err(|_| BAD)?.trunc();
    // A gateway knows an IPv4 NAS by its IPv4 address, on any socket.
    let mapped = prefix.prefix_len().checked_sub(96).filter(|_| ip.to_canonical() != ip);
    Ok(mapped.and_then(|bits| IpNet::new(ip.to_canonical(), bits).ok()).unwrap_or(prefix).trunc())
}
