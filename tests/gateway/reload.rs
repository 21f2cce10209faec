//! SIGHUP and `radiam reload`, and stopping with requests in flight.

use std::fs;
use std::net::SocketAddr;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::fleet::Fleet;
use crate::harness::gateway::radiam;
use crate::harness::*;

fn connections(server: &Server) -> usize {
    server.requests(command::CAPABILITIES_EXCHANGE).len()
}

#[test]
fn a_secret_is_rotated_and_a_client_added_with_no_reconnection() {
    let mut rig = Rig::new();
    let start = rig.forward(&Record::start("a"));
    let rotating = Setup {
        secret: "fresh",
        client: &format!("previous_secret: {SECRET}"),
        ..Setup::default()
    };
    let other_clients = "{name: added, address: 127.0.0.9, secret: own}";
    Setup { other_clients, ..rotating }.write(rig.gateway.folder(), &[rig.server.address]);
    rig.gateway.process.signal(Signal::SIGHUP);
    rig.gateway.await_status("/reload/successes", 1);

    let interim = rig.forward(&Record::interim("a", 1));
    rig.nas.secret = "fresh";
    rig.nas.account(&Record::interim("a", 1));
    assert_one_session([&start, &interim, &rig.forward(&Record::stop("a", 2))]);
    let mut added = Nas::at("127.0.0.9", rig.gateway.address());
    added.secret = "own";
    added.account(&Record::start("b"));
    let lab = &rig.gateway.status()["clients"][0];
    assert_eq!(
        json!([lab["requests"], lab["duplicates"], lab["previous_secret"]]),
        json!([4, 1, 1])
    );

    rig.gateway.reload(Setup { secret: "fresh", ..Setup::default() }, &[rig.server.address]);
    rig.nas.send_bytes(&Record::start("c").request(1, SECRET));
    rig.nas.assert_unanswered();
    assert_eq!(rig.gateway.count("/radius/discarded/bad_authenticator"), 1);
    assert_eq!(connections(&rig.server), 1);
}

#[test]
fn a_bad_file_leaves_the_old_one_serving_and_says_why() {
    let mut rig = Rig::new();
    let peers = [rig.server.address];
    for (setup, complaint) in [
        (Setup { client: "secert: hidden", ..Setup::default() }, "radiam.yaml:1: "),
        (
            Setup { mapping: Some("extends: builtin:defualt"), ..Setup::default() },
            "mapping.yaml:1: ",
        ),
        (
            Setup { secret: "x", radius: "threads: 2", ..Setup::default() },
            "radius.threads has changed",
        ),
        (Setup { spool: "max_size: 12", ..Setup::default() }, "spool.max_size"),
    ] {
        setup.write(rig.gateway.folder(), &peers);
        let (code, process) = radiam(rig.gateway.folder(), &["reload"]);
        assert!(code == Some(1) && process.stderr().contains(complaint), "{}", process.stderr());
        rig.gateway.await_log(complaint);
        assert!(rig.gateway.command(&["status"]).contains(complaint));
        rig.forward(&Record::start(complaint));
    }
    assert!(!rig.gateway.log().contains("hidden"));
    rig.gateway.reload(Setup::default(), &peers);
    let wanted = json!({"successes": 1, "failures": 4, "last_error": null});
    assert_eq!(rig.gateway.status()["reload"], wanted);

    rig.gateway.terminate();
    let (code, process) = radiam(rig.gateway.folder(), &["reload"]);
    assert!(code == Some(1) && process.stderr().contains("no gateway runs"));
}

#[test]
fn waiting_records_take_the_new_mapping_and_the_peer_that_is_left() {
    let (dead, live) = (Server::down(), Server::up());
    let routes = "{name: far, match: {realm: far.example}, peers: aaa1}, {name: near, peers: aaa0}";
    let gateway =
        Gateway::start(Setup { routes, ..Setup::default() }, &[live.address, dead.address]);
    let mut nas = Nas::new(gateway.address());
    // Enough for a shelf on the disk.
    for seconds in 0..3000 {
        nas.account(&Record::interim("a", seconds).with(attr::USER_NAME, "u@far.example"));
    }
    let mapping = Some("{extends: builtin:default, avps: [{avp: User-Name, value: mended}]}");
    gateway.reload(Setup { mapping, ..Setup::default() }, &[live.address]);
    gateway.assert_settles(3000, 0);
    assert_one_session(&live.records());
    assert!(live.records().iter().all(|acr| acr.text(avp::USER_NAME) == Some("mended")));
    assert_eq!(connections(&live), 1);
}

#[test]
fn a_peer_that_is_replaced_finishes_its_requests_and_is_told() {
    let (mut rig, next) =
        (Rig::with(Setup { radius: "reply: stored", ..Setup::default() }), Server::up());
    rig.server.on_acr(|_| Reaction::Ignore);
    let start = rig.forward(&Record::start("a"));
    rig.nas.account(&Record::stop("a", 9));
    let setup =
        Setup { radius: "reply: stored", diameter: "answer_timeout: 1h", ..Setup::default() };
    rig.gateway.reload(setup, &[next.address]);
    rig.gateway.await_peer(0, "open");
    rig.server.send(&start.answer(2001, &[]));
    rig.server.await_requests(command::DISCONNECT_PEER, 1);
    rig.gateway.assert_settles(2, 0);
    assert_one_session([start].iter().chain(&next.records()));
}

#[test]
fn no_packet_is_lost_to_reloads_under_traffic() {
    let rig = Rig::with(Setup { radius: "threads: 2", ..Setup::default() });
    let (mut fleet, mut round) = (Fleet::new(100, 0), 0);
    fleet.run_until(rig.gateway.address(), |_| {
        round += 1;
        let routes = ["", "{name: a, match: {realm: a.example}}, {name: b, realm_from_user: true}"]
            [round % 2];
        let other_clients = ["{name: x, address: 192.0.2.1, secret: x}", ""][round / 2 % 2];
        let setup = Setup { radius: "threads: 2", routes, other_clients, ..Setup::default() };
        setup.write(rig.gateway.folder(), &[rig.server.address]);
        rig.gateway.command(&["reload"]);
        round == 16
    });
    fleet.finish(rig.gateway.address());
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    assert_eq!(fleet.assert_arrived(&rig.server), fleet.answered.len());
    assert_eq!((rig.gateway.count("/clients/0/discarded"), connections(&rig.server)), (0, 1));
    assert_eq!(rig.gateway.count("/radius/discarded/unknown_client"), 0);
}

#[test]
fn a_copy_moves_to_another_server_with_what_it_is_owed() {
    let copy = |address: SocketAddr| {
        format!("{{name: trial, diameter: {{peers: [{{name: new, address: '{address}'}}]}}}}")
    };
    let (dead, live) = (Server::down(), Server::up());
    let mut rig = Rig::with(Setup { copies: &copy(dead.address), ..Setup::default() });
    let main = rig.forward(&Record::start("a"));
    rig.gateway
        .reload(Setup { copies: &copy(live.address), ..Setup::default() }, &[rig.server.address]);
    assert_eq!(live.await_record(0).identity(), main.identity());
}

#[test]
fn a_mapping_with_deltas_raises_the_format_before_it_is_used() {
    let rig = Rig::new();
    let format = || fs::read_to_string(rig.gateway.spool.join("format")).unwrap();
    assert_eq!(format(), "radiam spool format 1\n");
    let mapping = Some("extends: builtin:3gpp-rf-ps");
    rig.gateway.reload(Setup { mapping, ..Setup::default() }, &[rig.server.address]);
    assert_eq!(format(), "radiam spool format 3\n");
}

#[test]
fn sigterm_ends_with_a_dpr_though_the_server_answers_nothing() {
    let mut rig = Rig::with(Setup {
        radius: "reply: stored",
        diameter: "answer_timeout: 1h",
        ..Setup::default()
    });
    rig.server.on_request(|_| Reaction::Ignore);
    rig.forward(&Record::start("a"));
    rig.gateway.terminate();
    rig.server.await_requests(command::DISCONNECT_PEER, 1);
    assert_eq!(rig.gateway.count("/ledger/pending"), 1);
}
