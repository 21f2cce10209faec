//! Listeners and transports in the configuration.

use serde_json::json;
use tempfile::TempDir;

use super::*;
use crate::harness::gateway::radiam;
use crate::harness::pki::Authority;

#[test]
fn a_gateway_may_have_no_udp_listener() {
    let server = Server::up();
    let radius = "listen_tcp: ['127.0.0.1:0', '[::1]:0']";
    let setup = Setup { listen: &[], radius, client: "transport: tcp", ..Setup::default() };
    let gateway = Gateway::start(setup, &[server.address]);
    let mut radius = gateway.status()["radius"].take();
    assert_eq!([&radius["listen"], &radius["listen_tls"]], [&json!([]); 2]);
    let addresses: [SocketAddr; 2] = serde_json::from_value(radius["listen_tcp"].take()).unwrap();
    for address in addresses {
        Wire::tcp(&address.ip().to_string(), address).account(&Record::start("a"));
    }
    gateway.assert_settles(2, 0);
}

#[test]
fn unsafe_and_useless_settings_are_errors() {
    let authority = Authority::new("Our CA");
    let keys = authority.keys(Some(&authority.issue(&["gw.example.net"])));
    let all = &format!("{TCP}, tls: {{{keys}}}");
    let same_port = &format!("listen_tcp: '0.0.0.0:1', listen_tls: '0.0.0.0:1', tls: {{{keys}}}");
    let usual = Setup { radius: all, ..Setup::default() };
    let twins = "{name: a, address: 127.0.0.1, transport: tls, certificate_name: a.example}, \
                 {name: b, address: 127.0.0.1, transport: tls, certificate_name: A.example}";
    let without_secret = "{name: a, address: 127.0.0.1, transport: tcp}";
    for (setup, message) in [
        (Setup { client: "transport: [udp, tls]", ..usual }, "tls needs an entry of its own"),
        (Setup { client: "transport: tcp", secret: "radsec", ..usual }, "well-known secret"),
        (Setup { secret: "radsec", ..usual }, "well-known secret"),
        (Setup { other_clients: without_secret, ..usual }, "exactly one of `secret`"),
        (Setup { client: "certificate_name: a.example", ..usual }, "needs `transport: tls`"),
        (Setup { other_clients: twins, ..usual }, "radius.clients[1] already has this address"),
        (Setup { client: "transport: [udp, tcp], rate_limit: 1", ..usual }, "for one transport"),
        (Setup { client: "transport: tls", radius: TCP, ..usual }, "listen_tls has no address"),
        (Setup { listen: &[], ..usual }, "the transport is udp, but radius.listen has no address"),
        (Setup { listen: &[], radius: "", ..usual }, "radius.listen: expected at least one"),
        (Setup { radius: "listen_tls: '127.0.0.1:0'", ..usual }, "the key `tls` is missing"),
        (Setup { radius: same_port, ..usual }, "listed twice"),
    ] {
        let folder = TempDir::new().unwrap();
        setup.write(folder.path(), &["127.0.0.1:3868".parse().unwrap()]);
        let (code, process) = radiam(folder.path(), &["check"]);
        assert!(code == Some(1) && process.stderr().contains(message), "{message}");
    }
}
