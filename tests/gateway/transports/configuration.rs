//! What `radiam check` says about a peer's entry and its PEM files.

use std::fs;

use tempfile::TempDir;

use crate::harness::gateway::radiam;
use crate::harness::pki::Authority;

/// The exit code and the output for a peer with these keys, on line 6.
fn check(folder: &TempDir, peer: &str) -> (Option<i32>, String) {
    let text = format!(
        "radius: {{clients: [{{name: lab, address: 127.0.0.1, secret: tr0ub4dor-and-3}}]}}\n\
         spool: {{dir: spool}}\n\
         diameter:\n  origin_host: gw.example.net\n  origin_realm: example.net\n  \
         peers: [{{name: aaa, {peer}}}]\n"
    );
    fs::write(folder.path().join("radiam.yaml"), text).unwrap();
    let (code, process) = radiam(folder.path(), &["check", "-c", "radiam.yaml"]);
    (code, process.stdout() + &process.stderr())
}

#[track_caller]
fn assert_refused(folder: &TempDir, peer: &str, reason: &str) -> String {
    let (code, output) = check(folder, peer);
    let is_placed = output.contains("radiam.yaml:6: diameter.peers[0]");
    assert!(code == Some(1) && is_placed && output.contains(reason), "{peer}: {output}");
    output
}

#[test]
fn an_entry_that_cannot_work_is_refused_with_its_line() {
    let folder = TempDir::new().unwrap();
    for (peer, reason) in [
        ("transport: tcp", "exactly one of `address` and `discover`"),
        ("address: a.example, discover: example.net", "exactly one of"),
        ("discover: 192.0.2.1", "expected a realm"),
        ("address: [192.0.2.1, 192.0.2.2]", "only SCTP takes several addresses"),
        ("address: ['192.0.2.1:1', 192.0.2.2], transport: sctp", "the same port"),
        ("address: [192.0.2.1, 192.0.2.1], transport: sctp", "listed twice"),
        ("address: []", "expected a host and port"),
        ("address: a.example, transport: sctp, tls: {ca_file: ca.pem}", "DTLS over SCTP"),
        ("address: a.example, transport: tls", "add a `tls` block"),
        ("address: a.example, tls: {}", "`ca_file` is missing"),
        ("address: a.example, tls: ~", "`ca_file` is missing"),
        ("address: a.example, tls: {verify: false}", "unknown key"),
        ("address: a.example, local_address: 0.0.0.0", "an IP address of this machine"),
    ] {
        assert_refused(&folder, peer, reason);
    }
}

#[test]
fn a_faulty_pem_file_is_named_and_no_key_is_shown() {
    let (folder, authority) = (TempDir::new().unwrap(), Authority::new("Test CA"));
    let [own, other] = [(); 2].map(|()| authority.issue(&["gw.example.net"]));
    let [ca, cert, key, other_key] =
        [&authority.ca_file, &own.cert_file, &own.key_file, &other.key_file]
            .map(|path| fs::read_to_string(path).unwrap());
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let peer = "address: a.example, tls: {ca_file: ca.pem, cert_file: cert.pem, key_file: key.pem}";
    let from_windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let restore = || {
        write("ca.pem", &from_windows(&ca).repeat(2));
        write("cert.pem", &from_windows(&cert));
        write("key.pem", &from_windows(&key));
    };
    restore();
    assert_eq!(check(&folder, peer).0, Some(0));

    let secret_line = key.lines().nth(2).unwrap();
    for (name, text, reason) in [
        ("ca.pem", "", "ca.pem is empty"),
        ("ca.pem", "words", "ca.pem has no PEM block `BEGIN CERTIFICATE`"),
        ("ca.pem", "0\u{82}\0\0", "ca.pem is not PEM text"),
        ("ca.pem", &format!("{}\n{ca}", &ca[..200]), "ca.pem has a"),
        ("cert.pem", &key, "cert.pem has no PEM block `BEGIN CERTIFICATE`"),
        ("key.pem", &cert, "key.pem has no PEM block `BEGIN PRIVATE KEY`"),
        ("key.pem", &other_key, "key.pem is not the key of the first certificate in cert.pem"),
        ("key.pem", &key[..key.len() - 20], "key.pem has a PEM block without its END line"),
        ("key.pem", &key.replace('\n', " "), "key.pem has a"),
        ("key.pem", &key.replace("PRIVATE", "ENCRYPTED PRIVATE"), "key.pem has a passphrase"),
    ] {
        restore();
        write(name, text);
        assert!(!assert_refused(&folder, peer, reason).contains(secret_line));
    }
    restore();
    assert_refused(&folder, &peer.replace("key.pem", "gone.pem"), "cannot read gone.pem");
    assert_refused(&folder, &peer.replace(", key_file: key.pem", ""), "`key_file` is missing");
    let pasted = peer.replace("key.pem", &format!("{key:?}"));
    assert!(!assert_refused(&folder, &pasted, "not its contents").contains(secret_line));
}
