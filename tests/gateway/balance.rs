//! Which peer gets a record, how fast, and what the operator makes of its answer.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::harness::*;

fn gateway_with<const N: usize>(peers: [&str; N]) -> (Gateway, [Server; N], Nas) {
    let servers = peers.map(|_| Server::up());
    let setup = Setup { peers: &peers, client: "reply: delivered", ..Setup::default() };
    let gateway = Gateway::start(setup, &servers.each_ref().map(|server| server.address));
    (0..N).for_each(|index| gateway.await_peer(index, "open"));
    let nas = Nas::new(gateway.address());
    (gateway, servers, nas)
}

/// The sessions whose Interim with this Acct-Session-Time the server has.
fn sessions_at(server: &Server, seconds: u32) -> HashSet<String> {
    const ACCT_SESSION_TIME: u32 = 46;
    let records = server.records();
    let interims = records.iter().filter(|acr| acr.u32(ACCT_SESSION_TIME) == Some(seconds));
    interims.map(|acr| acr.acct_session_id().to_owned()).collect()
}

#[test]
fn sessions_are_shared_by_weight_and_move_only_while_their_own_peer_is_away() {
    let (gateway, servers, mut nas) = gateway_with(["weight: 6", "weight: 1", "weight: 1", ""]);
    let mut round = |seconds| {
        for session in 0..400 {
            nas.account(&Record::interim(&session.to_string(), seconds));
        }
        servers.each_ref().map(|server| sessions_at(server, seconds))
    };
    let first = round(1);
    // 300 are expected, and these bounds are seven standard deviations away.
    assert!((240..360).contains(&first[0].len()), "{}", first[0].len());
    assert!(!first[1].is_empty() && !first[2].is_empty() && first[3].is_empty());
    assert_eq!(round(2), first);

    servers[1].stop();
    gateway.await_peer(1, "down");
    let without = round(3);
    assert!(without[0].is_superset(&first[0]) && without[2].is_superset(&first[2]));
    assert_eq!(without[0].len() + without[2].len(), 400);

    servers[1].start();
    gateway.await_peer(1, "open");
    assert_eq!(round(4), first);
}

#[test]
fn the_lowest_priority_that_is_open_takes_the_traffic() {
    let (gateway, servers, mut nas) = gateway_with(["priority: 3, weight: 9", "priority: 2", ""]);
    for (seconds, index) in [(1, 2), (2, 1), (3, 0)] {
        nas.account(&Record::interim("a", seconds));
        assert_eq!(sessions_at(&servers[index], seconds).len(), 1);
        servers[index].stop();
        gateway.await_peer(index, "down");
    }
}

#[test]
fn a_backlog_drains_no_faster_than_the_peers_rate_limit() {
    let mut rig =
        Rig::around(Server::down(), Setup { peers: &["rate_limit: 100"], ..Setup::default() });
    for session in 0..52 {
        rig.nas.account(&Record::start(&session.to_string()));
    }
    let start = Instant::now();
    rig.server.start();
    rig.gateway.assert_settles(52, 0);
    // Two may go at once. A slow machine can only make this longer.
    assert!(start.elapsed() >= Duration::from_millis(500));
}

#[test]
fn the_operator_can_reclassify_a_result_code() {
    let diameter = "result_codes: {delivered: [5002, 10415/5030], retry: [5012], reject: [3002]}";
    let mut rig = Rig::with(Setup { diameter, ..Setup::default() });
    let mut refusals = 0..2;
    rig.server.on_acr(move |acr| {
        let (vendor, code) = acr.acct_session_id().split_once('/').unwrap();
        let [vendor, code] = [vendor, code].map(|number| number.parse::<u32>().unwrap());
        if code == 5012 && refusals.next().is_none() {
            return Reaction::Serve;
        }
        let mut answer = acr.answer(code, &[]);
        if vendor != 0 {
            answer.avps.retain(|found| found.code != avp::RESULT_CODE);
            answer.avps.push(Avp::group(297, &[Avp::new(266, vendor), Avp::new(298, code)]));
        }
        Reaction::Send(answer)
    });
    for session in ["0/5002", "10415/5030", "0/5012", "0/3002", "0/5030", "10415/5002"] {
        rig.nas.account(&Record::start(session));
    }
    rig.gateway.assert_settles(3, 3);
    let rejected = rig.gateway.await_rejected(3);
    assert_eq!(
        Vec::from_iter(rejected.iter().map(|one| one["result_code"].clone())),
        [3002, 5030, 5002]
    );
}
