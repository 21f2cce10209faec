//! FreeRADIUS's radclient and radsecproxy as the client.

use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::process::Command;

use tempfile::NamedTempFile;

use super::tls::{ANYONE, Site};
use super::*;
use crate::harness::pki::{Authority, Leaf};

/// radclient succeeds only if every response is authentic.
fn radclient(protocol: &str, server: SocketAddr, kind: &str, packets: &str) {
    let mut process = Process::spawn(
        Command::new("radclient")
            .args(["-x", "-P", protocol, "-r", "1", "-t", &PATIENCE.as_secs().to_string()])
            .args([&server.to_string(), kind, SECRET]),
    );
    writeln!(process.child.stdin.as_ref().unwrap(), "{packets}").unwrap();
    assert!(process.await_exit().success());
    assert!(process.stdout().contains("Received Accounting-Response"));
}

fn send_session(rig: &mut Rig, protocol: &str, server: SocketAddr) {
    let packets = ["Start", "Interim-Update", "Stop"].map(|status| {
        format!(
            "Acct-Status-Type = {status}, Acct-Session-Id = \"s\", NAS-Identifier = \"bng\", \
             User-Name = \"alice@example.net\""
        )
    });
    radclient(protocol, server, "acct", &packets.join("\n\n"));
    assert_one_session(&[rig.next_acr(), rig.next_acr(), rig.next_acr()]);
    rig.assert_nothing_more();
}

/// A radsecproxy that takes UDP and passes everything on over TLS.
struct Proxy {
    address: SocketAddr,
    _process: Process,
    _config: NamedTempFile,
}

impl Proxy {
    fn start(site: &Site, own: &Leaf) -> Self {
        // Other tests take their ports at other addresses, so this one stays free.
        let address = UdpSocket::bind("127.0.66.14:0").unwrap().local_addr().unwrap();
        let (config, port) = (NamedTempFile::new().unwrap(), site.address.port());
        let [ca, certificate, key] =
            [&site.authority.ca_file, &own.cert_file, &own.key_file].map(|path| path.display());
        let text = format!(
            "ListenUDP {address}\n\
             tls default {{\n CACertificateFile {ca}\n CertificateFile {certificate}\n \
             CertificateKeyFile {key}\n}}\n\
             client nas {{\n host 127.0.0.0/8\n type udp\n secret {SECRET}\n}}\n\
             server radiam {{\n host 127.0.0.1\n port {port}\n type tls\n secret radsec\n}}\n\
             realm * {{\n server radiam\n accountingServer radiam\n}}\n"
        );
        fs::write(&config, text).unwrap();
        let mut process = Process::spawn(
            Command::new("radsecproxy").args(["-f", "-d", "4", "-c"]).arg(config.path()),
        );
        process.await_line("listening for udp");
        Self { address, _process: process, _config: config }
    }
}

#[test]
#[ignore = "needs radclient: run scripts/test"]
fn radclient_over_tcp() {
    let mut rig = Rig::with(Setup { client: "transport: tcp", ..tcp_setup() });
    let address = listener(&rig.gateway, "listen_tcp");
    send_session(&mut rig, "tcp", address);
    radclient("tcp", address, "status", "Message-Authenticator = 0x00");
}

#[test]
#[ignore = "needs radclient and radsecproxy: run scripts/test"]
fn radsecproxy_over_tls() {
    let client = "{name: proxy, address: 127.0.0.1, transport: tls, certificate_name: p.example}";
    let mut site = Site::new(client, "");
    let proxy = Proxy::start(&site, &site.authority.issue(&["p.example"]));
    site.rig.gateway.await_status("/radius/connections/open", 1);
    send_session(&mut site.rig, "udp", proxy.address);
    assert_eq!(site.rig.gateway.count("/clients/1/requests"), 3);
}

#[test]
#[ignore = "needs radsecproxy: run scripts/test"]
fn radsecproxy_with_a_foreign_or_expired_certificate_is_refused() {
    for reason in ["unknown issuer", "expired at 2021-01-01"] {
        let (mut site, foreign) = (Site::new(ANYONE, ""), Authority::new("Another CA"));
        let own = match reason {
            "unknown issuer" => foreign.issue(&["p.example"]),
            _ => site.authority.issue_expired(&["p.example"]),
        };
        let _proxy = Proxy::start(&site, &own);
        assert!(site.rig.gateway.await_log("handshake failed").contains(reason));
    }
}
