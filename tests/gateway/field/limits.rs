//! What is remembered of sessions is bounded.

use crate::harness::*;

#[test]
fn a_closed_session_is_forgotten_after_keep_closed_and_an_open_one_is_not() {
    let mut rig = Rig::with(Setup { sessions: "keep_closed: 200ms", ..Setup::default() });
    let start = rig.forward(&Record::start("open"));
    rig.forward(&Record::stop("closed", 60));
    let status = rig.gateway.await_status("/sessions/remembered", 1);
    assert_eq!(status["sessions"]["expired"], 0);
    assert_one_session([&start, &rig.forward(&Record::stop("open", 60))]);
    rig.forward(&Record::interim("closed", 30));
    rig.assert_nothing_more();
}

/// Three records of each of 50 sessions, with room for 10, and a kill before each round but the first.
fn overflow(mark: impl Fn(Record, &str) -> Record) {
    let mut rig = Rig::with(Setup { sessions: "max: 10", ..Setup::default() });
    for round in 0..3 {
        if round > 0 {
            rig.crash();
        }
        for id in (0..50).map(|n: u32| n.to_string()) {
            let records = [Record::start(&id), Record::interim(&id, 60), Record::stop(&id, 120)];
            assert_eq!(rig.forward(&mark(records[round].clone(), &id)).acct_session_id(), id);
        }
        assert!(rig.gateway.count("/sessions/remembered") <= 10);
        assert!(rig.gateway.count("/sessions/evicted") >= 40);
    }
    rig.assert_nothing_more();
}

#[test]
fn at_sessions_max_records_are_forwarded_under_unique_identities() {
    overflow(|record, _| record);
}

#[test]
fn at_sessions_max_a_session_id_from_a_class_never_repeats_a_number() {
    overflow(|record, id| record.and(attr::CLASS, &format!("Diameter/aaa.example.org;1;{id}")));
}
