//! Each bound on connections, and requests that cannot be answered at once.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use super::*;
use crate::harness::fleet::Fleet;
use crate::harness::gateway::RADIAM;

#[test]
fn connections_are_limited_in_all_and_for_each_address() {
    let mut rig = limited("max: 3, max_per_address: 2");
    let address = listener(&rig.gateway, "listen_tcp");
    let open = |source| {
        let mut wire = Wire::tcp(source, address);
        wire.account(&Record::start("a"));
        wire
    };
    let (first, mut second) = (open("127.0.0.1"), open("127.0.0.1"));
    Wire::tcp("127.0.0.1", address).assert_refused();
    await_closed(&rig.gateway, "too_many_from_address", 1);
    let _third = open("127.0.0.2");
    Wire::tcp("127.0.0.3", address).assert_refused();
    await_closed(&rig.gateway, "too_many", 1);
    rig.gateway.await_log("3 connections are open");

    drop(first);
    rig.gateway.await_status("/radius/connections/open", 2);
    open("127.0.0.1");
    second.account(&Record::start("b"));
}

#[test]
fn an_idle_connection_is_closed_and_a_busy_one_is_not() {
    let mut rig = limited("idle_timeout: 3s");
    let (mut busy, began) = (connect(&rig.gateway), Instant::now());
    busy.account(&Record::start("a"));
    let idle = connect(&rig.gateway);
    wait_for("the idle connection to be closed", || {
        busy.exchange(&[rig.nas.status_server()]);
        rig.gateway.log().contains("idle_timeout").then_some(())
    });
    assert!(began.elapsed() >= Duration::from_secs(3));
    busy.account(&Record::start("b"));
    idle.await_close();
    busy.await_close();
    await_closed(&rig.gateway, "idle", 2);
}

#[test]
fn a_packet_that_trickles_in_is_not_waited_for() {
    let rig = limited("idle_timeout: 2s");
    let mut wire = connect(&rig.gateway);
    wire.send(&[4, 1, 16, 0]);
    wait_for("the connection to be closed", || wire.stream.write_all(&[2]).err());
    await_closed(&rig.gateway, "slow_packet", 1);
}

#[test]
fn a_client_that_does_not_read_is_held_up_alone_and_then_closed() {
    let mut rig = limited("idle_timeout: 4s");
    // Proxy-State makes each response as large as its request.
    let record = (0..15).fold(Record::start("a"), |r, n| r.and(attr::PROXY_STATE, &[n; 253]));
    let (mut wire, request) = (connect(&rig.gateway), record.request(1, SECRET));
    wire.exchange(std::slice::from_ref(&request));
    let mut socket = wire.socket;
    let flood = std::thread::spawn(move || while socket.write_all(&request).is_ok() {});
    wait_for("the connection to be closed", || {
        connect(&rig.gateway).account(&Record::start("b"));
        rig.nas.account(&Record::start("c"));
        rig.gateway.log().contains("does not read").then_some(())
    });
    flood.join().unwrap();
    await_closed(&rig.gateway, "not_reading", 1);
    // No more was read than the kernel's buffers can hold of the responses.
    assert!(rig.gateway.count("/radius/requests") < 10_000);
}

#[test]
fn a_rate_limit_slows_a_client_over_all_its_connections_and_loses_nothing() {
    let rig = Rig::with(Setup { client: "transport: tcp, rate_limit: 20", ..tcp_setup() });
    let (mut wires, requests) = ([(); 2].map(|()| connect(&rig.gateway)), starts(60, SECRET));
    let began = Instant::now();
    wires.iter_mut().zip(requests.chunks(30)).for_each(|(wire, half)| wire.send(&half.concat()));
    wires.iter_mut().zip(requests.chunks(30)).for_each(|(wire, half)| wire.await_responses(half));
    assert!(began.elapsed() > Duration::from_millis(1900));
    rig.gateway.assert_settles(60, 0);
}

#[test]
fn a_busy_connection_leaves_the_others_their_turns_under_a_rate_limit() {
    let client = "transport: tcp, rate_limit: 20, reply: stored";
    let rig = Rig::with(Setup { client, ..tcp_setup() });
    let (mut busy, requests) = (connect(&rig.gateway), starts(415, SECRET));
    busy.send(&requests[15..].concat());
    // The allowance of the first second is spent.
    busy.await_responses(&requests[15..40]);
    let mut others = [(); 3].map(|()| connect(&rig.gateway));
    others.iter_mut().zip(requests.chunks(5)).for_each(|(wire, own)| wire.send(&own.concat()));
    others.iter_mut().zip(requests.chunks(5)).for_each(|(wire, own)| wire.await_responses(own));
    // About 45 when all take turns. The rest is for a slow machine.
    let taken = rig.gateway.count("/radius/requests");
    assert!(taken < 300, "{taken}");
}

#[test]
fn a_record_that_cannot_be_stored_ends_the_connection_so_that_it_can_be_resent() {
    let radius = &format!("{TCP}, connections: {{idle_timeout: 3s}}");
    let setup = Setup { radius, spool: "max_size: 16MiB", ..tcp_setup() };
    let rig = Rig::around(Server::down(), setup);
    let is_full = |_: &Fleet| rig.gateway.count("/radius/not_stored") > 0;
    Fleet::new(16, 14).run_until(rig.gateway.address(), is_full);
    let mut wire = connect(&rig.gateway);
    wire.send(&Record::start("late").request(1, SECRET));
    wire.await_close();
    await_closed(&rig.gateway, "unanswered", 1);

    rig.server.start();
    rig.gateway.await_status("/ledger/pending", 0);
    rig.gateway.await_status("/spool/health", "ok");
    connect(&rig.gateway).account(&Record::start("late"));
}

#[test]
fn connections_leave_the_spool_its_file_descriptors() {
    let mut rig = Rig::with(Setup { wrapper: &["prlimit", "--nofile=261"], ..tcp_setup() });
    rig.gateway.await_log("has room for 2 of the 1024 connections");
    assert_eq!(rig.gateway.count("/radius/connections/max"), 2);
    let mut wires = [(); 2].map(|()| connect(&rig.gateway));
    wires.iter_mut().for_each(|wire| wire.account(&Record::start("a")));
    connect(&rig.gateway).assert_refused();

    rig.gateway.terminate();
    let mut cramped = Process::spawn(
        Command::new("prlimit")
            .args(["--nofile=200", RADIAM, "run"])
            .current_dir(rig.gateway.folder()),
    );
    cramped.await_line("leaves no room for RADIUS connections");
    assert_eq!(cramped.await_exit().code(), Some(1));
}

#[test]
fn a_failure_to_accept_is_tried_again_without_spinning() {
    let mut rig = Rig::with(tcp_setup());
    let (address, pid) = (listener(&rig.gateway, "listen_tcp"), rig.gateway.process.child.id());
    let limit = |files: u32| {
        let arguments = [format!("--pid={pid}"), format!("--nofile={files}:")];
        assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
    };
    let began = Instant::now();
    limit(3);
    let mut wire = Wire::tcp("127.0.0.1", address);
    rig.gateway.await_log("cannot accept a connection");
    limit(1024);
    wire.account(&Record::start("a"));
    let failures = rig.gateway.count("/radius/connections/accept_failures") as u128;
    assert!((1..=began.elapsed().as_millis() / 100 + 1).contains(&failures), "{failures}");
}
