//! The server of `admin.listen`, its probes and its bounds.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::*;
use crate::harness::fleet::Fleet;
use crate::harness::gateway::radiam;

#[test]
fn only_get_and_head_are_served() {
    let rig = Rig::with(watched());
    let site = Site::of(&rig.gateway);
    for path in ["/", "/metrics", "/healthz", "/readyz?verbose"] {
        let (get, head) = (site.get(path), site.send(&format!("HEAD {path} HTTP/1.0\r\n\r\n")));
        assert_eq!((get.code, head.code, &*head.body), (200, 200, ""), "{path}");
        assert!(!get.body.is_empty());
        assert_has(&get.head, "content-security-policy: default-src 'none'");
    }
    let post = site.send("POST /metrics HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(post.code, 405);
    assert_has(&post.head, "allow: get, head");
    assert_eq!(site.get("/radiam.yaml").code, 404);
    assert_eq!(site.send("not http at all\r\n\r\n").code, 400);
    assert_eq!(site.send(&format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(17_000))).code, 431);
}

#[test]
fn idle_connections_are_bounded_keep_nobody_out_and_end() {
    let mut rig = Rig::with(watched());
    let site = Site::of(&rig.gateway);
    let folder = format!("/proc/{}/fd", rig.gateway.process.child.id());
    let descriptors = || fs::read_dir(&folder).unwrap().count();
    let before = descriptors();
    let idle = Vec::from_iter((0..100).map(|_| {
        let mut stream = site.connect();
        let _ = stream.write_all(b"GET / HT");
        stream
    }));
    assert_eq!(site.get("/readyz").code, 200);
    assert!(descriptors() <= before + 32 + 4);
    rig.forward(&Record::start("a"));
    assert_eq!((&idle[99]).read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_gateway_is_ready_until_its_spool_is_full() {
    let rig = Rig::around(Server::down(), Setup { spool: "max_size: 16MiB", ..watched() });
    let site = Site::of(&rig.gateway);
    assert_eq!(site.get("/readyz").code, 200);
    assert_eq!(rig.gateway.status()["spool"]["full_in_seconds"], Value::Null);
    let mut fleet = Fleet::new(16, 14);
    fleet.run(rig.gateway.address(), 500);
    assert!(rig.gateway.count("/spool/full_in_seconds") > 0);
    assert_has(&rig.gateway.command(&["status"]), "; full in ");
    fleet.run_until(rig.gateway.address(), |_| rig.gateway.count("/radius/not_stored") > 0);
    let refusal = wait_for("503", || Some(site.get("/readyz")).filter(|got| got.code == 503));
    assert_has(&refusal.body, "the spool is full");
    assert!(!rig.gateway.command(&["status"]).contains("; full in "));
    assert_eq!(site.get("/healthz").code, 200);
    site.await_metrics(&["ready 0", r#"flow_state{state="stopped"} 1"#]);
    rig.server.start();
    wait_for("200", || (site.get("/readyz").code == 200).then_some(()));
}

#[test]
fn an_address_that_is_taken_wrong_or_changed_is_refused() {
    let (mut rig, folder) = (Rig::with(watched()), TempDir::new().unwrap());
    let site = Site::of(&rig.gateway);
    for (address, wanted) in [
        (site.0.to_string(), format!("cannot listen on {}", site.0)),
        ("9813".into(), "admin.listen: expected an address and port".into()),
    ] {
        let admin = &format!("listen: '{address}'");
        Setup { admin, ..watched() }.write(folder.path(), &[rig.server.address]);
        let (code, second) = radiam(folder.path(), &["run"]);
        assert_eq!(code, Some(1));
        assert_has(&second.stderr(), &wanted);
    }
    Setup::default().write(rig.gateway.folder(), &[rig.server.address]);
    rig.gateway.process.signal(Signal::SIGHUP);
    rig.gateway.await_log("admin.listen has changed, which takes a restart");
    site.await_metrics(&[r#"reloads_total{outcome="failure"} 1"#, "last_reload_successful 0"]);
    assert!(!site.get("/page.json").body.contains("has changed"));
}

#[test]
fn no_subscriber_realm_or_secret_is_published() {
    let routes = "{name: all, realm_from_user: true, destination_realm: far.net}";
    let mut rig = Rig::with(Setup { routes, client_address: "127.0.0.1", ..watched() });
    rig.server.on_acr(|acr| indiscreet(acr, acr.acct_session_id().parse().unwrap()));
    Nas::at("127.0.9.9", rig.gateway.address()).send(&Record::start("a"));
    for code in ["5003", "3002"] {
        rig.nas.account(&Record::start(code).with(attr::USER_NAME, SUBSCRIBER));
    }
    rig.gateway.await_status("/ledger/rejected", 1);
    let private = rig.gateway.status().to_string();
    let site = Site::of(&rig.gateway);
    let public =
        ["/", "/page.json", "/metrics", "/readyz"].map(|path| site.get(path).body).concat();
    assert_has(&public, "5003 DIAMETER_AUTHORIZATION_REJECTED");
    for word in ["alice", "private.example", "127.0.9.9"] {
        assert_has(&private, word);
        assert!(!public.contains(word), "{word}");
    }
    assert!(!public.contains(SECRET));
}

#[test]
fn of_fifty_thousand_clients_few_are_listed() {
    let entry = |n: u32| {
        format!("- {{name: nas{n}, address: 127.1.{}.{}, secret: {SECRET}}}\n", n / 256, n % 256)
    };
    let list = tempfile::NamedTempFile::new().unwrap();
    fs::write(&list, format!("clients:\n{}", String::from_iter((0..50_000).map(entry)))).unwrap();
    let radius = &format!("clients_file: {:?}", list.path());
    let mut rig = Rig::with(Setup { radius, ..watched() });
    rig.forward_from("127.1.195.79", &Record::start("a"));
    let site = Site::of(&rig.gateway);
    let metrics = site.await_metrics(&["clients 50001", "radius_requests_total 1"]);
    assert_eq!(metrics.matches("\nradiam_client_requests_total{").count(), 250);
    let data: Value = site.get("/page.json").body.parse().unwrap();
    assert_eq!(data["clients"].as_array().unwrap().len(), 20);
    assert_eq!(data["clients"][0]["name"], "nas49999");
}
