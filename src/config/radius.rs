//! The `radius` section.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use super::{Client, Result, client, count, duration_or};
use crate::input::yaml::Node;
use crate::radius::clients::PrefixTable;

pub struct Radius {
    pub listen: Vec<SocketAddr>,
    pub clients: Vec<Client>,
    /// From an address to an index into `clients`.
    pub prefixes: PrefixTable,
    pub reply_wait: Duration,
    pub threads: usize,
}

/// When the NAS is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyMode {
    Auto,
    Delivered,
    Stored,
}

pub fn reply_mode(node: &Node) -> Result<ReplyMode> {
    node.choice(&[
        ("auto", ReplyMode::Auto),
        ("delivered", ReplyMode::Delivered),
        ("stored", ReplyMode::Stored),
    ])
}

pub fn read(node: &Node, folder: &Path) -> Result<Radius> {
    let fields = node.fields(&["listen", "clients", "reply", "reply_wait", "threads"])?;
    let mut seen = HashSet::new();
    let listen = fields.optional("listen", |list| {
        list.some_items(|item| {
            let address: SocketAddr =
                item.parse("an address and port, such as \"0.0.0.0:1813\" or \"[::]:1813\"")?;
            let is_new = address.port() == 0 || seen.insert(address);
            if is_new { Ok(address) } else { Err(item.error("this address is listed twice")) }
        })
    })?;
    let reply = fields.optional("reply", reply_mode)?.unwrap_or(ReplyMode::Auto);
    let (clients, prefixes) = client::read_all(fields.require("clients")?, folder, reply)?;
    Ok(Radius {
        listen: listen.unwrap_or_else(|| vec![SocketAddr::from(([0; 4], 1813))]),
        clients,
        prefixes,
        reply_wait: duration_or(&fields, "reply_wait", Duration::from_millis(500))?,
        threads: fields.optional("threads", |node| count(node, 1..=64))?.unwrap_or(1),
    })
}
