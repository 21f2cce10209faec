//! The `client` sections of FreeRADIUS's clients.conf, or of a whole radiusd.conf.

mod syntax;
mod tree;

use std::path::Path;
use std::rc::Rc;

use ipnet::IpNet;

use super::{Entry, Findings, NO_SECRET, Place, address};
use crate::config::radius::Transport;
use tree::{ROOT, Tree};

const READ: &[&str] =
    &["ipaddr", "ipv4addr", "ipv6addr", "netmask", "secret", "shortname", "proto", "$template"];
/// `require_message_authenticator` is among them: FreeRADIUS asks it only of Access-Requests, so
/// asking it of accounting would lock the NAS out.
const OTHER_OPTIONS: &[&str] = &[
    "nas_type",
    "nastype",
    "require_message_authenticator",
    "limit_proxy_state",
    "login",
    "password",
    "virtual_server",
    "server",
    "response_window",
    "coa_server",
    "src_ipaddr",
    "dynamic_clients",
    "directory",
    "lifetime",
    "rate_limit",
    "limit",
    "tls",
];

type Result<T> = std::result::Result<T, (Place, &'static str)>;

pub(super) fn read(file: &Rc<Path>, text: &[u8], found: &mut Findings) -> super::Result<()> {
    let tree = syntax::parse(file, text, found)?;
    for (index, section) in tree.sections.iter().enumerate() {
        let parent = &tree.sections[section.parent];
        if parent.kind == b"client" {
            found.note_option(&section.place, &section.kind, OTHER_OPTIONS);
        }
        // Modules have a `client` section without a name, for clients in a database.
        if section.kind != b"client"
            || section.name.is_empty() && section.fault.is_none() && section.parent != ROOT
        {
            continue;
        }
        match read_client(&tree, index, found) {
            Ok(entry) => found.entries.push(entry),
            Err((place, cause)) => found.leave_out(&place, cause),
        }
    }
    Ok(())
}

struct Client<'a> {
    tree: &'a Tree,
    section: usize,
    template: Option<usize>,
}

impl Client<'_> {
    fn get(&self, key: &str) -> Result<Option<(Place, Vec<u8>)>> {
        let find = |section| Some((section, self.tree.pair(section, key.as_bytes())?));
        let Some((section, pair)) = find(self.section).or_else(|| find(self.template?)) else {
            return Ok(None);
        };
        let value = self.tree.value(section, pair).map_err(|cause| (pair.place.clone(), cause))?;
        Ok(Some((pair.place.clone(), value)))
    }

    /// Before version 3, the name of the section was the address.
    fn address(&self) -> Result<IpNet> {
        let section = &self.tree.sections[self.section];
        let (v4, v6) = (self.get("ipaddr")?.or(self.get("ipv4addr")?), self.get("ipv6addr")?);
        let any: &[u8] = if v4.is_none() && v6.is_some() { b"::/0" } else { b"0.0.0.0/0" };
        let (place, mut text) =
            v4.or(v6).unwrap_or_else(|| (section.place.clone(), section.name.clone()));
        if text == b"*" {
            text = any.into();
        } else if let Some((_, length)) = self.get("netmask")?.filter(|_| !text.contains(&b'/')) {
            text = [&text[..], b"/", &length].concat();
        }
        address(&text).map_err(|cause| (place, cause))
    }
}

fn read_client(tree: &Tree, index: usize, found: &mut Findings) -> Result<Entry> {
    let section = &tree.sections[index];
    section.fault.clone().map_or(Ok(()), Err)?;
    let mut client = Client { tree, section: index, template: None };
    if let Some((place, name)) = client.get("$template")? {
        let template = tree.child(ROOT, b"templates").and_then(|all| tree.child(all, &name));
        client.template = Some(template.ok_or((place, "its template is not defined"))?);
    }
    let address = client.address()?;
    if let Some((place, _)) = client.get("dynamic_clients")? {
        return Err((place, "its clients are dynamic: export them to a CSV"));
    }
    let (proto_place, proto) =
        client.get("proto")?.unwrap_or((section.place.clone(), "udp".into()));
    let transport = match &proto.to_ascii_lowercase()[..] {
        b"udp" | b"*" => Transport::Udp,
        b"tcp" => Transport::Tcp,
        b"tls" => Transport::Tls,
        _ => return Err((proto_place, "expected udp, tcp, tls or * as its proto")),
    };
    let secret = client.get("secret")?.map(|found| found.1).filter(|secret| !secret.is_empty());
    if secret.is_none() && transport != Transport::Tls {
        return Err((section.place.clone(), NO_SECRET));
    }
    let name = client.get("shortname")?.map_or_else(|| section.name.clone(), |found| found.1);

    if proto == b"*" {
        let message = "`proto = *` is carried over as UDP; for TCP too, \
                       add `transport: [udp, tcp]` and `radius.listen_tcp`";
        found.note(&proto_place, message);
    }
    if section.parent != ROOT {
        found.note(&section.place, "a client of one listener or server becomes a client of all");
    }
    for pair in &section.pairs {
        if !READ.iter().any(|key| pair.key.eq_ignore_ascii_case(key.as_bytes())) {
            found.note_option(&pair.place, &pair.key, OTHER_OPTIONS);
        } else if !tree.pair(index, &pair.key).is_some_and(|first| std::ptr::eq(first, pair)) {
            found.warn(&pair.place, "this option is given twice, and the first counts");
        }
    }
    let (place, addresses) = (section.place.clone(), vec![address]);
    Ok(Entry { place, name, addresses, secret, transport, certificate_name: None })
}
