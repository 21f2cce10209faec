//! Records that cannot be delivered delay no others, however many they are.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::harness::fleet::Fleet;

/// More than the gateway keeps in memory.
const MANY: usize = 17_000;

fn has_shelves(gateway: &Gateway) -> bool {
    let mut files = std::fs::read_dir(&gateway.spool).unwrap();
    files.any(|file| file.unwrap().path().extension().is_some_and(|ending| ending == "shelf"))
}

#[test]
fn a_destination_that_is_down_delays_no_other_and_gets_its_records_after_a_kill() {
    let (down, up) = (Server::down(), Server::up());
    let routes = "{name: near, match: {realm: near.net}, peers: aaa1}, {name: far, peers: aaa0}";
    let mut gateway =
        Gateway::start(Setup { routes, ..Setup::default() }, &[down.address, up.address]);
    let mut fleet = Fleet::new(200, 0);
    fleet.run(gateway.address(), MANY);
    fleet.finish(gateway.address());
    Nas::new(gateway.address()).account(&start_of("a@near.net"));
    up.await_record(0);
    let status = gateway.await_status("/ledger/delivered", 1);
    let far = &status["destinations"][0]["routes"][1];
    assert_eq!(
        (&far["pending"], &far["trouble"]),
        (&status["ledger"]["pending"], &"no peer is open".into())
    );
    assert!(has_shelves(&gateway));

    gateway.kill();
    assert!(gateway.count("/ledger/pending") >= MANY);
    gateway.start_again();
    down.start();
    gateway.await_status("/ledger/pending", 0);
    gateway.assert_settles(fleet.assert_arrived(&down) + 1, 0);
    wait_for("the shelves to go", || (!has_shelves(&gateway)).then_some(()));
}

#[test]
fn a_realm_that_a_shared_relay_cannot_reach_delays_no_other() {
    let routes = "{name: all, realm_from_user: true, destination_realm: far.net}";
    let mut rig = Rig::with(Setup { routes, ..Setup::default() });
    rig.server.on_acr(|acr| match acr.text(avp::DESTINATION_REALM) {
        Some("near.net") => Reaction::Serve,
        _ => Reaction::Send(acr.answer(3002, &[])),
    });
    rig.nas.account(&start_of("a@lost.net"));
    let mut fleet = Fleet::new(200, 0);
    fleet.run(rig.gateway.address(), MANY);
    fleet.finish(rig.gateway.address());
    rig.nas.account(&start_of("b@near.net"));
    rig.gateway.await_status("/ledger/delivered", 1);
    let status = rig.gateway.command(&["status"]);
    assert!(status.contains("lost.net: 1 pending; the answer was 3002"), "{status}");

    rig.server.heal();
    let stored = rig.gateway.count("/ledger/stored");
    rig.gateway.assert_settles(stored, 0);
    assert_eq!(rig.server.records().len(), stored);
}

#[test]
fn a_realm_that_never_answers_leaves_part_of_the_window() {
    let routes = "{name: all, realm_from_user: true}";
    let diameter = "window: 16, answer_timeout: 1h";
    let mut rig =
        Rig::with(Setup { routes, diameter, client: "reply: stored", ..Setup::default() });
    rig.server.on_acr(|acr| match acr.text(avp::DESTINATION_REALM) {
        Some("near.net") => Reaction::Serve,
        _ => Reaction::Ignore,
    });
    (0..100).for_each(|user| drop(rig.nas.account(&start_of(&format!("{user}@silent.net")))));
    rig.nas.account(&start_of("a@near.net"));
    rig.gateway.await_status("/ledger/delivered", 1);
}

#[test]
fn under_reply_delivered_a_retry_is_not_answered_for_a_later_record_on_another_route() {
    let routes = "{name: starts, match: {attributes: {Acct-Status-Type: Start}}, peers: aaa0}, {name: rest, peers: aaa1}";
    let setup = Setup { routes, client: "reply: delivered", ..Setup::default() };
    let (gateway, servers, mut nas) = gateway_with::<2>(setup);
    let is_busy = Arc::new(AtomicBool::new(true));
    let is_still_busy = is_busy.clone();
    servers[0].on_acr(move |acr| {
        Reaction::Send(
            acr.answer(if is_still_busy.load(Ordering::SeqCst) { 3004 } else { 2001 }, &[]),
        )
    });
    let mut retry = |session: &str, delay| {
        // Whatever the retry earned would come before the response to this later record.
        nas.send(&Record::start(session).at(1_800_000_000).delayed(delay));
        nas.account(&Record::interim(session, delay + 1).at(1_800_000_001 + delay));
        nas.assert_nothing_came();
    };
    (0..3).for_each(|delay| retry("queued", delay));
    servers[0].stop();
    gateway.await_peer(0, "down");
    (0..3).for_each(|delay| retry("shelved", delay));
    assert_eq!(gateway.count("/ledger/pending"), 2);

    is_busy.store(false, Ordering::SeqCst);
    servers[0].start();
    gateway.assert_settles(8, 0);
    Nas::new(gateway.address()).account(&Record::start("shelved").at(1_800_000_000).delayed(3));
    gateway.assert_settles(8, 0);
}
