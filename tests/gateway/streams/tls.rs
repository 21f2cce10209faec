//! Who gets in over TLS, and as which client.

use md5::{Digest, Md5};
use rustls::version::{TLS12, TLS13};
use serde_json::json;

use super::wire::RADSEC;
use super::*;
use crate::harness::nas::ZEROS;
use crate::harness::pki::{Authority, Leaf};

pub const ANYONE: &str = "{name: proxy, address: 127.0.0.0/8, transport: tls}";

pub struct Site {
    pub rig: Rig,
    pub authority: Authority,
    pub address: SocketAddr,
}

impl Site {
    /// `radius` holds more keys for that section.
    pub fn new(other_clients: &str, radius: &str) -> Self {
        let authority = Authority::new("Our CA");
        let keys = authority.keys(Some(&authority.issue(&["gw.example.net", "127.0.0.1"])));
        let radius = &format!("{TCP}, listen_tls: '127.0.0.1:0', tls: {{{keys}}}, {radius}");
        let rig = Rig::with(Setup { radius, other_clients, ..tcp_setup() });
        Self { address: listener(&rig.gateway, "listen_tls"), rig, authority }
    }

    fn connect(&self, source: &str, own: Option<&Leaf>) -> Wire {
        Wire::tcp(source, self.address).secured(&self.authority, own, &TLS13)
    }

    fn connect_as(&self, source: &str, name: &str) -> Wire {
        self.connect(source, Some(&self.authority.issue(&[name])))
    }
}

#[test]
fn both_versions_serve_a_burst_and_a_half_close() {
    let site = Site::new(ANYONE, "");
    let (own, requests) = (site.authority.issue(&["a.example.net"]), starts(1200, RADSEC));
    for (version, requests) in [&TLS12, &TLS13].into_iter().zip(requests.chunks(600)) {
        let wire = Wire::tcp("127.0.0.1", site.address);
        let mut wire = wire.secured(&site.authority, Some(&own), version);
        wire.send(&requests.concat());
        wire.half_close();
        wire.await_responses(requests);
        wire.await_close();
    }
    site.rig.gateway.assert_settles(1200, 0);
    await_closed(&site.rig.gateway, "by_client", 2);
}

#[test]
fn a_reload_changes_the_certificate_and_closes_only_a_removed_client() {
    let named = |name| {
        format!(
            "{{name: {name}, address: 127.0.0.0/8, transport: tls, certificate_name: {name}.example.net}}"
        )
    };
    let mut site = Site::new(&format!("{}, {}", named("a"), named("b")), "");
    let mut wires =
        ["a", "b"].map(|name| site.connect_as("127.0.0.1", &format!("{name}.example.net")));
    wires.iter_mut().zip(["a", "b"]).for_each(|(wire, name)| wire.account(&Record::start(name)));

    site.authority = Authority::new("The next CA");
    let keys = site.authority.keys(Some(&site.authority.issue(&["gw.example.net", "127.0.0.1"])));
    let radius = &format!("{TCP}, listen_tls: '127.0.0.1:0', tls: {{{keys}}}");
    let setup = Setup { radius, other_clients: &named("b"), ..tcp_setup() };
    site.rig.gateway.reload(setup, &[site.rig.server.address]);
    let [removed, mut kept] = wires;
    removed.await_close();
    kept.account(&Record::stop("b", 9));
    site.connect_as("127.0.0.1", "b.example.net").account(&Record::start("c"));
    assert_eq!(site.rig.gateway.count("/clients/1/requests"), 3);
}

#[test]
fn the_well_known_secret_is_worth_nothing_outside_tls() {
    let mut site = Site::new(ANYONE, "");
    let mut wire = connect(&site.rig.gateway);
    wire.secret = RADSEC;
    wire.assert_refused();
    site.rig.nas.send_bytes(&Record::start("a").request(1, RADSEC));
    site.rig.nas.assert_unanswered();
    assert_eq!(site.rig.gateway.count("/radius/discarded/bad_authenticator"), 2);
    site.rig.assert_nothing_more();
}

#[test]
fn wrong_expired_and_missing_certificates_are_refused_with_the_reason() {
    let mut site = Site::new(ANYONE, "");
    let (foreign, names) = (Authority::new("Another CA"), ["a.example.net"]);
    let cases = [
        (Some(foreign.issue(&names)), "unknown issuer", "UnknownCA"),
        (Some(site.authority.issue_expired(&names)), "expired at 2021-01-01", "CertificateExpired"),
        (None, "presented no certificate", "CertificateRequired"),
    ];
    for (index, (own, reason, alert)) in cases.iter().enumerate() {
        let source = format!("127.0.1.{}", index + 1);
        let told = site.connect(&source, own.as_ref()).assert_refused();
        assert!(told.contains(alert), "{told}");
        let line = site.rig.gateway.await_log(&format!("source={source}:"));
        assert!(line.contains(reason), "{line}");
    }
    Wire::tcp("127.0.2.1", site.address).secured(&site.authority, None, &TLS12).assert_refused();
    Wire::tcp("127.0.2.2", site.address).send(&Record::start("clear").request(1, RADSEC));
    site.rig.gateway.await_log("does not speak TLS");
    await_closed(&site.rig.gateway, "handshake_failed", 5);
    site.rig.assert_nothing_more();
}

#[test]
fn the_name_in_the_certificate_chooses_among_the_entries_of_an_address() {
    let clients = "{name: any, address: 127.0.0.0/8, transport: tls}, \
        {name: a, address: [127.0.0.0/8, 127.0.1.1], transport: tls, certificate_name: A.example.net}, \
        {name: b, address: 127.0.1.1, transport: tls, certificate_name: b.example.net, secret: own}";
    let mut site = Site::new(clients, "");
    site.connect_as("127.0.0.1", "c.example.net").account(&Record::start("any"));
    site.connect_as("127.0.0.1", "a.example.net").account(&Record::start("a1"));
    site.connect_as("127.0.1.1", "a.example.net").account(&Record::start("a2"));
    let mut wire = site.connect_as("127.0.1.1", "b.example.net");
    wire.secret = "own";
    wire.account(&Record::start("b"));

    site.connect_as("127.0.1.1", "c.example.net").assert_refused();
    assert!(site.rig.gateway.await_log("certificate_name").contains("only for c.example.net"));
    await_closed(&site.rig.gateway, "wrong_name", 1);
    let clients = site.rig.gateway.status()["clients"].take();
    let requests = clients.as_array().unwrap().iter().map(|client| &client["requests"]);
    assert_eq!(json!(Vec::from_iter(requests)), json!([0, 1, 2, 1]));
}

#[test]
fn a_handshake_that_does_not_end_is_given_up() {
    let site = Site::new(ANYONE, "connections: {idle_timeout: 2s}");
    let mut wire = Wire::tcp("127.0.0.1", site.address);
    wire.send(&[22, 3, 1]);
    wire.await_close();
    await_closed(&site.rig.gateway, "slow_handshake", 1);
}

#[test]
fn coa_and_disconnect_get_a_nak_and_an_access_request_gets_silence() {
    let site = Site::new(ANYONE, "");
    let mut wire = site.connect_as("127.0.0.1", "a.example.net");
    let record = Record::start("other").and(attr::PROXY_STATE, "p");
    let signed = |mut packet: Vec<u8>| {
        let authenticator = Md5::digest([&packet, RADSEC.as_bytes()].concat());
        packet[4..20].copy_from_slice(&authenticator);
        packet
    };
    wire.send(&record.packet(1, 8, [7; 16], RADSEC));
    for (code, nak) in [(40, 42), (43, 45)] {
        let request = signed(record.packet(code, 9, ZEROS, RADSEC));
        wire.send(&request);
        let attributes = [33, 3, b'p', 101, 6, 0, 0, 1, 150];
        let wanted = signed([&[nak, 9, 0, 29], &request[4..20], &attributes].concat());
        assert_eq!(wire.receive(), wanted);
    }
    wire.account(&Record::start("a"));
    wire.send(&record.packet(43, 9, [7; 16], RADSEC));
    wire.await_close();
    await_closed(&site.rig.gateway, "bad_packet", 1);
}
