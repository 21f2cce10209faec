//! TLS, with OpenSSL in front of the harness's server.

use std::process::Command;

use tempfile::TempDir;

use super::{account, await_refusal, gateway_with};
use crate::harness::pki::{Authority, Leaf};
use crate::harness::*;

/// The Origin-Host of the harness's server.
pub const HOST: &str = "aaa.example.org";

pub struct Front {
    pub server: Server,
    pub port: u16,
    process: Process,
}

impl Front {
    pub fn start(leaf: &Leaf, options: &[&str]) -> Self {
        let server = Server::up();
        let [cert, key] = [&leaf.cert_file, &leaf.key_file].map(|path| path.to_str().unwrap());
        let server_port = server.address.port().to_string();
        let arguments = [&[cert, key, &server_port], options].concat();
        let mut process = outside::start_peer(&outside::python(), "tls_front.py", &arguments);
        let port = process.await_line("ready")["ready ".len()..].parse().unwrap();
        Self { server, port, process }
    }

    fn gateway(&self, tls: &str) -> Gateway {
        gateway_with(&format!("address: '127.0.0.1:{}', tls: {{{tls}}}", self.port), "")
    }

    /// A record waits, and does not get through.
    #[track_caller]
    fn assert_refusal(&self, tls: &str, reason: &str) {
        let mut gateway = self.gateway(tls);
        await_refusal(&mut gateway, reason);
        account(&gateway, "A", 1);
        assert_eq!(gateway.count("/ledger/pending"), 1);
        assert!(self.server.records().is_empty());
    }
}

fn named(keys: String) -> String {
    format!("{keys}, server_name: {HOST}")
}

#[test]
#[ignore = "needs Python: run scripts/test"]
fn a_reload_keeps_the_connection_until_its_authority_is_distrusted() {
    let authority = Authority::new("Test CA");
    let (leaf, own) = (authority.issue(&[HOST]), authority.issue(&["gw.example.net"]));
    let front = Front::start(&leaf, &[]);
    let mut gateway = front.gateway(&named(authority.keys(Some(&own))));
    gateway.await_peer(0, "open");
    let renewed = authority.issue(&["gw.example.net"]);
    std::fs::copy(&renewed.cert_file, &own.cert_file).unwrap();
    std::fs::copy(&renewed.key_file, &own.key_file).unwrap();
    gateway.command(&["reload"]);
    account(&gateway, "A", 1);
    gateway.assert_settles(1, 0);
    assert_eq!(front.server.requests(command::CAPABILITIES_EXCHANGE).len(), 1);

    std::fs::copy(&Authority::new("Another CA").ca_file, &authority.ca_file).unwrap();
    gateway.command(&["reload"]);
    await_refusal(&mut gateway, "unknown issuer");
}

#[test]
#[ignore = "needs Python: run scripts/test"]
fn a_backlog_drains_over_either_version_after_a_broken_connection() {
    let authority = Authority::new("Test CA");
    let (leaf, own) = (authority.issue(&[HOST]), authority.issue(&["gw.example.net"]));
    let ca = authority.ca_file.to_str().unwrap();
    for (options, version) in [(&[][..], "TLSv1.3"), (&["--tls12"], "TLSv1.2")] {
        let mut front = Front::start(&leaf, &[&["--client-ca", ca], options].concat());
        let mut gateway = front.gateway(&named(authority.keys(Some(&own))));
        gateway.await_peer(0, "open");
        front.process.await_line(version);
        front.server.stop();
        await_refusal(&mut gateway, "closed the connection");
        let mut nas = Nas::new(gateway.address());
        for seconds in 0..200 {
            let record = Record::interim("A", seconds);
            nas.account(&(0..12).fold(record, |record, _| record.and(attr::CLASS, &[7; 250])));
        }
        front.server.start();
        gateway.assert_settles(200, 0);
        front.server.assert_identities_are_sound();
    }
}

#[test]
#[ignore = "needs Python: run scripts/test"]
fn a_certificate_can_name_the_address() {
    let authority = Authority::new("Test CA");
    let front = Front::start(&authority.issue(&["*.example.org", "127.0.0.1"]), &[]);
    let gateway = front.gateway(&authority.keys(None));
    account(&gateway, "A", 2);
    gateway.assert_settles(2, 0);
}

#[test]
#[ignore = "needs Python: run scripts/test"]
fn a_server_with_the_wrong_certificate_is_refused_with_the_reason() {
    let (authority, foreign) = (Authority::new("Test CA"), Authority::new("Foreign CA"));
    let namesake = Authority::new("Test CA");
    for (leaf, reason) in [
        (foreign.issue(&[HOST]), "its certificate has an unknown issuer"),
        (namesake.issue(&[HOST]), "the authority of that name in ca_file did not sign it"),
        (authority.issue_expired(&[HOST]), "its certificate expired at 2021-01-01T00:00:00Z"),
        (authority.issue_for(&[HOST], [2190, 2191]), "is not valid until 2190-01-01"),
        (
            authority.issue(&["b.example.org"]),
            "not valid for aaa.example.org, only for b.example.org",
        ),
    ] {
        let front = Front::start(&leaf, &[]);
        front.assert_refusal(&named(authority.keys(None)), reason);
        assert!(front.server.messages().is_empty());
    }
    let front = Front::start(&authority.issue(&[HOST]), &[]);
    front
        .assert_refusal(&authority.keys(None), "not valid for 127.0.0.1, only for aaa.example.org");
}

#[test]
#[ignore = "needs Python and openssl: run scripts/test"]
fn a_server_with_unsupported_cryptography_is_refused_in_plain_words() {
    let folder = TempDir::new().unwrap();
    // rcgen makes none of these.
    let issue = |name: &str, options: &str| {
        let words = format!(
            "req -x509 -nodes -subj /CN={name} -addext subjectAltName=DNS:{HOST} \
             -out {name}.pem -keyout {name}.key -newkey {options}"
        );
        let output = Command::new("openssl").args(words.split(' ')).current_dir(&folder).output();
        assert!(output.as_ref().is_ok_and(|output| output.status.success()), "{output:?}");
        let [cert_file, key_file] =
            ["pem", "key"].map(|ending| folder.path().join(name).with_extension(ending));
        Leaf { cert_file, key_file }
    };
    let authority = issue("ca", "rsa:2048 -addext basicConstraints=critical,CA:TRUE");
    let tls = named(format!("ca_file: {:?}", authority.cert_file));
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE";
    let (anything, no_match) = ("DEFAULT:@SECLEVEL=0", "it may share no cipher or key type");
    for (key, ciphers, reason) in [
        ("rsa:1024", anything, "an RSA key in its chain has under 2048 bits"),
        ("rsa:2048 -sha1", anything, "is signed with an unsupported algorithm, such as SHA-1"),
        ("ec -pkeyopt ec_paramgen_curve:P-521", anything, no_match),
        ("rsa:2048", "ECDHE-RSA-AES128-SHA256", no_match),
        ("rsa:2048", "AES256-GCM-SHA384", no_match),
    ] {
        let leaf = issue("leaf", &format!("{key} {signed}"));
        let options = ["--ciphers", ciphers, "--tls12"];
        let options = if ciphers == anything { &options[..2] } else { &options };
        Front::start(&leaf, options).assert_refusal(&tls, reason);
    }
    Front::start(&authority, &[]).assert_refusal(&tls, "is that of an authority (CA:TRUE)");
}

#[test]
#[ignore = "needs Python: run scripts/test"]
fn a_server_cannot_claim_an_origin_host_that_its_certificate_lacks() {
    let authority = Authority::new("Test CA");
    let front = Front::start(&authority.issue(&["b.example.org", "127.0.0.1"]), &[]);
    let reason = "Origin-Host is aaa.example.org, but its certificate is not valid for";
    front.assert_refusal(&authority.keys(None), reason);
}

#[test]
#[ignore = "needs Python: run scripts/test"]
fn a_server_that_refuses_our_certificate_is_quoted() {
    let (authority, foreign) = (Authority::new("Test CA"), Authority::new("Foreign CA"));
    let options = ["--client-ca", authority.ca_file.to_str().unwrap()];
    let front = Front::start(&authority.issue(&[HOST]), &options);
    for (own, reason) in [
        (None, "it requires a certificate from us"),
        (Some(foreign.issue(&["gw.example.net"])), "does not know the issuer of our certificate"),
        (Some(authority.issue_expired(&["gw.example.net"])), "our certificate has expired"),
    ] {
        front.assert_refusal(&named(authority.keys(own.as_ref())), reason);
    }
}

#[test]
fn a_server_without_tls_gets_no_diameter() {
    use std::io::{Read, Write};
    let authority = Authority::new("Test CA");
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, keys) = (listener.local_addr().unwrap(), authority.keys(None));
    let mut gateway = gateway_with(&format!("address: '{address}', tls: {{{keys}}}"), "");
    let watchdog = Message::request(command::DEVICE_WATCHDOG, 0, &[]).write();
    for (answer, reason) in [(&watchdog[..], "does not speak TLS"), (&[], "its port for TLS?")] {
        let (mut stream, mut first) = (listener.accept().unwrap().0, [0]);
        stream.read_exact(&mut first).unwrap();
        assert_eq!(first, [22], "a TLS handshake");
        stream.write_all(answer).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        await_refusal(&mut gateway, reason);
    }
}

#[test]
fn a_redirect_to_tls_is_not_followed_without_an_authority_to_trust() {
    let server = Server::up();
    let uri = format!("aaas://localhost:{}", server.address.port());
    server.on_acr(move |acr| Reaction::Send(acr.answer(3006, &[Avp::new(292, &uri)])));
    let mut gateway =
        gateway_with(&format!("address: '{}'", server.address), "redirect_to: localhost");
    account(&gateway, "A", 1);
    gateway.await_log("it needs TLS, and the peer that sent it has no `tls`");
    assert_eq!(gateway.count("/ledger/delivered"), 0);
}
