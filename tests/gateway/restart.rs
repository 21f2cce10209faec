//! What survives the end of the process.

use crate::harness::*;

#[test]
fn records_answered_while_the_server_is_down_arrive_in_order_after_a_kill() {
    let mut rig = Rig::around(Server::down(), Setup::default());
    let sessions = ["a", "b", "c"];
    for seconds in 0..20 {
        for session in sessions {
            rig.nas.account(&match seconds {
                0 => Record::start(session),
                19 => Record::stop(session, seconds),
                _ => Record::interim(session, seconds),
            });
        }
    }
    rig.gateway.kill();
    let status = rig.gateway.status();
    assert_eq!((&status["running"], &status["ledger"]["pending"]), (&false.into(), &60.into()));

    rig.server.start();
    rig.start_again();
    let acrs = Vec::from_iter((0..60).map(|_| rig.next_acr()));
    assert!(acrs.iter().all(|acr| acr.has(flag::RETRANSMITTED)));
    for session in sessions {
        let own = Vec::from_iter(acrs.iter().filter(|acr| acr.acct_session_id() == session));
        let times = own.iter().map(|acr| acr.u32(avp::ACCT_SESSION_TIME).unwrap_or(0));
        assert_eq!(Vec::from_iter(times), Vec::from_iter(0..20));
        assert_one_session(own);
    }
    rig.assert_nothing_more();
}

#[test]
fn a_session_keeps_its_id_and_its_numbering() {
    let mut rig = Rig::new();
    let start = rig.forward(&Record::start("a"));
    rig.crash();
    let interim = rig.forward(&Record::interim("a", 60));
    rig.gateway.terminate();
    rig.start_again();
    let stop = rig.forward(&Record::stop("a", 120));
    assert_one_session([&start, &interim, &stop]);
    assert!(!interim.has(flag::RETRANSMITTED) && !stop.has(flag::RETRANSMITTED));
    assert_separate_sessions([&start, &rig.forward(&Record::start("b"))]);
    rig.assert_nothing_more();
}

#[test]
fn a_request_in_flight_at_a_kill_is_resent_under_the_same_identity() {
    let mut rig = Rig::with_client("reply: stored");
    rig.server.on_acr(|_| Reaction::Ignore);
    let first = rig.forward(&Record::start("a"));
    rig.server.heal();
    rig.crash();
    let second = &rig.server.await_requests(command::ACCOUNTING, 2)[1];
    assert_eq!((second.identity(), second.end_to_end), (first.identity(), first.end_to_end));
    assert_eq!([&first, second].map(|acr| acr.has(flag::RETRANSMITTED)), [false, true]);
    rig.assert_nothing_more();
}

#[test]
fn nothing_is_resent_after_an_orderly_stop() {
    let mut rig = Rig::new();
    rig.forward(&Record::start("a"));
    rig.gateway.terminate();
    rig.gateway.assert_settles(1, 0);
    rig.start_again();
    rig.forward(&Record::stop("a", 60));
    assert_eq!(rig.server.requests(command::ACCOUNTING).len(), 2);
}
