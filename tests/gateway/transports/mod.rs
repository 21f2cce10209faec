//! Diameter over TCP, TLS and SCTP, and peers that DNS names.

mod configuration;
mod discovery;
mod failover;
mod names;
mod relay;
mod sctp;
mod tls;

use std::net::IpAddr;

use crate::harness::*;

/// A gateway with one peer. `peer` holds the keys of its entry, `diameter` more of the section.
fn gateway_with(peer: &str, diameter: &str) -> Gateway {
    // `Setup` writes only socket addresses, so the entry is changed just before the gateway starts.
    let edit = r#"sed -i "s|address: '127.0.0.1:1', |$0|" "$4" && exec "$@""#;
    let setup = Setup { diameter, wrapper: &["sh", "-c", edit, peer], ..Setup::default() };
    Gateway::start(setup, &["127.0.0.1:1".parse().unwrap()])
}

/// Waits until a peer gives `reason` for being down, in the status and in the log.
#[track_caller]
fn await_refusal(gateway: &mut Gateway, reason: &str) {
    wait_for(&format!("a last_error with {reason:?}"), || {
        let status = gateway.status();
        let mut peers = status["destinations"][0]["peers"].as_array().unwrap().iter();
        peers
            .any(|peer| peer["last_error"].as_str().is_some_and(|e| e.contains(reason)))
            .then_some(())
    });
    gateway.await_log(reason);
}

/// Has the NAS report a session of `count` records.
fn account(gateway: &Gateway, session: &str, count: u32) {
    let mut nas = Nas::new(gateway.address());
    nas.account(&Record::start(session));
    for seconds in 1..count {
        nas.account(&Record::interim(session, seconds));
    }
}

fn host_addresses(cer: &Message) -> Vec<String> {
    let address = |data: &[u8]| match data {
        [0, 1, rest @ ..] => IpAddr::from(<[u8; 4]>::try_from(rest).unwrap()),
        _ => IpAddr::from(<[u8; 16]>::try_from(&data[2..]).unwrap()),
    };
    cer.all(avp::HOST_IP_ADDRESS).into_iter().map(|data| address(data).to_string()).collect()
}
