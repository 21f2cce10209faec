//! What damage costs. The files are read here as docs/spool.md describes them.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};
use tempfile::{TempDir, tempdir};

use crate::rig::{Rig, SESSIONS, files, numbers, segments};

const RECORDS: u32 = 2000;

/// Three segments of pending records.
fn backlog() -> TempDir {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open(dir.path()).unwrap();
    rig.send(0..RECORDS);
    rig.run_for(Duration::from_secs(1));
    assert_eq!(segments(dir.path()).len(), 3);
    dir
}

/// The sequence number and place of each record in a sound segment.
fn record_frames(segment: &Path) -> Vec<(u32, Range<usize>)> {
    let (bytes, name) =
        (fs::read(segment).unwrap(), segment.file_stem().unwrap().to_str().unwrap());
    let salt = u32::from_str_radix(&name[name.len() - 8..], 16).unwrap();
    let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
    let (mut frames, mut at) = (Vec::new(), 0);
    while at < bytes.len() {
        let end = at + 20 + word(at + 8) as usize;
        let mut checksum = crc32fast::Hasher::new_with_initial(salt);
        checksum.update(&bytes[at + 7..end]);
        assert_eq!((&bytes[at..at + 3], word(at + 3)), (&b"\xFArd"[..], checksum.finalize()));
        frames.extend((bytes[at + 7] == 1).then(|| (word(at + 12), at..end)));
        at = end;
    }
    frames
}

fn invert(file: &Path, range: Range<usize>) -> Vec<u8> {
    let mut bytes = fs::read(file).unwrap();
    bytes[range.clone()].iter_mut().for_each(|byte| *byte = !*byte);
    fs::write(file, &bytes).unwrap();
    bytes[range].to_vec()
}

proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1813), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damage_costs_only_the_damaged_records(segment in 0..3_usize, place: Index, length in 1..5000_usize, is_at_end: bool) {
        let dir = backlog();
        let segment = &segments(dir.path())[segment];
        let frames = record_frames(segment);
        let size = fs::metadata(segment).unwrap().len() as usize;
let start = if is_at_end { size - length } else { place.index(size) };
let range = start..size.min(start + length);
        let damaged_bytes = invert(segment, range.clone());
        let hit: Vec<_> = frames.iter().filter(|(_, at)| at.start < range.end && range.start < at.end).map(|frame| frame.0).collect();

        let mut rig = Rig::open(dir.path()).unwrap();
        let arrived = rig.drain();
        prop_assert_eq!(numbers(&arrived), (0..RECORDS).filter(|n| !hit.contains(n)).collect::<Vec<_>>());
        prop_assert!(arrived.iter().all(|acr| acr.number == acr.n / SESSIONS));
        prop_assert_eq!(rig.engine.ledger().lost, hit.len() as u64);
        if let Some(first) = hit.first() {
            let kept = &files(dir.path())[&format!("damaged-{first:020}")];
            let middle = &damaged_bytes[damaged_bytes.len().min(20)..damaged_bytes.len().saturating_sub(20).max(damaged_bytes.len().min(20))];
            prop_assert!(memchr::memmem::find(kept, middle).is_some());
        }
        // The server may have seen the lost records before they rotted.
        rig.send(RECORDS..RECORDS + SESSIONS);
        prop_assert!(rig.drain().iter().all(|acr| acr.number >= RECORDS / SESSIONS));
    }

    #[test]
    fn a_torn_tail_is_dropped_and_its_retries_are_taken(place: Index) {
        let dir = tempdir().unwrap();
        let mut rig = Rig::open(dir.path()).unwrap();
        rig.send(0..RECORDS - 100);
        // Nothing of a torn batch was synced, so no other file speaks of it.
        let others: Vec<_> = files(dir.path()).into_iter().filter(|(name, _)| !name.ends_with(".log")).collect();
        rig.send(RECORDS - 100..RECORDS);
        drop(rig);
        let _ = fs::remove_file(dir.path().join("sessions"));
        for (name, bytes) in others {
            fs::write(dir.path().join(name), bytes).unwrap();
        }
        let segment = segments(dir.path()).pop().unwrap();
        let frames = record_frames(&segment);
        let batch = &frames[frames.len() - 100..];
        let cut = batch[0].1.start + place.index(batch[99].1.end - batch[0].1.start);
        fs::File::options().write(true).open(&segment).unwrap().set_len(cut as u64).unwrap();
        let whole = batch.iter().find(|frame| frame.1.end > cut).unwrap().0;

        let mut rig = Rig::open(dir.path()).unwrap();
        prop_assert_eq!(numbers(&rig.drain()), (0..whole).collect::<Vec<_>>());
        rig.send(RECORDS - 100..RECORDS);
        prop_assert_eq!(numbers(&rig.drain()), (whole..RECORDS).collect::<Vec<_>>());
        prop_assert_eq!((rig.responses, rig.engine.ledger().lost), (100, 0));
    }
}

#[test]
fn a_missing_segment_is_counted_and_the_rest_is_delivered() {
    let dir = backlog();
    let gone = segments(dir.path()).remove(1);
    let count = record_frames(&gone).len();
    fs::remove_file(gone).unwrap();
    let mut rig = Rig::open(dir.path()).unwrap();
    assert_eq!(rig.drain().len(), RECORDS as usize - count);
    assert_eq!(rig.engine.ledger().lost, count as u64);
}

#[test]
fn one_slot_of_the_progress_is_enough_and_without_both_records_are_sent_again() {
    for (range, repeats) in [(0..100, 0), (139_264..139_364, 0), (0..200_000, 100)] {
        let dir = tempdir().unwrap();
        let mut rig = Rig::open(dir.path()).unwrap();
        rig.send(0..100);
        let first = rig.drain();
        drop(rig);
        invert(&dir.path().join("default.progress"), range);
        let mut rig = Rig::open(dir.path()).unwrap();
        assert_eq!(rig.drain(), first[..repeats]);
        assert_eq!(rig.engine.ledger().delivered, 100);
    }
}

#[test]
fn without_its_checkpoint_a_session_goes_on_under_an_unused_identity() {
    let dir = backlog();
    let mut rig = Rig::open(dir.path()).unwrap();
    let before = rig.drain();
    rig.run_for(Duration::from_secs(10));
    drop(rig);
    invert(&dir.path().join("sessions"), 50..60);
    let mut rig = Rig::open(dir.path()).unwrap();
    rig.send(RECORDS..RECORDS + SESSIONS);
    let after = rig.drain();
    assert_eq!(after.len(), SESSIONS as usize);
    assert!(after.iter().all(|new| {
        before.iter().all(|old| (&old.session_id, old.number) != (&new.session_id, new.number))
    }));
}
