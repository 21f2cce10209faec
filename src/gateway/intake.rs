//! The work on a datagram that needs no shared state, and so can run on any core.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use crate::config;
use crate::radius::verify::{Discard, Response, verify};
use crate::radius::{Packet, code};
use crate::session::{Digest, Facts};

/// The way that a request came, and that its response must take back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub socket: u16,
    pub nas: SocketAddr,
    /// The address that was asked, if the socket has more than one.
    pub local: Option<IpAddr>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Reply {
    pub path: Path,
    pub response: Response,
}

pub struct Authentic {
    /// To be sent if and when the request has earned it.
    pub reply: Reply,
    pub client: usize,
    /// `None` for a Status-Server.
    pub accounting: Option<(Facts, Digest)>,
    /// In `Intake::bytes`.
    packet: Range<usize>,
}

pub struct Discarded {
    pub source: SocketAddr,
    pub client: Option<usize>,
    pub cause: Discard,
}

/// A batch of datagrams, verified.
#[derive(Default)]
pub struct Intake {
    pub authentic: Vec<Authentic>,
    pub discarded: Vec<Discarded>,
    bytes: Vec<u8>,
}

impl Intake {
    pub fn with_capacity(datagrams: usize) -> Self {
        Self {
            authentic: Vec::with_capacity(datagrams),
            discarded: Vec::new(),
            bytes: Vec::with_capacity(datagrams * 320),
        }
    }

    pub fn add(&mut self, radius: &config::Radius, path: Path, datagram: &[u8]) {
        let source = SocketAddr::new(path.nas.ip().to_canonical(), path.nas.port());
        let Some(index) = radius.prefixes.find(source.ip()) else {
            return self.discarded.push(Discarded {
                source,
                client: None,
                cause: Discard::UnknownClient,
            });
        };
        let client = &radius.clients[index];
        let verified = match verify(datagram, &client.credentials) {
            Ok(verified) => verified,
            Err(cause) => {
                return self.discarded.push(Discarded { source, client: Some(index), cause });
            }
        };
        let start = self.bytes.len();
        if verified.has_password {
            verified.packet.copy_without_passwords(&mut self.bytes);
        } else {
            self.bytes.extend_from_slice(verified.packet.bytes());
        }
        let stored = Packet::parsed_earlier(&self.bytes[start..]);
        let accounting =
            stored.filter(|packet| packet.code() == code::ACCOUNTING_REQUEST).map(|packet| {
                let facts = Facts::read(packet);
                (facts, Digest::new(packet, &facts, source.ip(), &client.name, &client.policy))
            });
        let reply = Reply { path, response: verified.response };
        self.authentic.push(Authentic {
            reply,
            client: index,
            accounting,
            packet: start..self.bytes.len(),
        });
    }

    /// Empties the batch of its authentic requests, each with its packet.
    pub fn drain(&mut self) -> impl Iterator<Item = (Authentic, Packet<'_>)> {
        let bytes = &self.bytes;
        self.authentic.drain(..).filter_map(|request| {
            let packet = Packet::parsed_earlier(&bytes[request.packet.clone()])?;
            Some((request, packet))
        })
    }
}
