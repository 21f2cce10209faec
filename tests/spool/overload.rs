//! How an overload report (RFC 7683) changes the rate, on virtual time.

use std::time::Duration;

use tempfile::tempdir;

use crate::rig::Rig;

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
    rig.overload = Some((1, 75, 3));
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
    rig.overload = Some((1, 100, 30));
    rig.send([0]);
    rig.send(1..1000);
    rig.run_for(Duration::from_secs(29));
    assert_eq!((rig.responses, rig.accepted.len()), (1000, 1));
    rig.run_for(Duration::from_secs(3));
    assert_eq!(rig.accepted.len(), 1000);
}
