//! Peers from NAPTR and SRV records, with dnsmasq as the DNS server.

use super::names::{DNS, dnsmasq};
use super::tls::{Front, HOST};
use super::{account, await_refusal, gateway_with};
use crate::harness::outside::in_own_network;
use crate::harness::pki::Authority;
use crate::harness::*;

/// Every name under example.net and example.org is this machine.
const HOSTS: &str = "address=/example.net/example.org/127.0.0.1";

fn naptr(name: &str, order: u16, flag: &str, service: &str, next: &str) -> String {
    format!("naptr-record={name},{order},10,{flag},{service},,{next}")
}

fn srv(name: &str, host: &str, port: u16, priority: u16) -> String {
    format!("srv-host={name},{host},{port},{priority},1")
}

/// Waits until the gateway's peers are these, in any order.
#[track_caller]
fn await_peers(gateway: &Gateway, wanted: &[String]) {
    let (mut wanted, mut last) = (wanted.to_vec(), Vec::new());
    wanted.sort();
    wait_for(&format!("the peers {wanted:?}"), || {
        let status = gateway.status();
        let peers = status["destinations"][0]["peers"].as_array().unwrap().iter();
        let mut found =
            Vec::from_iter(peers.map(|peer| peer["address"].as_str().unwrap().to_owned()));
        found.sort();
        if found != last {
            println!("the peers are {found:?}");
            last = found;
        }
        (last == wanted).then_some(())
    });
}

#[track_caller]
fn await_open(gateway: &Gateway, count: usize) {
    wait_for("the peers to open", || {
        let status = gateway.status();
        let peers = status["destinations"][0]["peers"].as_array().unwrap().iter();
        (peers.filter(|peer| peer["state"] == "open").count() == count).then_some(())
    });
}

#[test]
#[ignore = "needs dnsmasq: run scripts/test"]
fn naptr_records_choose_by_application_and_transport_and_give_the_order() {
    in_own_network(|| {
        let servers = [(); 3].map(|()| Server::up());
        let [first, second, third] = servers.each_ref().map(|server| server.address.port());
        let realm = "example.net";
        let _dns = dnsmasq(&[
            HOSTS.into(),
            naptr(realm, 1, "a", "aaa+ap4:diameter.tcp", "credit.example.net"),
            naptr(realm, 1, "a", "aaa+ap3:diameter.tls.tcp", "secure.example.net"),
            naptr(realm, 1, "a", "aaa+ap3:diameter.sctp", "sctp.example.net"),
            naptr(realm, 1, "a", "aaa:diameter.tcp", "general.example.net"),
            naptr(realm, 1, "a", "SIP+D2T", "sip.example.net"),
            naptr(realm, 10, "S", "AAA+AP3:diameter.sctp:diameter.tcp", "_main.example.net"),
            naptr(realm, 20, "", "aaa+ap3", "more.example.net"),
            naptr(realm, 30, "a", "aaa+ap3:diameter.tcp", "last.example.net"),
            naptr(realm, 40, "s", "aaa+ap3:diameter.tcp", "_refused.example.com"),
            naptr("more.example.net", 1, "s", "aaa+ap3:diameter.tcp", "_spare.example.net"),
            naptr("more.example.net", 2, "", "aaa+ap3", "more.example.net"),
            srv("_main.example.net", "z.example.net", first, 5),
            srv("_main.example.net", "y.example.net", second, 6),
            srv("_spare.example.net", "x.example.net", third, 0),
            srv("_diameter._tcp.example.net", "fallback.example.net", 1, 0),
        ]);
        let mut gateway = gateway_with("discover: Example.NET", DNS);
        let peers = [("z", first), ("y", second), ("x", third), ("last", 3868)];
        await_peers(&gateway, &peers.map(|(name, port)| format!("{name}.example.net:{port}")));
        gateway.await_log("cannot look up _refused.example.com");
        for (index, server) in servers.iter().enumerate() {
            await_open(&gateway, 3 - index);
            account(&gateway, &format!("S{index}"), 2);
            gateway.assert_settles(2 * (index + 1), 0);
            assert_eq!(server.records().len(), 2);
            server.stop();
        }
    });
}

#[test]
#[ignore = "needs dnsmasq: run scripts/test"]
fn srv_records_are_asked_again_and_outlast_a_failure_of_dns() {
    in_own_network(|| {
        let [old, new] = [(); 2].map(|()| Server::up());
        let zone = |server: &Server| {
            let port = server.address.port();
            let dns = dnsmasq(&[
                HOSTS.into(),
                srv("_diameter._tcp.example.net", "a.example.net", port, 0),
            ]);
            (dns, [format!("a.example.net:{port}")])
        };
        let (dns, peers) = zone(&old);
        let mut gateway = gateway_with("discover: example.net", DNS);
        await_open(&gateway, 1);
        drop(dns);
        gateway.await_log("cannot look up");
        // The entry itself is listed while its look-up fails.
        await_peers(&gateway, &[peers[0].clone(), "example.net".into()]);
        account(&gateway, "A", 2);
        gateway.assert_settles(2, 0);

        let (_dns, peers) = zone(&new);
        await_peers(&gateway, &peers);
        account(&gateway, "B", 3);
        gateway.assert_settles(5, 0);
        assert_eq!([old.records().len(), new.records().len()], [2, 3]);
    });
}

#[test]
#[ignore = "needs dnsmasq: run scripts/test"]
fn of_many_peers_the_best_sixteen_are_kept() {
    in_own_network(|| {
        let name = "_diameter._tcp.example.net";
        let mut zone = Vec::from_iter((1..=100).map(|n| srv(name, "a.example.net", n, 1000 - n)));
        // With no target, it says that there is no such service.
        zone.extend([HOSTS.into(), format!("srv-host={name}")]);
        let _dns = dnsmasq(&zone);
        let gateway = gateway_with("discover: example.net", DNS);
        await_peers(&gateway, &Vec::from_iter((85..=100).map(|n| format!("a.example.net:{n}"))));
    });
}

#[test]
#[ignore = "needs dnsmasq: run scripts/test"]
fn of_many_peers_with_one_priority_the_heaviest_are_kept() {
    in_own_network(|| {
        let name = "_diameter._tcp.example.net";
        let mut zone = Vec::from_iter((1..=16).map(|n| srv(name, "a.example.net", n, 0)));
        zone.extend([HOSTS.into(), format!("srv-host={name},z.example.net,1,0,1000")]);
        let _dns = dnsmasq(&zone);
        let mut wanted = Vec::from_iter((1..=15).map(|n| format!("a.example.net:{n}")));
        wanted.push("z.example.net:1".into());
        await_peers(&gateway_with("discover: example.net", DNS), &wanted);
    });
}

#[test]
#[ignore = "needs dnsmasq and Python: run scripts/test"]
fn with_tls_a_peer_must_speak_it_and_belong_to_the_realm() {
    in_own_network(|| {
        let (authority, clear) = (Authority::new("Test CA"), Server::up());
        let plain = Front::start(&authority.issue(&[HOST]), &[]);
        let hosting = Front::start(&authority.issue(&[HOST, "example.net"]), &[]);
        let _dns = dnsmasq(&[
            HOSTS.into(),
            srv("_diameters._tcp.example.org", HOST, plain.port, 0),
            srv("_diameters._tcp.example.net", HOST, plain.port, 0),
            srv("_diameters._tcp.example.net", HOST, hosting.port, 1),
            srv("_diameter._tcp.example.net", HOST, clear.address.port(), 0),
            srv("_diameter._tcp.clear.example.net", HOST, clear.address.port(), 0),
        ]);
        let start = |realm| {
            gateway_with(&format!("discover: {realm}, tls: {{{}}}", authority.keys(None)), DNS)
        };
        let mut gateway = start("example.net");
        await_refusal(&mut gateway, "its certificate is not valid for example.net");
        account(&gateway, "A", 2);
        gateway.assert_settles(2, 0);
        assert_eq!([plain.server.messages().len(), hosting.server.records().len()], [0, 2]);

        await_open(&start("example.org"), 1);
        start("clear.example.net").await_log("DNS names no peer for clear.example.net");
        assert!(clear.messages().is_empty());
    });
}
