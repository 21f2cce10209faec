//! What a package or an image relies on. tests/shipping has the tests of those themselves.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::harness::gateway::{RADIAM, radiam};
use crate::harness::*;

#[track_caller]
fn output(folder: &Path, arguments: &[&str]) -> String {
    let (code, process) = radiam(folder, arguments);
    assert_eq!(code, Some(0));
    process.stdout()
}

#[test]
fn init_writes_a_private_valid_file_with_a_secret_of_its_own() {
    let secrets = [(); 2].map(|()| {
        let folder = TempDir::new().unwrap();
        let said = output(folder.path(), &["init"]);
        assert!(output(folder.path(), &["check"]).contains("is valid"));
        let file = folder.path().join("radiam.yaml");
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        let text = fs::read_to_string(file).unwrap();
        let secret = text.split("secret: \"").nth(1).unwrap().split('"').next().unwrap();
        assert!(secret.len() == 32 && !said.contains(secret));
        secret.to_owned()
    });
    assert_ne!(secrets[0], secrets[1]);
}

#[test]
fn the_keys_that_init_comments_out_are_valid_too() {
    let folder = TempDir::new().unwrap();
    let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
    output(folder.path(), &["init"]);
    let text = fs::read_to_string(folder.path().join("radiam.yaml")).unwrap();
    let key = regex::Regex::new(r"(?m)^( *)# ([ -]*[a-z_]+:( |$))").unwrap();
    write("radiam.yaml", &key.replace_all(&text, "$1$2"));
    write("bng-1.secret", "one\n");
    write("clients.yaml", "clients: [{name: other, address: 127.0.0.2, secret: two}]\n");
    assert!(output(folder.path(), &["check"]).contains("3 clients, 2 peers"));
}

#[test]
fn init_takes_any_name_for_the_spool() {
    let (folder, name) = (TempDir::new().unwrap(), "a: \"b\" #\\ç");
    output(folder.path(), &["init", "-c", "site.yaml", "--spool", name]);
    let (code, process) = radiam(folder.path(), &["health", "-c", "site.yaml"]);
    assert_eq!(code, Some(1));
    assert!(process.stderr().ends_with(&format!("{name}\n")));
}

#[test]
fn init_overwrites_nothing() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("mine"), "mine").unwrap();
    symlink("absent", folder.path().join("link")).unwrap();
    for (file, cause) in [("mine", "exists"), ("link", "exists"), ("no/file", "cannot write")] {
        let (code, process) = radiam(folder.path(), &["init", "-c", file]);
        assert_eq!(code, Some(1));
        assert!(process.stderr().contains(cause));
    }
    assert_eq!(fs::read(folder.path().join("mine")).unwrap(), b"mine");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn the_man_page_has_every_command_and_its_options() {
    let page = output(Path::new("/"), &["man"]);
    for parent in [&[][..], &["spool"]] {
        let help = output(Path::new("/"), &[parent, &["-h"]].concat());
        let list = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap();
        for name in list.lines().filter_map(|line| line.split_whitespace().next()) {
            let heading = format!(".SS \"{}\"", [&["radiam"], parent, &[name]].concat().join(" "));
            assert_eq!(page.contains(&heading), name != "help", "{heading}");
        }
    }
    assert!(page.contains(r"\-\-secret\-file") && page.matches("\n.TH RADIAM 1").count() == 1);
}

#[test]
fn bash_completes_a_nested_command() {
    let script = r#"eval "$("$0" completions bash)"
        COMP_WORDS=(radiam spool rej) COMP_CWORD=2
        _radiam radiam rej spool
        echo "${COMPREPLY[@]}""#;
    let output = Command::new("bash").args(["-c", script, RADIAM]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "rejected\n");
}

#[test]
fn health_asks_for_a_running_gateway_but_for_no_peer() {
    let mut rig = Rig::around(Server::down(), Setup::default());
    assert_eq!(output(rig.gateway.folder(), &["health"]), "ok\n");
    rig.gateway.kill();
    let (code, process) = radiam(rig.gateway.folder(), &["health"]);
    assert_eq!(code, Some(1));
    assert!(process.stderr().contains("no gateway runs"));
}

#[test]
fn health_fails_while_a_write_hangs_and_status_does_not_blame_the_spool_for_silence() {
    let folder = TempDir::new().unwrap();
    output(folder.path(), &["init", "--spool", "."]);
    let listener = UnixListener::bind(folder.path().join("control")).unwrap();
    std::thread::spawn(move || {
        for answer in [r#"{"not_ready": "a write hangs", "spool": {"health": "ok"}}"#, ""] {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).read_line(&mut String::new()).unwrap();
            stream.write_all(answer.as_bytes()).unwrap();
        }
    });
    for (command, cause) in [("health", "a write hangs"), ("status", "cannot ask the gateway")] {
        let (code, process) = radiam(folder.path(), &[command]);
        assert!(code == Some(1) && process.stderr().contains(cause), "{}", process.stderr());
    }
}

#[test]
fn the_service_manager_hears_of_readiness_and_of_the_stop() {
    let (folder, server) = (TempDir::new().unwrap(), Server::down());
    Setup::default().write(folder.path(), &[server.address]);
    let socket = folder.path().join("notify");
    let manager = UnixDatagram::bind(&socket).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let start = || {
        let mut command = Command::new(RADIAM);
        Process::spawn(command.arg("run").current_dir(&folder).env("NOTIFY_SOCKET", &socket))
    };

    let mut gateway = start();
    assert_eq!(hear(), "READY=1\n");
    output(folder.path(), &["reload"]);
    // This one cannot have the spool, and so must say nothing.
    assert_eq!(start().await_exit().code(), Some(1));
    gateway.signal(Signal::SIGTERM);
    assert_eq!(hear(), "STOPPING=1\n");
    assert_eq!(gateway.await_exit().code(), Some(0));
}
