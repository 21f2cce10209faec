//! The RADIUS side: listeners, clients, what gets silence, and what a response holds.

use std::net::Ipv6Addr;

use serde_json::json;

use crate::harness::fleet::Fleet;
use crate::harness::nas::ZEROS;
use crate::harness::*;

#[test]
fn every_listener_serves_over_ipv4_and_ipv6() {
    let server = Server::down_at(Ipv6Addr::LOCALHOST.into());
    server.start();
    let listen = &["127.0.0.1:0", "127.0.0.2:0", "[::1]:0"];
    let mut rig = Rig::around(server, Setup { listen, ..Setup::default() });
    let addresses = rig.gateway.addresses.clone();
    assert_eq!(addresses.len(), 3);
    for address in addresses {
        rig.gateway.await_log(&format!("listening for RADIUS accounting address={address}"));
        Nas::new(address).account(&Record::start(&address.to_string()));
        assert_eq!(rig.next_acr().acct_session_id(), address.to_string());
    }
    rig.assert_nothing_more();
    let cer = &rig.server.requests(command::CAPABILITIES_EXCHANGE)[0];
    let own_address = [&[0, 2][..], &Ipv6Addr::LOCALHOST.octets()].concat();
    assert_eq!(cer.data(avp::HOST_IP_ADDRESS), Some(&own_address[..]));
}

#[test]
fn a_session_may_move_between_listeners() {
    let mut rig = Rig::with(Setup { listen: &["127.0.0.1:0"; 2], ..Setup::default() });
    let start = rig.forward(&Record::start("a"));
    rig.nas.gateway = rig.gateway.addresses[1];
    rig.nas.account(&Record::start("a"));
    assert_one_session([&start, &rig.forward(&Record::stop("a", 60))]);
    rig.assert_nothing_more();
}

#[test]
fn two_threads_serve_many_nases() {
    let mut rig = Rig::with(Setup { radius: "threads: 2", ..Setup::default() });
    let mut fleet = Fleet::new(100, 0);
    fleet.run(rig.gateway.address(), 2000);
    fleet.finish(rig.gateway.address());
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    fleet.assert_arrived(&rig.server);

    // The kernel picks a thread's socket by the source port, so these records use both.
    for seconds in 0..40 {
        Nas::new(rig.gateway.address()).account(&Record::interim("roaming", seconds));
    }
    rig.gateway.assert_settles(fleet.answered.len() + 40, 0);
    assert_one_session(&rig.server.records()[fleet.answered.len()..]);
    rig.gateway.terminate();
}

#[test]
fn the_longest_prefix_names_the_client() {
    let other_clients = "{name: core, address: [127.0.1.0/24, 127.0.2.7], secret: 007}, \
                         {name: edge, address: 127.0.1.9, secret: true}";
    let rig = Rig::with(Setup { other_clients, ..Setup::default() });
    for (source, secret) in
        [("127.0.2.8", SECRET), ("127.0.1.8", "007"), ("127.0.2.7", "007"), ("127.0.1.9", "true")]
    {
        let mut nas = Nas::at(source, rig.gateway.address());
        nas.secret = secret;
        nas.account(&Record::start("a"));
    }
    let clients = rig.gateway.status()["clients"].take();
    let requests = clients.as_array().unwrap().iter().map(|c| json!([c["name"], c["requests"]]));
    assert_eq!(json!(Vec::from_iter(requests)), json!([["lab", 1], ["core", 2], ["edge", 1]]));
}

#[test]
fn a_discarded_packet_gets_silence_a_count_and_a_log_line() {
    let mut rig = Rig::new();
    let start = Record::start("a");
    let good = start.request(1, SECRET);
    let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let wrong_hmac = start.clone().and(attr::MESSAGE_AUTHENTICATOR, &[1; 16]);
    let status_server = Record::default().and(attr::MESSAGE_AUTHENTICATOR, &ZEROS);
    let cases = [
        (start.request(1, "another"), "bad_authenticator", "wrong shared secret"),
        (changed(good.len() - 1, b'x'), "bad_authenticator", "wrong shared secret"),
        (Vec::new(), "malformed", "malformed"),
        (good[..19].into(), "malformed", "malformed"),
        (good[..good.len() - 1].into(), "malformed", "malformed"),
        (changed(3, 19), "malformed", "malformed"),
        (changed(21, 0), "malformed", "malformed"),
        (changed(21, 255), "malformed", "malformed"),
        (changed(0, 1), "unknown_type", "Access-Request"),
        (changed(0, 43), "unknown_type", "code 43"),
        (start.packet(4, 1, ZEROS, SECRET), "zero_authenticator", "accept_zero_authenticator"),
        (wrong_hmac.request(1, SECRET), "bad_message_authenticator", "Message-Authenticator"),
        (status_server.packet(12, 1, [7; 16], "another"), "bad_message_authenticator", "secret"),
        (start.packet(12, 1, [7; 16], SECRET), "no_message_authenticator", "Status-Server"),
    ];
    let mut counts = rig.gateway.status()["radius"]["discarded"].take();
    for (index, (datagram, reason, cause)) in cases.iter().enumerate() {
        let mut nas = Nas::at(&format!("127.0.1.{}", index + 1), rig.gateway.address());
        nas.send_bytes(datagram);
        nas.assert_unanswered();
        counts[reason] = json!(counts[reason].as_u64().unwrap() + 1);
        assert_eq!(rig.gateway.status()["radius"]["discarded"], counts, "case {index}");
        let line = rig.gateway.await_log(&format!("source={}", nas.address()));
        assert!(line.contains(cause) && line.contains("lab"), "{line}");
    }
    assert_eq!(rig.gateway.count("/clients/0/discarded"), cases.len());
    rig.assert_nothing_more();
}

#[test]
fn an_unknown_client_gets_silence_and_few_log_lines() {
    let mut rig = Rig::with(Setup { client_address: "127.0.0.1", ..Setup::default() });
    let mut stranger = Nas::at("127.0.0.2", rig.gateway.address());
    for _ in 0..100 {
        stranger.send(&Record::start("stranger"));
    }
    let status_server = stranger.status_server();
    stranger.send_bytes(&status_server);
    assert_eq!(rig.forward(&Record::start("known")).acct_session_id(), "known");
    stranger.assert_nothing_came();
    assert_eq!(rig.gateway.count("/radius/discarded/unknown_client"), 101);
    let line = rig.gateway.await_log("unknown client");
    assert!(line.contains(&stranger.address().to_string()), "{line}");
    assert!(rig.gateway.log().matches("unknown client").count() < 5);
}

#[test]
fn proxy_state_is_echoed_in_order_and_not_forwarded() {
    let mut rig = Rig::new();
    let record = Record::start("a")
        .and(attr::PROXY_STATE, b"first\0")
        .and(attr::CLASS, "between")
        .and(attr::PROXY_STATE, &[255, 0]);
    assert_eq!(rig.nas.account(&record)[20..], *b"\x21\x08first\0\x21\x04\xff\0");
    assert!(rig.next_acr().all(attr::PROXY_STATE.into()).is_empty());

    // A proxy's retry has a Proxy-State of its own.
    let retry = record.without(attr::PROXY_STATE).and(attr::PROXY_STATE, "again");
    assert_eq!(rig.nas.account(&retry)[20..], *b"\x21\x07again");
    rig.assert_nothing_more();
}

#[test]
fn an_identifier_that_is_used_again_is_a_new_request() {
    let mut rig = Rig::new();
    for session in ["a", "b"] {
        rig.nas.exchange(&Record::start(session).request(7, SECRET));
        assert_eq!(rig.next_acr().acct_session_id(), session);
    }
    rig.assert_nothing_more();
}

#[test]
fn status_server_is_answered_and_not_stored() {
    let mut rig = Rig::around(Server::down(), Setup::default());
    let request = rig.nas.status_server();
    assert_eq!(rig.nas.exchange(&request).len(), 20);
    assert_eq!(rig.gateway.count("/radius/status_server"), 1);
    rig.assert_nothing_more();
}

#[test]
fn the_largest_packet_goes_through() {
    let mut rig = Rig::new();
    let record = (0..15).fold(Record::start("a"), |record, n| record.and(attr::CLASS, &[n; 253]));
    let rest = vec![15; 4096 - 2 - record.request(0, SECRET).len()];
    let acr = rig.forward(&record.and(attr::CLASS, &rest));
    assert_eq!((acr.all(avp::CLASS).len(), acr.all(avp::CLASS)[15]), (16, &rest[..]));
}
