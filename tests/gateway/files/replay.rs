use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;

use super::{MOMENT, assert_lines, entry, usage};
use crate::harness::gateway::RADIAM;
use crate::harness::outside::capture;
use crate::harness::*;

fn start(gateway: &Gateway, arguments: &[&str]) -> Process {
    let mut command = Command::new(RADIAM);
    command.args(["replay", "input"]).args(arguments).current_dir(gateway.folder());
    Process::spawn(command.env("XDG_STATE_HOME", gateway.folder().join("state")))
}

/// Returns the summary.
#[track_caller]
fn replay(gateway: &Gateway, arguments: &[&str], code: i32) -> String {
    let mut process = start(gateway, arguments);
    assert_eq!(process.await_exit().code(), Some(code));
    process.stderr()
}

fn write(gateway: &Gateway, text: impl AsRef<[u8]>) {
    fs::write(gateway.folder().join("input"), text).unwrap();
}

/// Sessions that run side by side, each of a Start, Interims and a Stop a minute apart.
fn sessions(count: u32, records: u32) -> String {
    let record = |step: u32, session: u32| {
        let status = if step + 1 == records { "Stop" } else { "Interim-Update" };
        let (status, more) =
            if step == 0 { ("Start", String::new()) } else { (status, usage(step * 60, step)) };
        entry("192.0.2.1", &format!("s{session}"), status, step * 60, &more)
    };
    (0..records).flat_map(|step| (0..count).map(move |session| record(step, session))).collect()
}

/// Each record has arrived once, in order, with its own time.
#[track_caller]
fn assert_billed_once(rig: &Rig, count: u32, records: u32) {
    rig.gateway.assert_settles((count * records) as usize, 0);
    let (acrs, mut by_session) = (rig.server.records(), BTreeMap::<_, Vec<_>>::new());
    acrs.iter().for_each(|acr| by_session.entry(acr.acct_session_id()).or_default().push(acr));
    assert_eq!(by_session.len(), count as usize);
    for own in by_session.values() {
        assert_one_session(own.iter().copied());
        assert!(own.iter().map(|acr| acr.event_time()).eq((0..records).map(|n| MOMENT + n * 60)));
    }
}

#[test]
fn an_interrupted_replay_is_finished_by_running_it_again() {
    let rig = Rig::with_client("require_message_authenticator: true");
    // More records to a session than the gateway remembers.
    write(&rig.gateway, sessions(2, 300));
    for (signal, code, index) in [(Signal::SIGINT, Some(1), 2), (Signal::SIGKILL, None, 8)] {
        let index = index + rig.server.records().len();
        let mut process = start(&rig.gateway, &["--rate", "20"]);
        rig.server.await_record(index);
        assert!(replay(&rig.gateway, &[], 1).contains("another replay to this gateway"));
        process.signal(signal);
        assert_eq!(process.await_exit().code(), code);
        assert!(code.is_none() || process.stderr().contains("error: interrupted; run the same"));
    }
    assert!(!replay(&rig.gateway, &[], 0).contains("answered before: 0"));
    let target = rig.gateway.address().to_string();
    let again = replay(&rig.gateway, &["--to", &target, "--secret", SECRET], 0);
    assert_lines(&again, &["answered: 0", "skipped, as answered before: 600"]);
    assert_billed_once(&rig, 2, 300);
}

#[test]
fn without_a_journal_the_gateway_knows_the_records_even_after_a_crash() {
    let mut rig = Rig::new();
    write(&rig.gateway, sessions(150, 3));
    let first = replay(&rig.gateway, &["--journal", "input/nowhere"], 0);
    assert!(first.contains("warning: cannot write the journal"));
    rig.crash();
    assert_lines(&replay(&rig.gateway, &["--no-journal"], 0), &["answered: 450"]);
    assert_billed_once(&rig, 150, 3);
}

#[test]
fn records_without_a_time_are_sent_alike_in_every_run() {
    let rig = Rig::new();
    let text = ["Start", "Stop", "Accounting-Off"]
        .map(|status| format!("Acct-Status-Type = {status}, Acct-Session-Id = a\n\n"));
    write(&rig.gateway, text.concat());
    for _ in 0..2 {
        let summary = replay(&rig.gateway, &["--no-journal"], 0);
        assert_lines(&summary, &["without a time in the file, so dated by the gateway: 3"]);
    }
    rig.gateway.assert_settles(3, 0);
}

#[test]
fn nases_stay_apart_and_a_retry_in_the_file_stays_a_retry() {
    let rig = Rig::new();
    let nases = [
        ("192.0.2.1", ""),
        ("2001:db8::1", ""),
        ("192.0.2.9", "NAS-Identifier = one,"),
        ("192.0.2.9", "NAS-Identifier = two,"),
    ];
    let mut text = String::new();
    for (status, secs, more) in [("Start", 0, ""), ("Stop", 60, "Acct-Session-Time = 60")] {
        for late in [0, 3] {
            text.extend(nases.map(|(source, name)| {
                entry(source, "same", status, secs + late, &format!("{name} {more}"))
            }));
        }
    }
    write(&rig.gateway, text);
    assert_lines(&replay(&rig.gateway, &[], 0), &["duplicates in the file, not sent: 8"]);
    rig.gateway.assert_settles(8, 0);
    let acrs = rig.server.records();
    let starts = Vec::from_iter(acrs.iter().filter(|acr| acr.record_type() == record_type::START));
    assert_separate_sessions(starts.iter().copied());
    for start in &starts {
        let own = Vec::from_iter(acrs.iter().filter(|acr| acr.identity().0 == start.identity().0));
        assert_eq!(Vec::from_iter(own.iter().map(|acr| acr.event_time())), [MOMENT, MOMENT + 60]);
    }
    assert!(starts.iter().any(|acr| acr.data(4) == Some(&[192, 0, 2, 1])));
}

#[test]
fn what_is_unanswered_fails_the_run_and_is_sent_by_the_next() {
    let rig = Rig::new();
    write(&rig.gateway, sessions(1, 3));
    let wrong = replay(&rig.gateway, &["--secret", "hunter2", "--timeout", "20ms"], 1);
    let lines =
        ["error: input:1: the record is unanswered", "held back behind those: 2", "resent: 4"];
    assert_lines(&wrong, &lines);
    assert!(wrong.contains("check the secret") && !wrong.contains("hunter2"));
    assert_lines(&replay(&rig.gateway, &[], 0), &["answered: 3"]);
    assert_billed_once(&rig, 1, 3);
}

#[test]
#[ignore = "needs the captures in RADIAM_CAPTURES"]
fn a_real_capture_is_billed_once_with_its_own_total() {
    let Some(file) = capture("wifi-5gb-download.pcap") else { return };
    let rig = Rig::new();
    write(&rig.gateway, file);
    for arguments in [&[][..], &[], &["--no-journal"]] {
        replay(&rig.gateway, arguments, 0);
    }
    rig.gateway.assert_settles(179, 0);
    let acrs = rig.server.records();
    assert_one_session(&acrs);
    assert_eq!(acrs[178].octets(), [Some(147_699_750), Some(5_682_218_308)]);
}
