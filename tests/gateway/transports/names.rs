//! Peers by host name, with dnsmasq as the DNS server.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::process::Command;

use socket2::{Domain, Socket, Type};

use super::tls::{Front, HOST};
use super::{account, await_refusal, gateway_with, host_addresses};
use crate::harness::outside::{in_own_network, ip};
use crate::harness::pki::Authority;
use crate::harness::*;

/// The key that leads a gateway to `dnsmasq`.
pub const DNS: &str = "dns_servers: '127.0.0.1:5300'";

/// Knows all about example.net and example.org, and refuses other questions. For `in_own_network`.
pub fn dnsmasq(options: &[impl AsRef<str>]) -> Process {
    let usual = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces \
        --listen-address=127.0.0.1 --port=5300 --local=/example.net/example.org/ --local-ttl=1 \
        --log-queries --log-facility=-";
    let options = options.iter().map(|option| format!("--{}", option.as_ref()));
    let mut process =
        Process::spawn(Command::new("/usr/sbin/dnsmasq").args(usual.split(' ')).args(options));
    process.await_line("started");
    process
}

#[test]
#[ignore = "needs dnsmasq: run scripts/test"]
fn a_name_is_resolved_again_for_each_connection() {
    in_own_network(|| {
        // A connection to one of these comes from the same, so the CER shows which was called.
        ip("address add 192.0.2.1 dev lo");
        ip("address add 192.0.2.2 dev lo");
        let server = Server::down_at(Ipv4Addr::UNSPECIFIED.into());
        let dns = dnsmasq(&["host-record=other.example.net,192.0.2.1"]);
        let peer = format!("address: 'aaa.example.net:{}'", server.address.port());
        let mut gateway = gateway_with(&peer, DNS);
        await_refusal(&mut gateway, "cannot resolve aaa.example.net: it has no address");
        drop(dns);
        for (index, address) in ["192.0.2.1", "192.0.2.2"].into_iter().enumerate() {
            let _dns = dnsmasq(&[format!("host-record=aaa.example.net,{address},3600")]);
            if index > 0 {
                server.stop();
            }
            server.start();
            let cers = server.await_requests(command::CAPABILITIES_EXCHANGE, index + 1);
            assert_eq!(host_addresses(&cers[index]), [address]);
            gateway.await_peer(0, "open");
        }
    });
}

#[test]
#[ignore = "needs dnsmasq: run scripts/test"]
fn a_silent_first_address_does_not_hide_the_second() {
    in_own_network(|| {
        let server = Server::up();
        // A listener whose queue is full drops every SYN. IPv6 is tried first.
        let silent = SocketAddr::from((Ipv6Addr::LOCALHOST, server.address.port()));
        let listener = Socket::new(Domain::IPV6, Type::STREAM, None).unwrap();
        listener.bind(&silent.into()).unwrap();
        listener.listen(0).unwrap();
        let _queued = TcpStream::connect(silent).unwrap();
        let _dns = dnsmasq(&["host-record=aaa.example.net,127.0.0.1,::1"]);
        let gateway = gateway_with(&format!("address: 'aaa.example.net:{}'", silent.port()), DNS);
        let status = gateway.await_status("/destinations/0/peers/0/state", "open");
        assert!(status["destinations"][0]["peers"][0]["last_error"].is_null(), "{status}");
    });
}

#[test]
#[ignore = "needs the right to make a network namespace"]
fn the_system_resolves_names_by_default_and_the_source_can_be_chosen() {
    in_own_network(|| {
        let server = Server::up();
        let peer = format!("address: 'localhost:{}', local_address", server.address.port());
        let mut gateway = gateway_with(&format!("{peer}: 192.0.2.9"), "");
        await_refusal(&mut gateway, "cannot use local_address 192.0.2.9");
        ip("address add 192.0.2.9 dev lo");
        let cers = server.await_requests(command::CAPABILITIES_EXCHANGE, 1);
        assert_eq!(host_addresses(&cers[0]), ["192.0.2.9"]);
    });
}

#[test]
#[ignore = "needs dnsmasq and Python: run scripts/test"]
fn a_redirect_keeps_tls_and_checks_the_new_name() {
    in_own_network(|| {
        let authority = Authority::new("Test CA");
        let _dns = dnsmasq(&["host-record=next.example.org,127.0.0.1"]);
        let own = authority.issue(&["gw.example.net"]);
        let agent =
            Front::start(&authority.issue(&[HOST, "agent.example.org"]), &["--port", "5868"]);
        let options = ["--client-ca", authority.ca_file.to_str().unwrap()];
        let next = Front::start(&authority.issue(&[HOST, "next.example.org"]), &options);
        let clear = Server::up();
        let uris = [
            format!("aaa://next.example.org:{}", clear.address.port()),
            format!("aaas://next.example.org:{}", next.port),
        ];
        let redirect_host = |uri: &String| Avp::new(292, uri);
        let hosts = Vec::from_iter(uris.iter().map(redirect_host));
        agent.server.on_acr(move |acr| Reaction::Send(acr.answer(3006, &hosts)));
        let keys = authority.keys(Some(&own));
        let gateway = gateway_with(
            &format!("address: 127.0.0.1, tls: {{{keys}, server_name: agent.example.org}}"),
            &format!("{DNS}, redirect_to: [next.example.org]"),
        );
        account(&gateway, "A", 2);
        gateway.assert_settles(2, 0);
        assert_eq!(next.server.records().len(), 2);
        assert!(clear.messages().is_empty());
    });
}
