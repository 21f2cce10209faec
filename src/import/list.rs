//! From the entries that were found to a list that the configuration takes.

use std::fmt::Write;

use foldhash::HashMap;
use ipnet::IpNet;

use super::{Entry, Findings, Place};
use crate::config::radius::Transport;
use crate::input::to_text;
use crate::radius::stream::TLS_SECRET;
use crate::text::hex;

/// Leaves room for a number within the 128 bytes of a name.
const NAME_BYTES_MAX: usize = 120;

/// Who has each address so far.
type Owners = HashMap<(Transport, IpNet, Option<String>), Place>;

/// The YAML, and the number of clients in it. With `is_first_match`, the other server takes the
/// first entry that covers an address, where we would take the longest prefix.
pub(super) fn write(found: &mut Findings, is_first_match: bool) -> (String, usize) {
    let entries = std::mem::take(&mut found.entries);
    let has_streams = entries.iter().any(|entry| entry.transport != Transport::Udp);
    let (mut owners, mut names) = (Owners::default(), HashMap::default());
    let mut yaml = String::from("clients:\n");
    for mut entry in entries {
        let is_well_known = entry.secret.as_deref() == Some(TLS_SECRET.as_bytes());
        if is_well_known && has_streams && entry.transport != Transport::Tls {
            found.leave_out(&entry.place, "the well-known secret of TLS is safe only with TLS");
            continue;
        }
        for address in std::mem::take(&mut entry.addresses) {
            match claim(&mut owners, &entry, address, is_first_match) {
                Ok(()) => entry.addresses.push(address),
                Err(cause) => found.leave_out(&entry.place, cause),
            }
        }
        if !entry.addresses.is_empty() {
            let name = unique_name(&entry, &mut names, found);
            write_entry(&mut yaml, &name, &entry, found);
        }
    }
    (yaml, names.len())
}

fn claim(
    owners: &mut Owners,
    entry: &Entry,
    address: IpNet,
    is_first_match: bool,
) -> Result<(), String> {
    let key = |prefix, name: &Option<String>| (entry.transport, prefix, name.clone());
    if let Some(owner) = owners.get(&key(address, &entry.certificate_name)) {
        return Err(format!("a duplicate of an address of the entry at {owner}"));
    }
    let covering = std::iter::successors(Some(address).filter(|_| is_first_match), IpNet::supernet);
    for prefix in covering {
        let named = entry.certificate_name.as_ref().map(|_| key(prefix, &entry.certificate_name));
        if let Some(owner) = owners.get(&key(prefix, &None)).or_else(|| owners.get(&named?)) {
            return Err(format!("shadowed by the entry at {owner}, which matches first"));
        }
    }
    owners.insert(key(address, &entry.certificate_name), entry.place.clone());
    Ok(())
}

/// `taken` has the last number that was put after each name.
fn unique_name(entry: &Entry, taken: &mut HashMap<String, usize>, found: &mut Findings) -> String {
    let given = to_text(&entry.name);
    let mut base = given.trim().replace(|c| !is_plain(c), " ");
    while base.len() > NAME_BYTES_MAX {
        base.pop();
    }
    if base.trim().is_empty() {
        base = address_text(&entry.addresses[0]);
    }
    let mut name = base.clone();
    while taken.contains_key(&name) {
        let number = taken.entry(base.clone()).and_modify(|last| *last += 1).or_default();
        name = format!("{base}-{number}");
    }
    if !given.trim().is_empty() && name != given.trim() {
        found.note(&entry.place, "the name is changed, to be unique, short and on one line");
    }
    taken.insert(name.clone(), 1);
    name
}

/// Can stand between quotes as it is, and is the same after any editor has saved it.
fn is_plain(character: char) -> bool {
    !character.is_control()
        && !matches!(character, '\u{2028}'..='\u{202e}' | '\u{feff}' | '\u{fffd}'..='\u{ffff}')
}

fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

fn address_text(prefix: &IpNet) -> String {
    let is_host = prefix.prefix_len() == prefix.max_prefix_len();
    if is_host { prefix.addr().to_string() } else { prefix.to_string() }
}

fn write_entry(yaml: &mut String, name: &str, entry: &Entry, found: &mut Findings) {
    let _ = writeln!(yaml, "  - name: {}", quote(name));
    let mut put = |key: &str, value: &str| _ = writeln!(yaml, "    {key}: {value}");
    match &Vec::from_iter(entry.addresses.iter().map(|prefix| quote(&address_text(prefix))))[..] {
        [address] => put("address", address),
        addresses => put("address", &format!("[{}]", addresses.join(", "))),
    }
    if entry.transport != Transport::Udp {
        put("transport", &entry.transport.to_string());
        let key = if entry.transport == Transport::Tls { "tls" } else { "listen_tcp" };
        found.note(&entry.place, &format!("this client needs `radius.{key}` in the configuration"));
    }
    if let Some(name) = &entry.certificate_name {
        put("certificate_name", &quote(name));
    }
    let Some(secret) = &entry.secret else { return };
    match str::from_utf8(secret) {
        Ok(text) if text.chars().all(is_plain) => put("secret", &quote(text)),
        Ok(_) => put("secret_hex", &quote(&hex(secret))),
        Err(_) => {
            put("secret_hex", &quote(&hex(secret)));
            let message = "the secret is not UTF-8: its bytes are kept as `secret_hex`; \
                           if the NAS holds it in UTF-8, save the input that way";
            found.warn(&entry.place, message);
        }
    }
}
