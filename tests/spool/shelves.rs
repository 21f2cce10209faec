//! The records of a route that does not move, beside those of one that does.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use tempfile::tempdir;

use crate::rig::{Acr, Rig, SESSIONS, files, numbers};

/// Session 0 has a route of its own.
const ROUTES: &str =
    "routes: [{name: zero, match: {attributes: {Acct-Session-Id: '0'}}}, {name: rest}]";
const RECORDS: u32 = 100_000;

fn open(dir: &Path, routes: &str) -> Rig {
    Rig::open_with_text(dir, routes, |_| {}).unwrap()
}

fn stuck(records: Range<u32>) -> Vec<u32> {
    records.filter(|n| n % SESSIONS == 0).collect()
}

/// Ten times what the spool holds passes, while session 0 is put off.
fn write_sample(dir: &Path, records: u32) {
    let mut rig = Rig::open_with_text(dir, ROUTES, |config| {
        std::sync::Arc::get_mut(&mut config.diameter).unwrap().open_max = 512;
    })
    .unwrap();
    rig.server = Some(|n| if n % SESSIONS == 0 { 3002 } else { 2001 });
    rig.send(0..records);
    rig.run_for(Duration::from_secs(20));
    let pending = records / SESSIONS;
    assert_eq!((rig.responses as u32, rig.accepted.len() as u32), (records, records - pending));
    assert!(!shelves(dir).is_empty());
}

fn shelves(dir: &Path) -> Vec<String> {
    files(dir).into_keys().filter(|name| name.ends_with(".shelf")).collect()
}

/// What arrives, in the order that it does.
fn drain(rig: &mut Rig) -> Vec<Acr> {
    rig.server = Some(|_| 2001);
    rig.run_for(Duration::from_secs(3));
    assert_eq!(rig.engine.ledger().pending, 0);
    std::mem::take(&mut rig.accepted)
}

#[test]
fn a_stuck_route_keeps_only_its_own_records_and_they_outlive_any_change_of_routes() {
    let dir = tempdir().unwrap();
    write_sample(dir.path(), RECORDS);
    assert_eq!(fs::read(dir.path().join("format")).unwrap(), b"radiam spool format 2\n");
    let sample = files(dir.path());
    for routes in [ROUTES, "", "routes: [{name: other, realm_from_user: true}]"] {
        let dir = tempdir().unwrap();
        sample.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
        let mut rig = open(dir.path(), routes);
        rig.send([RECORDS]);
        assert_eq!(numbers(&drain(&mut rig)), stuck(0..RECORDS + 1), "{routes}");
        assert_eq!(rig.engine.ledger().delivered, u64::from(RECORDS) + 1);
        assert_eq!(shelves(dir.path()), [""; 0]);
    }
}

#[test]
fn damage_to_a_shelf_costs_the_records_that_it_touches_and_is_counted() {
    let dir = tempdir().unwrap();
    write_sample(dir.path(), 20_000);
    let path = dir.path().join(&shelves(dir.path())[0]);
    let mut bytes = fs::read(&path).unwrap();
    bytes[1000] ^= 1;
    fs::write(path, bytes).unwrap();
    let mut rig = open(dir.path(), ROUTES);
    assert_eq!((drain(&mut rig).len(), rig.engine.ledger().lost), (399, 1));
}

#[test]
fn without_the_progress_the_shelves_are_still_delivered() {
    let dir = tempdir().unwrap();
    write_sample(dir.path(), 20_000);
    fs::remove_file(dir.path().join("default.progress")).unwrap();
    let mut rig = open(dir.path(), ROUTES);
    let arrived = numbers(&drain(&mut rig));
    assert_eq!(Vec::from_iter(arrived.into_iter().filter(|n| n % SESSIONS == 0)), stuck(0..20_000));
    assert_eq!(rig.engine.ledger().delivered, 20_000);
}

/// The fixture comes from `write_sample`, with `RADIAM_NEW_FIXTURE=tests/fixtures/spool-2`.
#[test]
fn a_spool_of_format_2_opens_whole() {
    if let Some(dir) = std::env::var_os("RADIAM_NEW_FIXTURE") {
        write_sample(Path::new(&dir), 5000);
    }
    let dir = tempdir().unwrap();
    for (name, bytes) in
        files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/spool-2"))
    {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    let mut rig = open(dir.path(), ROUTES);
    rig.send([5000]);
    let arrived = drain(&mut rig);
    assert_eq!(numbers(&arrived), stuck(0..5001));
    assert!(
        arrived
            .iter()
            .zip(0..)
            .all(|(acr, number)| (&acr.session_id, acr.number) == (&arrived[0].session_id, number))
    );
    assert_eq!(rig.engine.ledger().delivered, 5001);
}
