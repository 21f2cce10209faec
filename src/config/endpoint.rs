//! Where a Diameter peer is, and how it is reached.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use super::{Result, is_domain_name};
use crate::input::yaml::{Fields, Node};

/// The keys of a peer's entry that `read` takes.
pub const KEYS: &[&str] = &["address"];
const PORT: u16 = 3868;

#[derive(Clone)]
pub enum Location {
    Fixed(Arc<Endpoint>),
    /// Stands for as many peers as DNS names.
    Discovered(Arc<Discovery>),
}

/// Equal endpoints can share a connection.
#[derive(PartialEq)]
pub struct Endpoint {
    /// A name or an IP address.
    pub host: String,
    pub port: u16,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Sctp,
}

pub struct Discovery {
    pub realm: String,
}

/// A peer that DNS names.
pub struct Found {
    pub endpoint: Arc<Endpoint>,
    /// The lowest is preferred.
    pub rank: usize,
    pub weight: u16,
}

impl Endpoint {
    /// Where a DiameterURI from this peer leads, or why it must not be followed.
    pub fn follow(&self, uri: &crate::diameter::Uri) -> std::result::Result<Self, &'static str> {
        if uri.is_secure {
            return Err("it needs TLS");
        }
        let transport = if uri.is_sctp { Transport::Sctp } else { Transport::Tcp };
        Ok(Self { host: uri.host.clone(), port: uri.port, transport })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.parse::<IpAddr>() {
            Ok(address) => SocketAddr::new(address, self.port).fmt(f),
            Err(_) => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// `diameter` is the section that `peer` is an entry of.
pub fn read(_peer: &Node, fields: &Fields, _diameter: &Fields, _folder: &Path) -> Result<Location> {
    let what = "a host and port, such as \"192.0.2.1:3868\", \"[2001:db8::1]:3868\" or \"aaa.example.net:3868\"";
    let (host, port) = fields.require("address")?.convert(what, host_and_port)?;
    Ok(Location::Fixed(Arc::new(Endpoint { host, port, transport: Transport::Tcp })))
}

/// The keys of the `diameter` section that `read` takes.
pub const SECTION_KEYS: &[&str] = &[];

fn host_and_port(text: &str) -> Option<(String, u16)> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Some((address.to_string(), PORT));
    }
    if let Ok(address) = text.parse::<SocketAddr>() {
        let host = text.rsplit_once(':')?.0.trim_matches(['[', ']']);
        return (address.port() != 0).then(|| (host.into(), address.port()));
    }
    let (host, port) = text
        .rsplit_once(':')
        .map_or(Some((text, PORT)), |(host, port)| Some((host, port.parse().ok()?)))?;
    let is_mistyped_address = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    (is_domain_name(host) && !is_mistyped_address && port != 0).then(|| (host.into(), port))
}
