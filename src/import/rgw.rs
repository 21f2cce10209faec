//! The client lines of freeDiameter's RADIUS gateway: `nas = 192.0.2.1 / "secret";`.

use std::path::Path;
use std::rc::Rc;

use regex::bytes::Regex;

use super::{Entry, Findings, NO_SECRET, Place, address, lines};

const SETTINGS: &str = r"(?i-u)^(rgwx|(auth|acct)_server_[a-z0-9]+)\s*=";
const CLIENT: &str =
    r#"(?i-u)^(?:nas|cli|pxy)\s*=\s*([^\s/\[]+)(\[\d+\])?\s*/\s*(?:"([^"]*)"|([0-9a-f\s]+))\s*$"#;
const START: &str = r"(?i-u)^\s*[a-z0-9_]+\s*=";

pub(super) fn read(file: &Rc<Path>, text: &[u8], found: &mut Findings) {
    let [settings, client] = [SETTINGS, CLIENT].map(pattern);
    for_each_statement(file, text, |place, statement| match statement {
        Ok(statement) if settings.is_match(statement) => {
            found.note(&place, "plugins and server settings are not carried over")
        }
        _ => match statement.and_then(|statement| read_client(&client, &place, statement, found)) {
            Ok(entry) => found.entries.push(entry),
            Err(cause) => found.leave_out(&place, cause),
        },
    });
}

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is valid")
}

/// A statement runs to its `;`, over any number of lines. A broken one ends where the next begins.
fn for_each_statement(
    file: &Rc<Path>,
    text: &[u8],
    mut take: impl FnMut(Place, Result<&[u8], &'static str>),
) {
    const UNENDED: &str = "expected `;` at its end";
    let start = pattern(START);
    let mut open: Option<(Place, Vec<u8>)> = None;
    for (place, line) in lines(file, text) {
        if let Some((place, _)) = open.take_if(|_| start.is_match(line)) {
            take(place, Err(UNENDED));
        }
        let mut is_quoted = false;
        for &byte in line.iter().chain(b" ") {
            is_quoted ^= byte == b'"';
            match (byte, &mut open) {
                (b'#', _) if !is_quoted => break,
                (b';', _) if !is_quoted => {
                    open.take().into_iter().for_each(|(place, text)| take(place, Ok(&text)))
                }
                (_, Some((_, statement))) => statement.push(byte),
                (b' ' | b'\t', None) => {}
                (_, None) => open = Some((place.clone(), vec![byte])),
            }
        }
        if let Some((place, _)) = open.take_if(|_| is_quoted) {
            take(place, Err("a quote is not closed"));
        } else if let Some((_, statement)) = &mut open {
            statement.push(b' ');
        }
    }
    open.into_iter().for_each(|(place, _)| take(place, Err(UNENDED)));
}

fn read_client(
    client: &Regex,
    place: &Place,
    statement: &[u8],
    found: &mut Findings,
) -> Result<Entry, &'static str> {
    let parts = client.captures(statement).ok_or("expected nas = ADDRESS / \"SECRET\";")?;
    let secret = match parts.get(3) {
        Some(text) => text.as_bytes().to_vec(),
        None => (String::from_utf8_lossy(&parts[4]).split_whitespace())
            .map(|digits| u8::from_str_radix(digits, 16))
            .collect::<Result<_, _>>()
            .map_err(|_| "expected the secret in quotes, or as hex bytes with spaces between")?,
    };
    if secret.is_empty() {
        return Err(NO_SECRET);
    }
    let entry = Entry::udp(place.clone(), b"", address(&parts[1])?, secret);
    if parts.get(2).is_some() {
        found.note(place, "the source port is not carried over: any port is taken");
    }
    Ok(entry)
}
