//! The RADIUS exchange.

use std::net::SocketAddr;
use std::process::Command;

use crate::harness::nas::{ZEROS, hmac};
use crate::harness::*;

/// Each NAS checks the source of its response. The requests go together, to share a batch.
fn ask_at_each(rig: &Rig, source: &str, addresses: &[&str]) {
    let asking = Vec::from_iter(addresses.iter().map(|ip| {
        let asked = SocketAddr::new(ip.parse().unwrap(), rig.gateway.address().port());
        let mut nas = Nas::at(source, asked);
        (nas.send(&Record::start(ip)), nas)
    }));
    for (request, nas) in asking {
        nas.await_response(&request);
        nas.exchange(&request);
    }
}

#[test]
fn a_host_with_several_ipv4_addresses() {
    for listen in ["0.0.0.0:0", "[::]:0"] {
        let rig = Rig::with(Setup { listen: &[listen], ..Setup::default() });
        ask_at_each(&rig, "127.0.0.1", &["127.0.0.2", "127.0.0.1", "127.9.9.9"]);
        rig.gateway.assert_settles(3, 0);
    }
}

/// Loopback has one IPv6 address, so the test runs itself again in a network of its own.
#[test]
#[ignore = "needs the right to make a network namespace"]
fn a_host_with_several_ipv6_addresses_and_a_floating_one() {
    const INSIDE: &str = "RADIAM_TEST_IN_NAMESPACE";
    if std::env::var_os(INSIDE).is_none() {
        let probe = ["ip", "link", "set", "lo", "up"];
        let Some(mut unshare) = outside::unshare("--net", &probe) else { return };
        let mut inner = Process::spawn(
            unshare
                .arg(std::env::current_exe().unwrap())
                .args(["--ignored", "--exact", std::thread::current().name().unwrap()])
                .env(INSIDE, "1"),
        );
        return assert!(inner.await_exit().success() && inner.stdout().contains(" 1 passed"));
    }
    let ip = |words: &str| {
        assert!(Command::new("ip").args(words.split(' ')).status().unwrap().success(), "{words}");
    };
    ip("link set lo up");
    ip("address add 2001:db8::1 dev lo nodad");
    ip("address add 2001:db8::2 dev lo nodad");
    // Both wildcards on one port, as a dual-stack site has them.
    let listen = &["0.0.0.0:1813", "[::]:1813"];
    let client_address = "[127.0.0.1, '2001:db8::/64']";
    let rig = Rig::with(Setup { listen, client_address, ..Setup::default() });
    ask_at_each(&rig, "2001:db8::1", &["2001:db8::2", "2001:db8::1"]);

    ip("address add 2001:db8::3 dev lo nodad");
    ip("address add 192.0.2.3 dev lo");
    ask_at_each(&rig, "2001:db8::1", &["2001:db8::3"]);
    ask_at_each(&rig, "127.0.0.1", &["192.0.2.3"]);
    rig.gateway.assert_settles(4, 0);
}

#[test]
fn bytes_after_length() {
    let mut rig = Rig::new();
    let request = rig.nas.sign(&Record::start("a"));
    for padding in [&b"\x19\x07class"[..], &[0; 5000]] {
        rig.nas.exchange(&[&request, padding].concat());
    }
    assert_eq!(rig.next_acr().data(avp::CLASS), None);
    rig.assert_nothing_more();
}

#[test]
fn message_authenticator_in_an_accounting_request() {
    let mut rig = Rig::new();
    rig.nas.send(&Record::start("wrong").and(attr::MESSAGE_AUTHENTICATOR, &[1; 16]));
    let response =
        rig.nas.account(&Record::start("right").and(attr::MESSAGE_AUTHENTICATOR, &ZEROS));
    assert_eq!(response.len(), 20);
    assert_eq!(rig.next_acr().data(attr::MESSAGE_AUTHENTICATOR.into()), None);
    assert_eq!(rig.gateway.count("/radius/discarded/bad_message_authenticator"), 1);
    rig.assert_nothing_more();
}

#[test]
fn message_authenticator_is_required_by_option() {
    let mut rig = Rig::with_client("require_message_authenticator: true");
    rig.nas.send(&Record::start("without"));
    rig.forward(&Record::start("with").and(attr::MESSAGE_AUTHENTICATOR, &ZEROS));
    assert_eq!(rig.gateway.count("/radius/discarded/no_message_authenticator"), 1);
    rig.assert_nothing_more();
}

#[test]
fn message_authenticator_is_added_to_responses_by_option() {
    for choice in ["zeros", "request"] {
        let mut rig = Rig::with_client(&format!("response_message_authenticator: {choice}"));
        let request = rig.nas.sign(&Record::start("a").and(attr::PROXY_STATE, "state"));
        let response = rig.nas.exchange(&request);
        assert_eq!(response[20..22], [attr::MESSAGE_AUTHENTICATOR, 18]);
        let field = if choice == "zeros" { &ZEROS } else { &request[4..20] };
        let signed = [&response[..4], field, &response[20..22], &ZEROS, &response[38..]].concat();
        assert_eq!(response[22..38], hmac(&signed, SECRET));
    }
}

#[test]
fn an_all_zero_authenticator() {
    let mut rig = Rig::new();
    rig.nas.send_bytes(&Record::start("a").packet(4, 1, ZEROS, SECRET));
    rig.nas.assert_unanswered();
    assert_eq!(rig.gateway.count("/radius/discarded/zero_authenticator"), 1);
    rig.assert_nothing_more();
}

#[test]
fn an_all_zero_authenticator_is_accepted_by_option() {
    let mut rig = Rig::with_client("accept_zero_authenticator: true");
    rig.nas.send_bytes(&Record::start("wrong secret").request(1, "another"));
    for session in ["a", "b"] {
        let request = Record::start(session).packet(4, 1, ZEROS, SECRET);
        assert_eq!(rig.nas.exchange(&request), rig.nas.exchange(&request));
        assert_eq!(rig.next_acr().acct_session_id(), session);
    }
    rig.assert_nothing_more();
}

#[test]
fn one_nas_floods_and_is_rate_limited_by_option() {
    let other_clients =
        &format!("{{name: flood, address: 127.0.0.2, secret: {SECRET}, rate_limit: 2}}");
    let mut rig = Rig::with(Setup { other_clients, ..Setup::default() });
    let mut flood = Nas::at("127.0.0.2", rig.gateway.address());
    for seconds in 0..100 {
        flood.send(&Record::interim("flood", seconds));
    }
    for seconds in 0..100 {
        rig.nas.account(&Record::interim("calm", seconds));
    }
    let limited = rig.gateway.count("/radius/discarded/rate_limited");
    assert!((50..=98).contains(&limited), "{limited}");
    assert!(rig.gateway.await_log("rate_limit").contains("flood"));
    rig.gateway.assert_settles(200 - limited, 0);
    (limited..100).for_each(|_| drop(flood.receive()));
    flood.assert_unanswered();

    // What was held off is not lost: the NAS's retry is taken in time.
    wait_for("a retry to be taken", || {
        flood.send(&Record::stop("flood", 100));
        rig.server.records().iter().any(|acr| acr.record_type() == record_type::STOP).then_some(())
    });
}
