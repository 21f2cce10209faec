//! A copy that is down while the main destination is not.

use std::path::Path;
use std::time::Duration;

use radiam::delivery::Ledger;
use tempfile::tempdir;

use crate::rig::{Rig, files, numbers};

fn open(dir: &Path, options: &str) -> Rig {
    let copy = "diameter: {peers: [{name: new, address: new.example.net}], reconnect: 1s}";
    let text = format!(
        "  peers: [{{name: old, address: old.example.net}}]\ncopies: [{{name: trial, {copy}, {options}}}]"
    );
    let mut rig = Rig::open_with_text(dir, &text, |_| {}).unwrap();
    rig.server = Some(|_| 2001);
    rig
}

fn ledger(rig: &Rig) -> Ledger {
    rig.engine.status(rig.now).destinations[1].ledger
}

fn drain_copy(rig: &mut Rig) -> Vec<u32> {
    rig.copy_server = Some(|_| 2001);
    rig.run_for(Duration::from_secs(5));
    assert_eq!(ledger(rig).pending, 0);
    let mut arrived = numbers(&std::mem::take(&mut rig.copied));
    arrived.sort_unstable();
    arrived
}

fn spool_bytes(dir: &Path) -> usize {
    files(dir).values().map(Vec::len).sum()
}

#[test]
fn a_copy_catches_up_after_a_restart_under_the_main_identities() {
    let dir = tempdir().unwrap();
    let mut rig = open(dir.path(), "");
    rig.send(0..3000);
    rig.run_for(Duration::from_secs(30));
    let main = rig.drain();
    assert_eq!((main.len(), ledger(&rig).pending), (3000, 3000));
    drop(rig);

    let mut rig = open(dir.path(), "");
    rig.copy_server = Some(|_| 2001);
    rig.run_for(Duration::from_secs(20));
    rig.copied.sort_by_key(|acr| acr.n);
    assert_eq!(rig.copied, main);
    assert_eq!(rig.accepted, []);
    assert!(spool_bytes(dir.path()) < 1 << 20, "the log is not reclaimed");
}

#[test]
fn a_copy_beyond_its_bound_loses_its_oldest_and_counts_them() {
    for (options, kept) in [("max_backlog: 1MiB", 2000..4000), ("", 5000..12_000)] {
        let dir = tempdir().unwrap();
        let mut rig = open(dir.path(), options);
        // Four times the spool.
        rig.send(0..45_000);
        assert_eq!((rig.responses, rig.drain().len()), (45_000, 45_000), "{options}");
        assert!(spool_bytes(dir.path()) <= 4 << 20);

        let arrived = drain_copy(&mut rig);
        let Ledger { delivered, lost, .. } = ledger(&rig);
        assert_eq!((delivered as usize, delivered + lost), (arrived.len(), 45_000));
        assert!(kept.contains(&delivered), "{options}: {delivered}");
        assert!(arrived.ends_with(&Vec::from_iter(43_000..45_000)));
    }
}

#[test]
fn a_copy_loses_nothing_that_the_main_destination_still_needs() {
    let dir = tempdir().unwrap();
    let mut rig = open(dir.path(), "max_backlog: 1MiB");
    rig.server = None;
    rig.send(0..8000);
    assert_eq!(drain_copy(&mut rig), Vec::from_iter(0..8000));
    assert_eq!(rig.drain().len(), 8000);
}

#[test]
fn a_copy_that_rejects_everything_does_not_fill_the_spool() {
    let dir = tempdir().unwrap();
    let mut rig = open(dir.path(), "");
    rig.copy_server = Some(|_| 5012);
    rig.send(0..20_000);
    assert_eq!((rig.drain().len(), ledger(&rig).rejected), (20_000, 20_000));
    let kept = files(dir.path())["copy-trial.rejected"].len();
    assert!((200 << 10..300 << 10).contains(&kept), "{kept}");
}

#[test]
fn a_copy_begins_when_it_is_configured_and_ends_when_it_is_not() {
    let dir = tempdir().unwrap();
    let without_copy = |records| {
        let mut rig = Rig::open(dir.path()).unwrap();
        rig.send(records);
        rig.drain();
        rig.run_for(Duration::from_secs(20));
    };
    without_copy(0..100);
    let mut rig = open(dir.path(), "");
    rig.send(100..200);
    assert_eq!(drain_copy(&mut rig), Vec::from_iter(100..200));
    drop(rig);

    // It was owed nothing, so it begins anew.
    without_copy(200..300);
    let mut rig = open(dir.path(), "");
    rig.send(300..310);
    rig.run_for(Duration::from_secs(1));
    let wanted = Ledger { stored: 310, pending: 10, left_out: 300, ..Ledger::default() };
    assert_eq!(ledger(&rig), wanted);
    drop(rig);

    // Now it was, and what the spool gave up meanwhile is counted.
    without_copy(310..3000);
    let mut rig = open(dir.path(), "");
    rig.send(3000..3010);
    let arrived = drain_copy(&mut rig);
    assert!(arrived[0] > 310 && arrived == Vec::from_iter(arrived[0]..3010));
    let (delivered, lost) = (arrived.len() as u64, u64::from(arrived[0]) - 300);
    let wanted = Ledger { stored: 3010, delivered, lost, pending: 0, ..wanted };
    assert_eq!(ledger(&rig), wanted);
}

#[test]
fn a_copy_that_is_removed_after_a_crash_is_still_owed_the_last_records() {
    let dir = tempdir().unwrap();
    let mut rig = open(dir.path(), "");
    rig.copy_server = Some(|_| 2001);
    rig.run_for(Duration::from_secs(1));
    rig.send(0..10);
    // Its progress is saved with nothing pending, and the crash comes before the next save.
    rig.run_for(Duration::from_millis(200));
    rig.copy_server = None;
    rig.send(10..20);
    drop(rig);
    drop(Rig::open(dir.path()).unwrap());

    let mut rig = open(dir.path(), "");
    assert_eq!(drain_copy(&mut rig), Vec::from_iter(10..20));
}
