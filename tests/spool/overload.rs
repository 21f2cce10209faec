//! How an overload report (RFC 7683) changes the rate, on virtual time.

use std::time::Duration;

use tempfile::tempdir;

use crate::rig::Rig;

const HOST: u32 = 0;
const REALM: u32 = 1;

/// The records that arrive in each of some seconds, while 2,000 a second are offered.
fn rates(rig: &mut Rig, seconds: u32) -> Vec<usize> {
    let second = |_| {
        let (first, before) = (rig.responses as u32, rig.accepted.len());
        rig.send(first..first + 2000);
        rig.accepted.len() - before
    };
    (0..seconds).map(second).collect()
}

#[test]
fn the_rate_falls_by_the_percentage_and_returns_when_the_report_expires() {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open(dir.path()).unwrap();
    rig.server = Some(|_| 2001);
    assert_eq!(rates(&mut rig, 2), [2000, 2000]);
    // Every answer repeats it, and only the first starts its time.
    rig.overload = Some((HOST, 75, 3));
    let reduced = rates(&mut rig, 3);
    assert!(reduced[1..].iter().all(|rate| (480..=520).contains(rate)), "{reduced:?}");
    let rising = rates(&mut rig, 2);
    assert!((800..1200).contains(&rising[0]) && rising[1] > 2000, "{rising:?}");
    assert_eq!(rig.engine.ledger().pending, 0);
}

#[test]
fn at_a_hundred_percent_nothing_is_sent_and_nothing_is_lost() {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open(dir.path()).unwrap();
    rig.server = Some(|_| 2001);
    rig.overload = Some((HOST, 100, 30));
    rig.send([0]);
    rig.send(1..1000);
    rig.run_for(Duration::from_secs(29));
    assert_eq!((rig.responses, rig.accepted.len()), (1000, 1));
    rig.run_for(Duration::from_secs(3));
    assert_eq!(rig.accepted.len(), 1000);
}

#[test]
fn a_backlog_is_reduced_from_the_rate_at_which_it_was_draining() {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open_with_text(
        dir.path(),
        "  peers: [{name: a, address: a, rate_limit: 1000}]",
        |_| {},
    )
    .unwrap();
    rig.send(0..8000);
    rig.server = Some(|_| 2001);
    rig.run_for(Duration::from_secs(4));
    rig.overload = Some((HOST, 80, 60));
    let before = rig.accepted.len();
    rig.run_for(Duration::from_secs(5));
    assert!(
        (950..1100).contains(&(rig.accepted.len() - before)),
        "{}",
        rig.accepted.len() - before
    );
}

#[test]
fn routes_to_one_realm_are_reduced_together() {
    let dir = tempdir().unwrap();
    let routes =
        "routes: [{name: a, match: {attributes: {Acct-Session-Id: ['1*', '2*']}}}, {name: b}]";
    let mut rig = Rig::open_with_text(dir.path(), routes, |_| {}).unwrap();
    rig.server = Some(|_| 2001);
    rates(&mut rig, 2);
    rig.overload = Some((REALM, 10, 60));
    let reduced = rates(&mut rig, 3);
    assert!(reduced[1..].iter().all(|rate| (1750..1900).contains(rate)), "{reduced:?}");
}

#[test]
fn the_limit_rises_with_the_records_that_arrive() {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open_with(dir.path(), |config| config.spool.bytes_max = 64 << 20).unwrap();
    rig.server = Some(|_| 2001);
    rig.overload = Some((HOST, 50, 60));
    rig.send([0]);
    let reduced = rates(&mut rig, 16);
    assert!((950..1100).contains(&reduced[15]), "{reduced:?}");
}

#[test]
fn a_peer_that_shares_by_weight_takes_over_and_a_standby_does_not() {
    for (weight, taken_over) in [(", weight: 1", 2000), ("", 0)] {
        let dir = tempdir().unwrap();
        let peers =
            format!("  peers: [{{name: a, address: a{weight}}}, {{name: b, address: b{weight}}}]");
        let mut rig = Rig::open_with_text(dir.path(), &peers, |_| {}).unwrap();
        rig.server = Some(|_| 2001);
        rig.overload = Some((HOST, 100, 60));
        rates(&mut rig, 1);
        let [at_a, at_b, _] = rig.accepted_by;
        rates(&mut rig, 1);
        assert_eq!(rig.accepted_by, [at_a, at_b + taken_over, 0]);
    }
}
