//! The `client` blocks of radsecproxy.conf(5).

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use rustls::pki_types::ServerName;

use super::{Entry, Findings, NO_SECRET, Place, Result, address, lines};
use crate::config::radius::Transport;
use crate::text::{from_hex, printable};

const OTHER_OPTIONS: &[&str] = &[
    "IPv4Only",
    "IPv6Only",
    "TLS",
    "DuplicateInterval",
    "AddTTL",
    "TCPKeepalive",
    "FticksVISCOUNTRY",
    "FticksVISINST",
    "Rewrite",
    "RewriteIn",
    "RewriteOut",
    "RewriteAttribute",
    "RequireMessageAuthenticator",
    "RequireMessageAuthenticatorProxy",
    "PSKidentity",
];

type Fault = (Place, &'static str);

struct Block {
    place: Place,
    is_client: bool,
    name: Vec<u8>,
    /// With keys in lower case.
    options: Vec<(Place, Vec<u8>, Vec<u8>)>,
    fault: Option<Fault>,
}

struct Reader<'a> {
    found: &'a mut Findings,
    open: Option<Block>,
}

pub(super) fn read(file: &Rc<Path>, text: &[u8], found: &mut Findings) -> Result<()> {
    let mut reader = Reader { found, open: None };
    reader.read_file(file, text)?;
    reader.close(false);
    Ok(())
}

/// The first three words, which are all that radsecproxy reads. Quotes have no escapes.
fn words(mut line: &[u8]) -> Option<Vec<&[u8]>> {
    let mut words = Vec::new();
    while words.len() < 3 {
        line = line.trim_ascii_start();
        let (word, rest) = match line {
            [] => break,
            // After a value, radsecproxy itself takes no comment.
            [b'#', ..] if words.len() != 1 && words.last() != Some(&&b"="[..]) => break,
            [quote @ (b'"' | b'\''), rest @ ..] => {
                let (word, rest) = rest.split_at(memchr::memchr(*quote, rest)?);
                rest.get(1).is_none_or(u8::is_ascii_whitespace).then(|| (word, &rest[1..]))?
            }
            _ => line.split_at(line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len())),
        };
        words.push(word);
        line = rest;
    }
    Some(words)
}

/// `%` and two hex digits are a byte, and any other `%` is itself.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    while let [first, rest @ ..] = text {
        let digits = rest.get(..2).filter(|_| *first == b'%');
        let byte = digits.and_then(|digits| from_hex(str::from_utf8(digits).ok()?));
        out.push(byte.as_ref().map_or(*first, |byte| byte[0]));
        text = &rest[if byte.is_some() { 2 } else { 0 }..];
    }
    out
}

impl Reader<'_> {
    fn read_file(&mut self, file: &Rc<Path>, text: &[u8]) -> Result<()> {
        for (place, line) in lines(file, text) {
            match words(line).as_deref() {
                Some([]) => {}
                Some([[b'}', ..], ..]) if self.open.is_some() => self.close(true),
                Some(&[key, b"=", value] | &[key, value]) => {
                    if key.eq_ignore_ascii_case(b"include") {
                        self.include(value, &place)?;
                    } else if let Some(block) = &mut self.open {
                        block.options.push((place, key.to_ascii_lowercase(), unescape(value)));
                    } else if key.eq_ignore_ascii_case(b"client") {
                        self.found.leave_out(&place, "expected client NAME {");
                    }
                }
                Some(&[kind, name, b"{"]) => {
                    self.close(false);
                    let (is_client, name) = (kind.eq_ignore_ascii_case(b"client"), name.into());
                    self.open =
                        Some(Block { place, is_client, name, options: Vec::new(), fault: None });
                }
                _ => {
                    let cause = "expected an option and one value, in quotes if it has spaces";
                    match &mut self.open {
                        Some(block) => _ = block.fault.get_or_insert((place, cause)),
                        None => self.found.warn(&place, cause),
                    }
                }
            }
        }
        Ok(())
    }

    fn include(&mut self, pattern: &[u8], place: &Place) -> Result<()> {
        // The folder of this file is no pattern, whatever characters it has.
        let folder = glob::Pattern::escape(&place.resolve(b"").to_string_lossy());
        let whole = Path::new(&folder).join(&*String::from_utf8_lossy(pattern));
        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        // In a shell's patterns, `**` does not reach into folders.
        let mut whole = whole.to_string_lossy().into_owned();
        while whole.contains("**") {
            whole = whole.replace("**", "*");
        }
        let mut is_found = false;
        for path in glob::glob_with(&whole, options).into_iter().flatten() {
            let path = path.unwrap_or_else(|error| error.path().into());
            is_found = true;
            if let Some(text) = self.found.enter(&path, place)? {
                self.read_file(&path.into(), &text)?;
                self.found.includes.leave();
            }
        }
        if !is_found {
            let name = printable(place.resolve(pattern).as_os_str().as_bytes());
            self.found.leave_out(place, format!("cannot include {name}: no file matches"));
        }
        Ok(())
    }

    fn close(&mut self, has_brace: bool) {
        let Some(block) = self.open.take() else { return };
        if !block.is_client {
            let message = "only client blocks are carried over, not server, realm, tls or rewrite";
            return self.found.note(&block.place, message);
        }
        let unclosed = (!has_brace).then(|| (block.place.clone(), "its `}` is missing"));
        let fault = block.fault.clone().or(unclosed);
        if let Some((place, cause)) = fault.or_else(|| read_client(&block, self.found).err()) {
            self.found.leave_out(&place, cause);
        }
    }
}

fn read_client(block: &Block, found: &mut Findings) -> std::result::Result<(), Fault> {
    let (mut hosts, mut secret, mut transport) = (Vec::new(), None, None);
    let (mut checks_name, mut certificate_name, mut others) = (true, None, Vec::new());
    for (place, key, value) in &block.options {
        let fail = |cause| (place.clone(), cause);
        match &key[..] {
            b"host" => hosts.push((place, value)),
            b"secret" if secret.is_some() => return Err(fail("it has two secrets")),
            b"secret" => secret = Some(value.clone()).filter(|secret| !secret.is_empty()),
            b"type" => {
                let is_it = |(name, _): &(&str, _)| value.eq_ignore_ascii_case(name.as_bytes());
                let known = Transport::NAMES.into_iter().find(is_it);
                transport = Some(known.ok_or(fail("radiam has UDP, TCP and TLS, and no DTLS"))?.1);
            }
            b"certificatenamecheck" => checks_name = !value.eq_ignore_ascii_case(b"off"),
            b"pskkey" => return Err(fail("radiam has no TLS with pre-shared keys")),
            // Without the test, the entry would let in more than it did.
            b"matchcertificateattribute" | b"servername" => {
                let name = if key == b"servername" { server_name(value) } else { one_name(value) };
                let name = name.filter(|_| certificate_name.is_none());
                let cause =
                    "its test of the certificate is not one name: add it with a `certificate_name`";
                certificate_name = Some(name.ok_or(fail(cause))?);
            }
            _ => others.push((place, key)),
        }
    }
    let place = block.place.clone();
    let transport = transport.ok_or((place.clone(), "it has no type"))?;
    let is_tls = transport == Transport::Tls;
    if secret.is_none() && !is_tls {
        return Err((place, NO_SECRET));
    }
    if hosts.is_empty() {
        hosts.push((&block.place, &block.name));
    }
    let (name, certificate_name) = (block.name.clone(), certificate_name.filter(|_| is_tls));
    let blank = Entry { place, name, addresses: Vec::new(), secret, transport, certificate_name };
    let mut shared = blank.clone();
    for (place, host) in hosts {
        let is_own_name =
            is_tls && checks_name && blank.certificate_name.is_none() && !host.contains(&b'/');
        match address(host) {
            Ok(prefix) if is_own_name => found.entries.push(Entry {
                addresses: vec![prefix],
                certificate_name: Some(prefix.addr().to_string()),
                ..blank.clone()
            }),
            Ok(prefix) => shared.addresses.push(prefix),
            Err(cause) => found.leave_out(place, cause),
        }
    }
    found.entries.extend((!shared.addresses.is_empty()).then_some(shared));
    others.into_iter().for_each(|(place, key)| found.note_option(place, key, OTHER_OPTIONS));
    Ok(())
}

fn server_name(text: &[u8]) -> Option<String> {
    let name = str::from_utf8(text).ok()?.to_ascii_lowercase();
    ServerName::try_from(name.as_str()).is_ok().then_some(name)
}

/// The name, if a MatchCertificateAttribute admits only one.
fn one_name(test: &[u8]) -> Option<String> {
    let test = str::from_utf8(test).ok()?.to_ascii_lowercase();
    let test = test.strip_prefix("subjectaltname:")?;
    let name = match test.strip_prefix("ip:") {
        Some(ip) => ip.into(),
        None => test.strip_prefix("dns:/^")?.strip_suffix("$/")?.replace(r"\.", "."),
    };
    server_name(name.as_bytes())
}
