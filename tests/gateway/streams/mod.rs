//! RADIUS over TCP and TLS.

mod config;
mod limits;
mod peers;
mod tcp;
mod tls;
mod wire;

use std::net::SocketAddr;

use crate::harness::*;
use wire::Wire;

const TCP: &str = "listen_tcp: '127.0.0.1:0'";

/// The client `lab` may use UDP and TCP.
fn tcp_setup() -> Setup<'static> {
    Setup { radius: TCP, client: "transport: [udp, tcp]", ..Setup::default() }
}

/// `connections` are keys of that block.
fn limited(connections: &str) -> Rig {
    Rig::with(Setup { radius: &format!("{TCP}, connections: {{{connections}}}"), ..tcp_setup() })
}

fn listener(gateway: &Gateway, key: &str) -> SocketAddr {
    serde_json::from_value(gateway.status()["radius"][key][0].take()).unwrap()
}

fn connect(gateway: &Gateway) -> Wire {
    Wire::tcp("127.0.0.1", listener(gateway, "listen_tcp"))
}

#[track_caller]
fn await_closed(gateway: &Gateway, reason: &str, count: usize) {
    gateway.await_status(&format!("/radius/connections/closed/{reason}"), count);
}

/// The Starts of as many sessions.
fn starts(count: usize, secret: &str) -> Vec<Vec<u8>> {
    (0..count).map(|n| Record::start(&n.to_string()).request(n as u8, secret)).collect()
}
