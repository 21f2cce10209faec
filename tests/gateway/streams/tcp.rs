//! Framing, faults, and the way back for responses.

use nix::sys::signal::Signal;

use super::*;
use crate::harness::nas::ZEROS;

/// Under `auto`, a timeout would release the responses.
const PATIENT: &str = "answer_timeout: 2m";

/// No response is earned until the test lets the server answer, by `release`.
fn withholding() -> Rig {
    let client = "transport: [udp, tcp], reply: delivered";
    Rig::around(Server::down(), Setup { client, ..tcp_setup() })
}

fn release(rig: &Rig, stored: usize) {
    rig.gateway.await_status("/ledger/stored", stored);
    rig.server.start();
}

#[test]
fn a_session_may_move_between_transports_and_connections() {
    let mut rig = Rig::with(tcp_setup());
    let start = rig.forward(&Record::start("a"));
    for _ in 0..2 {
        let mut wire = connect(&rig.gateway);
        wire.account(&Record::start("a"));
        wire.exchange(&[Record::stop("a", 60).request(1, SECRET), rig.nas.status_server()]);
    }
    assert_one_session([&start, &rig.next_acr()]);
    rig.assert_nothing_more();
    await_closed(&rig.gateway, "by_client", 2);
    let radius = &rig.gateway.await_status("/radius/connections/open", 0)["radius"];
    assert_eq!([&radius["duplicates"], &radius["connections"]["accepted"]], [3, 2]);
}

#[test]
fn packets_may_be_split_anywhere_and_joined() {
    let mut rig = Rig::with(tcp_setup());
    let mut wire = connect(&rig.gateway);
    // The response to the first shows that the gateway has read the second as far as the cut.
    for cut in 1..Record::interim("a", 0).request(0, SECRET).len() {
        let [first, second] =
            [0, 1].map(|n| Record::interim("a", 2 * cut as u32 + n).request(n as u8, SECRET));
        wire.send(&[&first, &second[..cut]].concat());
        wire.await_responses(&[first]);
        wire.send(&second[cut..]);
        wire.await_responses(&[second]);
        let (first, second) = (rig.next_acr(), rig.next_acr());
        assert_eq!(first.identity().1 + 1, second.identity().1);
    }
    let large = (0..15).fold(Record::start("b"), |record, n| record.and(attr::CLASS, &[n; 253]));
    let rest = vec![15; 4096 - 2 - large.request(0, SECRET).len()];
    wire.account(&large.and(attr::CLASS, &rest));
    assert_eq!(rig.next_acr().all(avp::CLASS).len(), 16);
    rig.assert_nothing_more();
}

#[test]
fn a_long_burst_is_answered_and_keeps_its_order() {
    let rig = Rig::with(Setup { radius: &format!("{TCP}, threads: 2"), ..tcp_setup() });
    let burst = Vec::from_iter((0..1000).map(|n| Record::interim("a", n).request(n as u8, SECRET)));
    connect(&rig.gateway).exchange(&burst);
    rig.gateway.assert_settles(1000, 0);
    for (seconds, acr) in (0_u32..).zip(rig.server.records()) {
        assert_eq!(acr.data(attr::SESSION_TIME.into()), Some(&seconds.to_be_bytes()[..]));
    }
}

#[test]
fn a_fault_closes_the_connection_after_the_responses_to_what_came_before() {
    let mut rig = Rig::with(tcp_setup());
    let start = Record::start("bad");
    let good = start.request(1, SECRET);
    let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let wrong_hmac = start.clone().and(attr::MESSAGE_AUTHENTICATOR, &[1; 16]);
    let cases = [
        (changed(3, 19), "its Length"),
        (changed(2, 17), "its Length"),
        (changed(21, 1), "length of an attribute"),
        (start.request(1, "another"), "bad Request Authenticator"),
        (start.packet(4, 1, ZEROS, SECRET), "all-zero"),
        (wrong_hmac.request(1, SECRET), "bad Message-Authenticator"),
    ];
    let address = listener(&rig.gateway, "listen_tcp");
    for (index, (fault, cause)) in cases.iter().enumerate() {
        let mut wire = Wire::tcp(&format!("127.0.1.{}", index + 1), address);
        let source = wire.socket.local_addr().unwrap();
        let before = Record::start("before").request(0, SECRET);
        // More follows than the gateway reads at once, and must not turn the close into a reset.
        wire.send(&[&before[..], fault, &good.repeat(1000)].concat());
        wire.await_responses(&[before]);
        wire.await_close();
        assert_eq!(rig.next_acr().acct_session_id(), "before");
        let log = rig.gateway.log();
        let line = log.lines().find(|l| l.contains("closed") && l.contains(&source.to_string()));
        assert!(line.is_some_and(|line| line.contains(cause) && line.contains("lab")), "{log}");
    }
    await_closed(&rig.gateway, "bad_packet", cases.len());
    assert_eq!(rig.gateway.count("/clients/0/discarded"), cases.len());
    assert_eq!(rig.gateway.count("/radius/discarded/malformed"), 3);
    rig.assert_nothing_more();
}

#[test]
fn other_packet_types_get_silence_and_leave_the_connection_open() {
    let rig = Rig::with(tcp_setup());
    let mut wire = connect(&rig.gateway);
    for code in [1, 43, 250] {
        wire.send(&Record::start("other").packet(code, 1, [7; 16], SECRET));
    }
    wire.account(&Record::start("a"));
    assert_eq!(rig.gateway.count("/radius/discarded/unknown_type"), 3);
}

#[test]
fn an_entry_serves_only_its_own_transport() {
    let other_clients =
        "{name: stream, address: [127.0.0.1, 127.0.1.1], transport: tcp, secret: b}";
    let setup = Setup { client: "", client_address: "127.0.0.0/24", other_clients, ..tcp_setup() };
    let mut rig = Rig::with(setup);
    let mut wire = connect(&rig.gateway);
    wire.secret = "b";
    wire.account(&Record::start("tcp"));
    rig.nas.account(&Record::start("udp"));
    connect(&rig.gateway).assert_refused();

    let address = listener(&rig.gateway, "listen_tcp");
    for _ in 0..20 {
        Wire::tcp("127.0.0.2", address).assert_refused();
    }
    await_closed(&rig.gateway, "unknown_client", 20);
    assert!(rig.gateway.await_log("unknown client").contains("`transport: tcp`"));
    assert!(rig.gateway.log().matches("unknown client").count() < 10);
    let nas = Nas::at("127.0.1.1", rig.gateway.address());
    nas.send_bytes(&Record::start("stranger").request(1, "b"));
    rig.gateway.await_status("/radius/discarded/unknown_client", 1);
    rig.gateway.assert_settles(2, 0);
}

#[test]
fn a_half_closed_connection_gets_its_responses() {
    let rig = withholding();
    let (mut wire, requests) = (connect(&rig.gateway), starts(5, SECRET));
    wire.send(&[&requests.concat()[..], &requests[0][..30]].concat());
    wire.half_close();
    rig.gateway.await_status("/radius/discarded/malformed", 1);
    release(&rig, 5);
    wire.await_responses(&requests);
    wire.await_close();
}

#[test]
fn a_response_does_not_go_to_a_later_connection() {
    let mut rig = withholding();
    let mut first = connect(&rig.gateway);
    first.send(&Record::start("a").request(1, SECRET));
    rig.gateway.await_status("/ledger/stored", 1);
    socket2::SockRef::from(&first.socket).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(first);
    await_closed(&rig.gateway, "broken", 1);
    rig.gateway.await_status("/radius/connections/open", 0);

    let mut second = connect(&rig.gateway);
    second.exchange(&[rig.nas.status_server()]);
    release(&rig, 1);
    rig.gateway.await_status("/radius/send_failures", 1);
    second.account(&Record::start("b"));
}

#[test]
fn a_sessions_requests_are_all_answered_when_resent_on_a_new_connection() {
    for mode in ["auto", "delivered"] {
        let radius = &format!("{TCP}, reply_wait: 1h");
        let client = &format!("transport: tcp, reply: {mode}");
        let mut rig = Rig::with(Setup { radius, client, diameter: PATIENT, ..tcp_setup() });
        rig.server.on_acr(|_| Reaction::Ignore);
        let requests =
            Vec::from_iter((0..200).map(|n| Record::interim("a", n).request(n as u8, SECRET)));
        let mut first = connect(&rig.gateway);
        first.send(&requests.concat());
        rig.gateway.await_status("/ledger/stored", 200);
        let acr = rig.next_acr();
        socket2::SockRef::from(&first.socket).set_linger(Some(std::time::Duration::ZERO)).unwrap();
        drop(first);
        await_closed(&rig.gateway, "broken", 1);

        let mut second = connect(&rig.gateway);
        second.send(&requests.concat());
        rig.gateway.await_status("/radius/duplicates", 200);
        rig.server.heal();
        rig.server.send(&acr.answer(2001, &[]));
        second.await_responses(&requests);
        rig.gateway.assert_settles(200, 0);
    }
}

#[test]
fn a_datagram_that_loses_its_place_is_answered_and_takes_none_from_a_connection() {
    let radius = &format!("{TCP}, reply_wait: 1h");
    let mut rig = Rig::with(Setup { radius, diameter: PATIENT, ..tcp_setup() });
    rig.server.on_acr(|_| Reaction::Ignore);
    let (mut wire, request) = (connect(&rig.gateway), Record::start("a").request(1, SECRET));
    wire.send(&request);
    let acr = rig.next_acr();
    let retries = [1, 2, 3, 4, 5].map(|_| rig.nas.send(&Record::start("a")));
    rig.nas.await_response(&retries[0]);
    assert_eq!(rig.gateway.count("/radius/responses"), 1);
    rig.server.send(&acr.answer(2001, &[]));
    wire.await_responses(&[request]);
}

#[test]
fn a_stop_sends_the_responses_in_hand_and_frees_the_port() {
    let radius = &format!("{TCP}, reply_wait: 1h");
    let mut rig = Rig::with(Setup { radius, ..tcp_setup() });
    rig.server.on_acr(|_| Reaction::Ignore);
    let address = listener(&rig.gateway, "listen_tcp");
    let (mut wire, requests) = (connect(&rig.gateway), starts(5, SECRET));
    wire.send(&requests.concat());
    rig.server.await_record(4);
    assert_eq!(rig.gateway.count("/radius/responses"), 0);
    rig.gateway.process.signal(Signal::SIGTERM);
    wire.await_responses(&requests);
    wire.await_close();
    assert_eq!(rig.gateway.process.await_exit().code(), Some(0));

    let radius = &format!("listen_tcp: '{address}'");
    Setup { radius, ..tcp_setup() }.write(rig.gateway.folder(), &[rig.server.address]);
    rig.start_again();
    Wire::tcp("127.0.0.1", address).account(&Record::start("after"));
}
