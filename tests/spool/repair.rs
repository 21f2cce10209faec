//! Requeuing and discarding, with crashes.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use radiam::delivery::{Action, Ledger, Order, Receipt};
use radiam::spool::Health;
use radiam::spool::disk::Disk;
use radiam::spool::filter::Filter;
use radiam::spool::inventory::Inventory;
use radiam::spool::job::{DestinationDone, Done, Job};
use radiam::spool::names::Owner;
use radiam::spool::scan::Scanner;
use radiam::spool::sift::{Choice, Requeuing, Sift};
use radiam::spool::verify::verify;
use tempfile::tempdir;

use crate::rig::{Rig, SESSIONS, files, numbers};
use crate::simulated::SimulatedDisk;

const SECOND: Duration = Duration::from_secs(1);
const COPY: &str = "  peers: [{name: old, address: old.example.net}]
copies: [{name: trial, diameter: {peers: [{name: new, address: new.example.net}], reconnect: 1s}}]";
const ROUTES: &str = "routes: [{name: all, realm_from_user: true}]";

fn order(rig: &mut Rig, action: Action, copy: Option<&str>, seqs: &[(u64, u64)]) -> Receipt {
    let sequences = seqs.iter().map(|&(first, last)| first..=last).collect();
    let filter = Filter { sequences, ..Filter::default() };
    let order = Order { action, copy: copy.map(Into::into), filter, seen: None };
    rig.engine.repair(order, rig.now).unwrap()
}

fn repair(rig: &mut Rig, action: Action, seqs: &[(u64, u64)]) -> u64 {
    let mut receipt = order(rig, action, None, seqs);
    rig.run_for(2 * SECOND);
    receipt.try_recv().unwrap().unwrap()
}

/// The sequence numbers of the rejected records and of the pending ones.
fn on_disk(disk: &dyn Disk, owner: &Owner) -> [Vec<u64>; 2] {
    let inventory = Inventory::take(disk, owner).unwrap().unwrap();
    let (mut rejected, mut pending) = (Vec::new(), Vec::new());
    inventory
        .for_each_rejected(|record, _| {
            rejected.push(record.seq);
            Ok(())
        })
        .unwrap();
    let unseen = inventory.for_each_pending(disk, |record| {
        pending.push(record.seq);
        Ok(())
    });
    assert_eq!(unseen.unwrap(), 0);
    rejected.sort();
    pending.sort();
    [rejected, pending]
}

#[track_caller]
fn assert_in_order(rig: &Rig) {
    for session in 0..SESSIONS {
        let own = rig.accepted.iter().filter(|acr| acr.n % SESSIONS == session);
        let own = Vec::from_iter(own.map(|acr| acr.number));
        assert!(own.is_sorted(), "{own:?}");
    }
}

fn simulated(seed: u64) -> SimulatedDisk {
    SimulatedDisk::new(fastrand::Rng::with_seed(seed))
}

fn open(disk: &SimulatedDisk, more: &str) -> Rig {
    Rig::open_on(Box::new(disk.clone()), more, |_| {}).unwrap()
}

/// Returns whether the repair took effect, or `None` if the process outlived it.
fn crash_at(operation: u32, action: Action, copy: Option<&str>) -> Option<bool> {
    let disk = simulated(operation.into());
    let owner = copy.map_or(Owner::Main, |name| Owner::Copy(name.into()));
    let more = if copy.is_some() { COPY } else { "" };
    let mut rig = open(&disk, more);
    rig.server = Some(|_| 5012);
    rig.copy_server = rig.server;
    rig.send(0..60);
    rig.run_for(SECOND);
    rig.server = Some(|n| if n < 60 { 4002 } else { 5012 });
    rig.copy_server = rig.server;
    disk.state().fuse = Some(operation);
    let mut receipt = order(&mut rig, action, copy, &[(10, 39)]);
    rig.run_for(SECOND);
    let is_reported = matches!(receipt.try_recv(), Ok(Ok(30)));
    rig.send(90..95);
    rig.run_for(SECOND);
    let has_crashed = disk.state().has_blown();
    drop(rig);
    disk.state().fuse = None;
    if !operation.is_multiple_of(3) {
        disk.state().lose_power();
    }

    let old = |disk: &dyn Disk| {
        on_disk(disk, &owner).map(|all| Vec::from_iter(all.into_iter().filter(|&seq| seq < 60)))
    };
    let [rejected, pending] = old(&disk);
    let has_happened = rejected.len() < 60;
    assert!(has_happened || !is_reported, "{operation}");
    let (moved, stayed): (Vec<u64>, Vec<_>) =
        (0..60).partition(|seq| has_happened && (10..40).contains(seq));
    let requeued = if action == Action::Requeue { moved.clone() } else { Vec::new() };
    assert_eq!((&rejected, &pending), (&stayed, &requeued), "{operation}");

    let mut rig = open(&disk, more);
    rig.copy_server = Some(|_| 2001);
    let mut arrived = rig.drain();
    if copy.is_some() {
        arrived = std::mem::take(&mut rig.copied);
        arrived.sort_by_key(|acr| acr.n);
    }
    let arrived = Vec::from_iter(arrived.iter().map(|acr| u64::from(acr.n)).filter(|&n| n < 60));
    assert_eq!((arrived, old(&disk)), (requeued.clone(), [stayed, Vec::new()]), "{operation}");
    let ledger = rig.engine.status(rig.now).destinations.pop().unwrap().ledger;
    let Ledger { stored, delivered, rejected, left_out, discarded, .. } = ledger;
    assert_eq!(stored, delivered + rejected + left_out, "{operation}");
    assert_eq!([left_out, discarded], [(moved.len() - requeued.len()) as u64; 2]);
    assert_eq!(rejected, on_disk(&disk, &owner)[0].len() as u64);
    assert_eq!(verify(&disk, &[owner]).unwrap().damage, [], "{operation}");
    let names = disk.state().file_names();
    let is_litter =
        |name: &String| [".shelf", ".tmp", ".rejected-"].iter().any(|part| name.contains(part));
    assert!(!names.iter().any(is_litter), "{operation}: {names:?}");
    has_crashed.then_some(has_happened)
}

#[test]
fn a_crash_at_any_operation_leaves_all_of_a_repair_or_none() {
    for (action, copy) in
        [(Action::Requeue, None), (Action::Discard, None), (Action::Requeue, Some("trial"))]
    {
        let outcomes = Vec::from_iter((1..).map_while(|at| crash_at(at, action, copy)));
        assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
    }
}

#[test]
fn repairs_amid_traffic_failing_writes_and_changing_routes_lose_no_record() {
    for seed in 0..12 {
        let (disk, mut rng) = (simulated(seed), fastrand::Rng::with_seed(seed));
        let mut accepted = Vec::new();
        for round in 0..5 {
            let mut rig = open(&disk, if rng.bool() { ROUTES } else { "" });
            rig.realm = Some(|n| format!("r{}.example", n % 5));
            let servers: [fn(u32) -> u32; 3] = [
                |_| 5012,
                |n| [2001, 5012][n as usize % 2],
                |n| [4002, 5012, 2001][n as usize % 3],
            ];
            rig.server = rng.choice(servers);
            rig.run_for(SECOND);
            let first = rng.u64(..=round * 60);
            let _receipt = order(&mut rig, Action::Requeue, None, &[(first, first + 150)]);
            disk.state().failure_rate = 0.04;
            disk.state().fuse = Some(rng.u32(10..120));
            rig.send(round as u32 * 100..round as u32 * 100 + 100);
            rig.run_for(2 * SECOND);
            accepted.append(&mut rig.accepted);
            let state = &mut *disk.state();
            (state.failure_rate, state.fuse) = (0.0, None);
            if rng.bool() {
                state.lose_power();
            }
        }
        let mut rig = open(&disk, "");
        accepted.extend(rig.drain());
        repair(&mut rig, Action::Requeue, &[]);
        accepted.extend(rig.drain());
        accepted.sort_by_key(|acr| acr.n);
        accepted.dedup();
        let stored = accepted.len() as u64;
        assert_eq!(
            rig.engine.ledger(),
            Ledger { stored, delivered: stored, ..Ledger::default() },
            "{seed}"
        );
    }
}

#[test]
fn a_spool_that_is_full_of_rejections_is_emptied_in_order() {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open(dir.path()).unwrap();
    rig.server = Some(|_| 5012);
    for round in 0..12 {
        rig.send(round * 1000..(round + 1) * 1000);
        rig.run_for(2 * SECOND);
        assert_eq!(verify(&*rig.disk, &[]).unwrap().damage, []);
    }
    assert_eq!(rig.engine.status(rig.now).spool.health, Health::Full);
    let stored = rig.engine.ledger().stored;
    // Rejected again, these are now the last in the file.
    assert_eq!(repair(&mut rig, Action::Requeue, &[(0, 99)]), 100);
    assert_eq!(rig.engine.ledger().rejected, stored);

    rig.server = Some(|_| 2001);
    assert_eq!(repair(&mut rig, Action::Requeue, &[]), stored);
    rig.run_for(10 * SECOND);
    assert_eq!(rig.accepted.len() as u64, stored);
    assert_in_order(&rig);
    assert_eq!(rig.engine.status(rig.now).spool.health, Health::Ok);
    assert!(files(dir.path()).values().map(Vec::len).sum::<usize>() < 1 << 20);
}

#[test]
fn more_records_than_one_pass_can_sort_come_out_in_order() {
    let disk = simulated(0);
    let mut rig = open(&disk, "");
    rig.server = Some(|_| 5012);
    rig.send(0..40);
    repair(&mut rig, Action::Requeue, &[(3, 9), (20, 22)]);
    let progress = Inventory::take(&disk, &Owner::Main).unwrap().unwrap().progress;
    let offsets = 0..progress.rejected_bytes;
    let choice = Choice { filter: Filter::default(), offsets, next_seq: 40, reason: None };
    let requeuing = Some(Requeuing::new(1, 1000, 8));
    let mut sift = Box::new(Sift::new(Owner::Main, progress.edition, choice, requeuing, 0));
    (sift.end, sift.is_file_closed) = (progress.rejected_bytes, true);
    while !sift.is_finished {
        let Done::Destination(DestinationDone::Sifted(back, Ok(()))) = Job::Sift(sift).run(&disk)
        else {
            panic!("the sift failed")
        };
        sift = back;
    }
    let (mut seqs, names) = (Vec::new(), disk.state().file_names());
    for name in names.iter().filter(|name| name.ends_with("01.shelf")) {
        let mut scanner = Scanner::whole(disk.open(name).unwrap(), 1).unwrap();
        while let Some(frame) = scanner.next_frame().unwrap() {
            seqs.push(frame.payload()[0]);
        }
    }
    assert_eq!(seqs, Vec::from_iter(0..40));
}

#[test]
fn without_room_on_the_filesystem_a_requeue_changes_nothing_and_a_discard_makes_some() {
    let disk = simulated(0);
    let mut rig = open(&disk, "");
    rig.server = Some(|_| 5012);
    rig.send(0..300);
    rig.run_for(10 * SECOND);
    let used = disk.state().used();
    disk.state().capacity = used + 4096;
    let mut receipt = order(&mut rig, Action::Requeue, None, &[]);
    rig.run_for(SECOND);
    assert!(receipt.try_recv().unwrap().unwrap_err().to_string().contains("no room"));
    assert_eq!(on_disk(&disk, &Owner::Main), [Vec::from_iter(0..300), vec![]]);
    assert!(disk.state().file_names().iter().all(|name| !name.ends_with(".tmp")));
    assert_eq!(repair(&mut rig, Action::Discard, &[]), 300);
    assert!(disk.state().used() < used - 100_000);
}

#[test]
fn requeued_records_that_are_put_off_leave_room_for_new_ones() {
    let disk = simulated(0);
    let mut rig = open(&disk, "");
    rig.server = Some(|_| 5012);
    rig.send(0..1500);
    rig.server = Some(|n| if n < 1500 { 4002 } else { 2001 });
    assert_eq!(repair(&mut rig, Action::Requeue, &[]), 1500);
    rig.send([crate::rig::EVENTS]);
    assert_eq!(numbers(&rig.accepted), [crate::rig::EVENTS]);
    rig.run_for(20 * SECOND);
    assert_eq!(on_disk(&disk, &Owner::Main), [vec![], Vec::from_iter(0..1500)]);
}

#[test]
fn a_requeue_stays_in_order_through_a_change_of_routes() {
    for (before, after, restarts) in [("", ROUTES, false), (ROUTES, "", false), ("", ROUTES, true)]
    {
        let disk = simulated(0);
        let mut rig = open(&disk, before);
        rig.server = Some(|_| 5012);
        rig.realm = Some(|n| format!("r{}.example", n % 5));
        rig.send(0..1500);
        rig.server = Some(|_| 4002);
        assert_eq!(repair(&mut rig, Action::Requeue, &[]), 1500);
        if restarts {
            rig = open(&disk, after);
        } else {
            rig.reload(after);
        }
        rig.server = Some(|_| 2001);
        rig.run_for(10 * SECOND);
        assert_eq!((rig.accepted.len(), rig.engine.ledger().delivered), (1500, 1500));
        assert_in_order(&rig);
    }
}

#[test]
fn a_rejection_that_cannot_be_written_does_not_hold_up_new_routes() {
    let disk = simulated(0);
    let mut rig = open(&disk, ROUTES);
    rig.realm = Some(|_| "far.example".into());
    rig.send(0..60);
    rig.run_for(SECOND);
    let used = disk.state().used();
    let capacity = std::mem::replace(&mut disk.state().capacity, used);
    rig.server = Some(|n| if n == 0 { 5012 } else { 4002 });
    rig.run_for(3 * SECOND);
    assert!(rig.requests >= 50 && rig.engine.ledger().rejected == 0);

    rig.reload("");
    rig.server = Some(|_| 2001);
    rig.run_for(5 * SECOND);
    // Record 50 is the next of the rejected one's session.
    assert_eq!(rig.accepted.len(), 58);
    disk.state().capacity = capacity;
    rig.run_for(60 * SECOND);
    assert_eq!(numbers(&rig.drain()), Vec::from_iter(1..60));
    assert_eq!(on_disk(&disk, &Owner::Main), [vec![0], vec![]]);
}

#[test]
fn a_record_that_was_put_off_is_discarded_while_the_server_is_down() {
    let disk = simulated(0);
    let mut rig = open(&disk, "");
    rig.server = Some(|_| 4002);
    rig.send(0..2);
    rig.server = None;
    rig.run_for(5 * SECOND);
    assert_eq!(repair(&mut rig, Action::DiscardPending, &[(0, 0)]), 1);
    assert_eq!(numbers(&rig.drain()), [1]);
    assert_eq!(rig.engine.ledger().discarded, 1);
}

#[test]
fn the_inventory_finds_records_in_the_log_held_and_on_shelves() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    for name in ["spool-1", "spool-2", "spool-3", "spool-4"] {
        let disk = radiam::spool::disk::Directory::read_only(&fixtures.join(name)).unwrap();
        let (stored, all) = radiam::spool::inspect(&disk).unwrap();
        for (owner, own) in all {
            let ledger = Ledger::new(stored, own.next_seq, own.taken_up(), own.closed);
            let found = on_disk(&disk, &owner).map(|seqs| seqs.len() as u64);
            assert_eq!(found, [ledger.rejected, ledger.pending], "{name}");
        }
        assert_eq!(verify(&disk, &[]).unwrap().damage, [], "{name}");
    }
}

#[test]
fn verify_names_each_file_that_has_a_flipped_bit() {
    for name in ["spool-1", "spool-2", "spool-4"] {
        let sample =
            files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name));
        // A segment may be empty but for a commit mark.
        let has_frames =
            |(name, bytes): &(&String, &Vec<u8>)| *name != "format" && bytes.len() > 30;
        for (victim, _) in sample.iter().filter(has_frames) {
            let dir = tempdir().unwrap();
            for (name, mut bytes) in sample.clone() {
                if name == *victim {
                    bytes[30] ^= 1;
                }
                fs::write(dir.path().join(name), bytes).unwrap();
            }
            let disk = radiam::spool::disk::Directory::read_only(dir.path()).unwrap();
            let damage = verify(&disk, &[]).unwrap().damage;
            assert!(
                damage.iter().any(|own| own.file == *victim && own.what.contains(" at offset ")),
                "{name} {victim}: {damage:?}"
            );
        }
    }
}

fn check_repaired_sample(sample: &Path) {
    let dir = tempdir().unwrap();
    for (name, bytes) in files(sample) {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    assert_eq!(files(dir.path())["format"], b"radiam spool format 4\n");
    let mut rig = Rig::open(dir.path()).unwrap();
    let ledger = Ledger {
        stored: 20,
        pending: 10,
        rejected: 7,
        left_out: 3,
        discarded: 3,
        ..Ledger::default()
    };
    assert_eq!(rig.engine.ledger(), ledger);
    assert_eq!(numbers(&rig.drain()), Vec::from_iter(5..15));
    assert_eq!(on_disk(&*rig.disk, &Owner::Main)[0], [3, 4, 15, 16, 17, 18, 19]);
}

/// `RADIAM_NEW_FIXTURE` works here too.
#[test]
fn a_repaired_spool_of_this_version_opens() {
    let scratch = tempdir().unwrap();
    let dir =
        std::env::var_os("RADIAM_NEW_FIXTURE").map_or(scratch.path().join("spool"), PathBuf::from);
    let mut rig = Rig::open(&dir).unwrap();
    rig.server = Some(|_| 5012);
    rig.send(0..20);
    assert_eq!(repair(&mut rig, Action::Discard, &[(500, 600)]), 0);
    assert_eq!(files(&dir)["format"], b"radiam spool format 1\n");
    assert_eq!(repair(&mut rig, Action::Discard, &[(0, 2)]), 3);
    rig.server = Some(|_| 4002);
    assert_eq!(repair(&mut rig, Action::Requeue, &[(0, 14)]), 12);
    assert_eq!(repair(&mut rig, Action::DiscardPending, &[(500, 600)]), 0);
    rig.server = Some(|n| if n < 5 { 5012 } else { 4002 });
    rig.run_for(3 * SECOND);
    check_repaired_sample(&dir);
}

#[test]
fn a_spool_of_format_4_opens_whole() {
    check_repaired_sample(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/spool-4"));
}
