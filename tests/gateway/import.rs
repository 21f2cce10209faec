//! `radiam import`, and client lists in a file of their own.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::gateway::{RADIAM, radiam};
use crate::harness::*;

const REST: &str = "diameter: {origin_host: gw.example.net, origin_realm: example.net, \
                    peers: [{name: a, address: 127.0.0.1}]}\nspool: {dir: spool}\n";

fn folder_with(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

/// The standard output and error of a command that must end with `code`.
#[track_caller]
fn run(folder: &Path, arguments: &[&str], code: i32) -> (String, String) {
    let (found, process) = radiam(folder, arguments);
    assert_eq!(found, Some(code));
    (process.stdout(), process.stderr())
}

#[track_caller]
fn check(folder: &Path, radius: &[u8], code: i32) -> String {
    fs::write(folder.join("radiam.yaml"), [b"radius:\n", radius, b"\n", REST.as_bytes()].concat())
        .unwrap();
    let (out, error) = run(folder, &["check"], code);
    out + &error
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part}: {text}");
}

/// A gateway with the client `lab` at 127.0.0.99, and those of `file`.
fn rig_with(file: &Path) -> Rig {
    let radius = format!("clients_file: {file:?}");
    Rig::with(Setup { radius: &radius, client_address: "127.0.0.99", ..Setup::default() })
}

#[test]
#[ignore = "needs the configurations of Debian's freeradius and radsecproxy"]
fn debians_own_files_become_lists_that_pass_the_check() {
    let files =
        [("/etc/radsecproxy.conf", "1 client"), ("/etc/freeradius/3.0/clients.conf", "2 clients")];
    for (file, clients) in files {
        if let Err(error) = fs::File::open(file) {
            // Only root and FreeRADIUS can read its files.
            assert_eq!(error.kind(), std::io::ErrorKind::PermissionDenied);
            continue;
        }
        let folder = TempDir::new().unwrap();
        let (list, report) = run(folder.path(), &["import", file], 0);
        assert_has(&report, &format!("imported {clients}, left out 0"));
        assert!(list.contains("secret: \"testing123\"") && !report.contains("testing123"));
        let pasted = String::from_iter(list.lines().map(|line| format!("  {line}\n")));
        assert_has(&check(folder.path(), pasted.as_bytes(), 0), clients);
        fs::write(folder.path().join("list"), list).unwrap();
        assert_has(&check(folder.path(), b"  clients_file: list", 0), clients);
    }
}

#[test]
#[ignore = "needs radclient"]
fn radclient_is_answered_with_an_awkward_imported_secret() {
    for (written, secret) in [
        (&b"007"[..], &b"007"[..]),
        (br#"" a\"b\c #'%41: $x""#, br#" a"b\c #'%41: $x"#),
        (b"'caf\xe9\t\xc3\xa9'", b"caf\xe9\t\xc3\xa9"),
    ] {
        let text =
            [b"client nas {\r\n ipaddr = 127.0.0.1\r\n secret = ", written, b"\r\n}"].concat();
        let folder = folder_with(&[("in", &text)]);
        run(folder.path(), &["import", "in", "-o", "list"], 0);
        let mut rig = rig_with(&folder.path().join("list"));
        let mut process = Process::spawn(
            Command::new("radclient")
                .args(["-r", "1", "-t", &PATIENCE.as_secs().to_string()])
                .args([&rig.gateway.address().to_string(), "acct"])
                .arg(OsStr::from_bytes(secret)),
        );
        let record = "Acct-Status-Type = Start, Acct-Session-Id = a";
        writeln!(process.child.stdin.as_ref().unwrap(), "{record}").unwrap();
        assert!(process.await_exit().success());
        assert_eq!(rig.next_acr().acct_session_id(), "a");
    }
}

#[test]
fn standard_input_goes_to_a_new_private_file() {
    let folder = TempDir::new().unwrap();
    let import = |row: &str| {
        let mut command = Command::new(RADIAM);
        command.args(["import", "-", "--format", "csv", "-o", "list"]).current_dir(&folder);
        let mut process = Process::spawn(&mut command);
        write!(process.child.stdin.as_ref().unwrap(), "{row}").unwrap();
        (process.await_exit().code(), process.stdout())
    };
    let list = folder.path().join("list");
    assert_eq!(import("address,secret\nnas.example.net,a"), (Some(1), String::new()));
    assert!(!list.exists());
    assert_eq!(import("10.0.0.1;007;a"), (Some(0), String::new()));
    assert_eq!(import("10.0.0.2;008;b"), (Some(1), String::new()));
    let wanted = "clients:\n  - name: \"a\"\n    address: \"10.0.0.1\"\n    secret: \"007\"\n";
    assert_eq!(fs::read_to_string(&list).unwrap(), wanted);
    assert_eq!(list.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn includes_are_followed_within_limits() {
    let folder = folder_with(&[
        ("etc/main", b"$INCLUDE ${confdir}/d/\n$-INCLUDE none\n$INCLUDE none\n$INCLUDE /dev/zero"),
        ("etc/d/a.conf", b"client 10.0.0.1 {\n$INCLUDE ../secret\n}"),
        ("etc/d/b.conf", b"client 10.0.0.2 {\nsecret = $ENV{RADIAM_UNSET}\n}"),
        ("etc/d/b.conf~", b"client 10.0.0.3 {\nsecret = old\n}"),
        ("etc/secret", b"secret = \"x$ENV{PATH}\""),
        ("p[1]/main", b"Include d/*.conf"),
        ("p[1]/d/1.conf", b"client 10.0.0.0/8 {\ntype udp\nsecret a\n}"),
        ("p[1]/d/2.conf", b"client 10.0.0.1 {\ntype udp\nsecret b\n}"),
        ("loop", b"$INCLUDE loop"),
        ("glob-loop", b"include glob-*"),
        ("deep", "$INCLUDE none\n".replace('\n', &"\na {".repeat(100)).as_bytes()),
    ]);
    let (list, report) = run(folder.path(), &["import", "etc/main"], 0);
    assert_has(&list, &format!("secret: \"x{}\"", std::env::var("PATH").unwrap()));
    for part in [
        "b.conf:2: left out: the variable",
        "etc/main:3: left out: cannot include etc/none",
        "etc/main:4: left out: cannot include /dev/zero: it is not a regular file",
        "imported 1 client, left out 3",
    ] {
        assert_has(&report, part);
    }
    let report = run(folder.path(), &["import", "p[1]/main"], 0).1;
    assert_has(&report, "p[1]/d/2.conf:1: left out: shadowed by the entry at p[1]/d/1.conf:1");
    for (file, cause) in [("loop", "itself"), ("glob-loop", "itself"), ("deep", "32 deep")] {
        assert_has(&run(folder.path(), &["import", file], 1).1, cause);
    }
}

#[test]
fn a_fault_in_the_clients_file_names_that_file() {
    let folder = folder_with(&[("list", b"clients:\n- {name: a, address: 10.0.0.1, secret: a}")]);
    let beside =
        |entry: &str| format!("  clients_file: list\n  clients: [{{{entry}}}]").into_bytes();
    for (entry, code, wanted) in [
        ("name: b, address: 10.0.0.2, secret_hex: 00fF", 0, "2 clients"),
        ("name: b, address: 10.0.0.2, secret_hex: 00f", 1, "pairs of hex digits"),
        ("name: b, address: 10.0.0.2, secret_hex: 00, secret: a", 1, "another secret"),
        ("name: a, address: 10.0.0.2, secret: a", 1, "list:2: clients[0].name: an earlier"),
        (
            "name: b, address: 10.0.0.1, secret: a",
            1,
            "list:2: clients[0].address: radius.clients[0] (radiam.yaml:3) already has",
        ),
    ] {
        assert_has(&check(folder.path(), &beside(entry), code), wanted);
    }
}

#[test]
fn latin_1_is_read_except_in_a_secret() {
    let list = b"clients:\r\n- {name: Z\xfcrich, address: 127.0.0.1, secret: '\xc3\xa9'} # caf\xe9";
    let folder = folder_with(&[("list", list), ("secret", b"hunter\xe9\n")]);
    let rig = rig_with(&folder.path().join("list"));
    assert_eq!(rig.gateway.status()["clients"][1]["name"], "Zürich");
    let request = Record::start("a").request(1, "é");
    rig.nas.send_bytes(&request);
    assert!(nas::is_response_to(&request, &rig.nas.receive(), "é"));

    for key in [&b"secret: hunter\xe9"[..], b"secret_file: secret"] {
        let entry = [b"  clients:\n  - name: a\n    address: 10.0.0.1\n    ", key].concat();
        let said = check(folder.path(), &entry, 1);
        assert!(said.contains("radiam.yaml:5:") && said.contains("`secret_hex`"), "{said}");
        assert!(!said.contains("hunter"));
    }
}

#[test]
fn fifty_thousand_clients_are_served_and_status_shows_the_busiest() {
    let row = |n: u32| format!("127.1.{}.{},{SECRET},nas{n}\n", n / 256, n % 256);
    let folder = folder_with(&[("in", String::from_iter((0..50_000).map(row)).as_bytes())]);
    run(folder.path(), &["import", "in", "-o", "list"], 0);
    let mut rig = rig_with(&folder.path().join("list"));
    rig.forward_from("127.1.195.79", &Record::start("a"));
    let status = rig.gateway.status();
    assert_eq!(status["clients"].as_array().unwrap().len(), 50_001);
    assert_eq!(status["clients"][50_000]["requests"], 1);
    let text = rig.gateway.command(&["status"]);
    let lines = Vec::from_iter(text.lines().filter(|line| line.starts_with("client")));
    assert_eq!(lines.len(), 31);
    assert_has(lines[0], "client    nas49999: 1 requests; last packet ");
    assert_has(lines[30], "and 49971 more");
}
