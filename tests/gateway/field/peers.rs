//! Diameter peers.

use std::collections::HashSet;

use crate::harness::fleet::Fleet;
use crate::harness::server::capabilities;
use crate::harness::*;

fn unknown_avps() -> [Avp; 2] {
    [Avp::new(99_999, "unknown"), Avp { vendor: 10_415, ..Avp::new(avp::RESULT_CODE, 5012) }]
}

/// A gateway whose server has these AVPs in its CEA.
fn offered(avps: Vec<Avp>) -> Rig {
    let server = Server::up();
    server.on_request(move |request| match request.command {
        command::CAPABILITIES_EXCHANGE => Reaction::Send(capabilities(request, 2001, &avps)),
        _ => Reaction::Serve,
    });
    Rig::around(server, Setup::default())
}

#[test]
fn answers_carry_unknown_avps_with_the_m_bit() {
    let mut rig = offered([&unknown_avps()[..], &[Avp::new(avp::ACCT_APPLICATION_ID, 3)]].concat());
    rig.gateway.await_peer(0, "open");
    rig.server.on_acr(|acr| {
        let mut answer = acr.answer(2001, &[]);
        answer.avps.splice(1..1, unknown_avps());
        Reaction::Send(answer)
    });
    rig.forward(&Record::start("a"));
    rig.assert_nothing_more();
}

#[test]
fn a_cea_lists_other_applications_too_or_ours_only_inside_a_vendors() {
    let (ours, other) =
        (Avp::new(avp::ACCT_APPLICATION_ID, 3), Avp::new(avp::AUTH_APPLICATION_ID, 4));
    let members = [Avp::new(avp::VENDOR_ID, 10_415), ours.clone()];
    let inside = Avp::group(avp::VENDOR_SPECIFIC_APPLICATION_ID, &members);
    let relay = Avp::new(avp::AUTH_APPLICATION_ID, u32::MAX);
    for avps in [vec![other.clone(), ours], vec![other, inside], vec![relay]] {
        let mut rig = offered(avps);
        rig.forward(&Record::start("a"));
        rig.assert_nothing_more();
    }
}

#[test]
fn a_cea_lists_only_other_applications() {
    let mut rig = offered(vec![Avp::new(avp::AUTH_APPLICATION_ID, 4)]);
    rig.nas.account(&Record::start("a"));
    rig.gateway.await_log("does not offer application 3");
    rig.server.await_requests(command::CAPABILITIES_EXCHANGE, 2);
    assert!(rig.server.records().is_empty());
}

#[test]
fn cea_5012_because_the_previous_connection_looks_alive() {
    let server = Server::up();
    let error = [Avp::new(avp::ERROR_MESSAGE, "already connected")];
    server.on_request(move |cer| Reaction::Send(capabilities(cer, 5012, &error)));
    let began = std::time::Instant::now();
    let mut rig = Rig::around(server, Setup::default());
    rig.nas.account(&Record::start("a"));
    assert!(rig.gateway.await_log("already connected").contains("5012"));
    rig.server.await_requests(command::CAPABILITIES_EXCHANGE, 4);
    // Each wait is at least half of the 200 ms at which the back-off starts.
    assert!(began.elapsed().as_millis() >= 300);
    assert!(rig.server.records().is_empty());
    rig.server.heal();
    rig.next_acr();
    rig.assert_nothing_more();
}

#[test]
fn the_server_closes_the_connection_on_one_particular_record() {
    let mut rig = Rig::around(Server::down(), Setup::default());
    rig.server.on_acr(|acr| match (acr.acct_session_id(), acr.record_type()) {
        ("5", record_type::START) => Reaction::Close,
        _ => Reaction::Serve,
    });
    for session in (0..10).map(|n: u32| n.to_string()) {
        rig.nas.account(&Record::start(&session));
        rig.nas.account(&Record::stop(&session, 60));
    }
    rig.server.start();
    // Only a server that answers other records meanwhile shows that this one is at fault.
    let mut others = 0;
    wait_for("the record to be set aside", || {
        others += 1;
        rig.nas.account(&Record::interim("other", others));
        (rig.gateway.count("/ledger/rejected") > 0).then_some(())
    });
    rig.gateway.assert_settles(19 + others as usize, 1);

    let kept = &rig.gateway.await_rejected(1)[0];
    let mut own = rig.server.records();
    own.retain(|acr| acr.acct_session_id() == "5");
    assert_eq!(own.len(), 2);
    assert_eq!(
        (&kept["session_id"], &kept["record_number"]),
        (&own[0].identity().0.into(), &0.into())
    );
    assert!(kept["reason"].to_string().contains("closes the connection"), "{kept}");
    rig.server.assert_identities_are_sound();
}

#[test]
fn a_server_that_is_merely_flapping_costs_no_record() {
    let mut rig = Rig::around(Server::down(), Setup::default());
    for session in 0..20 {
        rig.nas.account(&Record::start(&session.to_string()));
    }
    // At first it closes on every ACR, and then on every fourth.
    let mut count = 0_u32;
    rig.server.on_acr(move |_| {
        count += 1;
        if count <= 8 || count.is_multiple_of(4) { Reaction::Close } else { Reaction::Serve }
    });
    rig.server.start();
    rig.gateway.assert_settles(20, 0);
    rig.server.assert_identities_are_sound();
}

#[test]
fn the_server_answers_watchdogs_but_not_acrs() {
    let diameter = "answer_timeout: 500ms";
    let mut rig = Rig::with(Setup { client: "reply: stored", diameter, ..Setup::default() });
    let connections = rig.server.requests(command::CAPABILITIES_EXCHANGE).len();
    rig.server.on_acr(|acr| match acr.acct_session_id() {
        "ignored" => Reaction::Ignore,
        _ => Reaction::Serve,
    });
    let first = rig.forward(&Record::start("ignored"));
    let second = &rig.server.await_requests(command::ACCOUNTING, 2)[1];
    assert_eq!((second.identity(), second.has(flag::RETRANSMITTED)), (first.identity(), true));
    rig.forward(&Record::start("served"));
    let status = rig.gateway.await_status("/ledger/delivered", 1);
    assert_ne!(status["destinations"][0]["peers"][0]["timeouts"], 0);
    rig.server.heal();
    rig.assert_nothing_more();
    assert_eq!(rig.server.requests(command::CAPABILITIES_EXCHANGE).len(), connections);
}

#[test]
fn the_server_is_slow_and_the_window_bounds_what_it_is_sent() {
    let diameter = "window: 8, answer_timeout: 1h";
    let rig = Rig::with(Setup { client: "reply: stored", diameter, ..Setup::default() });
    rig.server.on_acr(|_| Reaction::Ignore);
    let mut fleet = Fleet::new(50, 0);
    fleet.run(rig.gateway.address(), 1000);
    fleet.finish(rig.gateway.address());
    // The DWA follows all that was written before it.
    rig.server.ask(&Message::request(command::DEVICE_WATCHDOG, 0, &[]));
    let held = rig.server.requests(command::ACCOUNTING);
    assert_eq!(HashSet::<_>::from_iter(held.iter().map(Message::identity)).len(), 8);
    assert_eq!((held.len(), rig.gateway.count("/ledger/pending")), (8, fleet.answered.len()));

    rig.server.heal();
    held.iter().for_each(|acr| rig.server.send(&acr.answer(2001, &[])));
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    fleet.assert_arrived(&rig.server);
}

#[test]
fn the_server_stops_reading() {
    let diameter = "answer_timeout: 300ms, watchdog: 1h";
    let rig = Rig::with(Setup { client: "reply: stored", diameter, ..Setup::default() });
    let (gate, opened) = std::sync::mpsc::channel::<()>();
    rig.server.on_acr(move |_| {
        let _ = opened.recv();
        Reaction::Serve
    });
    // Some 15 MB, which is more than the sockets hold.
    let mut fleet = Fleet::new(16, 14);
    fleet.run(rig.gateway.address(), 4000);
    fleet.finish(rig.gateway.address());
    wait_for("a timeout", || {
        (rig.gateway.count("/destinations/0/peers/0/timeouts") > 0).then_some(())
    });
    assert_eq!(rig.gateway.count("/ledger/pending"), fleet.answered.len());

    drop(gate);
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    fleet.assert_arrived(&rig.server);
}
