//! The promise under load, kills, outages and a lack of space.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::{NamedTempFile, TempDir};

use crate::harness::fleet::Fleet;
use crate::harness::*;

const SMALLEST: &str = "max_size: 16MiB";

/// The spool is small, so that kills also fall among rotations, checkpoints and reclaiming.
fn survive_kills_and_outages(radius: &str) {
    let mut rig = Rig::with(Setup { radius, spool: SMALLEST, ..Setup::default() });
    let mut fleet = Fleet::new(100, 2);
    for round in 0..12 {
        fleet.run(rig.gateway.address(), fastrand::usize(100..1500));
        match round % 4 {
            1 => rig.server.stop(),
            2 => rig.server.start(),
            _ => {}
        }
        fleet.run(rig.gateway.address(), fastrand::usize(100..1500));
        rig.gateway.kill();
        assert!(rig.gateway.count("/ledger/stored") >= fleet.answered.len());
        rig.start_again();
    }
    fleet.finish(rig.gateway.address());
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    assert_eq!(fleet.assert_arrived(&rig.server), fleet.answered.len());
}

#[test]
fn under_load_with_kills_and_outages_every_answered_record_arrives_once() {
    survive_kills_and_outages("");
}

#[test]
fn under_load_with_kills_and_outages_on_two_threads_that_answer_once_stored() {
    survive_kills_and_outages("threads: 2, reply: stored");
}

/// Sends large records until the gateway has counted one at `pointer`.
fn fill(rig: &Rig, pointer: &str) -> Fleet {
    let mut fleet = Fleet::new(16, 14);
    fleet.run_until(rig.gateway.address(), |_| rig.gateway.count(pointer) > 0);
    fleet
}

fn bytes_in(folder: &Path) -> u64 {
    let sizes = fs::read_dir(folder).unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
    sizes.map(|metadata| metadata.len()).sum()
}

/// With the server down the spool fills; with it back, the gateway recovers by itself.
fn refuse_and_recover(setup: Setup, limit: &str, bytes_max: u64) {
    let mut rig = Rig::around(Server::down(), setup);
    let mut fleet = fill(&rig, "/radius/not_stored");
    assert_eq!(rig.gateway.status()["spool"]["health"], "full");
    let (code, health) = gateway::radiam(rig.gateway.folder(), &["health"]);
    assert!(code == Some(1) && health.stderr().contains("the spool is full"));
    let bytes = bytes_in(&rig.gateway.spool);
    assert!((bytes_max * 3 / 4..=bytes_max).contains(&bytes), "{bytes}");
    assert!(rig.gateway.await_log("the spool is full").contains(limit));
    let log = rig.gateway.log();
    assert!(log.find("nearly full").unwrap() < log.find("is full").unwrap());

    let status_server = rig.nas.status_server();
    rig.nas.send_bytes(&status_server);
    rig.nas.send(&Record::start("refused"));
    rig.gateway.await_status("/radius/status_server", 1);
    rig.crash();
    rig.nas.assert_nothing_came();

    rig.server.start();
    fleet.run(rig.gateway.address(), bytes_max as usize / 3500);
    fleet.finish(rig.gateway.address());
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    assert_eq!(fleet.assert_arrived(&rig.server), fleet.answered.len());
    wait_for("the space to be freed", || {
        (bytes_in(&rig.gateway.spool) < bytes_max / 4).then_some(())
    });
    rig.gateway.await_status("/spool/health", "ok");
}

#[test]
fn at_max_size_new_records_get_no_answer_until_delivery_makes_room() {
    refuse_and_recover(Setup { spool: SMALLEST, ..Setup::default() }, "spool.max_size", 16 << 20);
}

#[test]
fn at_max_size_records_are_answered_dropped_and_counted_by_option() {
    let spool = &format!("{SMALLEST}, when_full: discard");
    let mut rig = Rig::around(Server::down(), Setup { spool, ..Setup::default() });
    let mut fleet = fill(&rig, "/radius/answered_not_stored");
    fleet.finish(rig.gateway.address());
    rig.nas.account(&Record::start("dropped"));
    rig.gateway.await_log("answered and lost");
    let stored = rig.gateway.count("/ledger/stored");
    assert!(stored + rig.gateway.count("/radius/answered_not_stored") > fleet.answered.len());
    assert_eq!(rig.gateway.count("/radius/not_stored"), 0);

    rig.server.start();
    rig.gateway.assert_settles(stored, 0);
    rig.gateway.await_status("/spool/health", "ok");
    rig.nas.account(&Record::start("kept"));
    rig.gateway.assert_settles(stored + 1, 0);
    assert!(rig.server.records().iter().all(|acr| acr.acct_session_id() != "dropped"));
    rig.server.assert_identities_are_sound();
}

/// A tmpfs of 4 MiB, which lives in the mount namespace of a process that does nothing else.
struct SmallDisk {
    path: String,
    _holder: Process,
    _mount_point: TempDir,
}

impl SmallDisk {
    const BYTES: u64 = 4 << 20;

    fn new() -> Option<Self> {
        let mount_point = TempDir::new().unwrap();
        let folder = mount_point.path().to_str().unwrap();
        let size = format!("size={}", Self::BYTES);
        let mount = ["mount", "-t", "tmpfs", "-o", &size, "tmpfs", folder];
        let mut holder = Process::spawn(
            outside::unshare("--mount", &mount)?
                .args(["sh", "-c", "\"$@\" && echo mounted && read -r _", "sh"])
                .args(mount),
        );
        holder.await_line("mounted");
        let path = format!("/proc/{}/root{folder}", holder.child.id());
        Some(Self { path, _holder: holder, _mount_point: mount_point })
    }

    fn fill(&self) {
        let outcome = fs::write(format!("{}/ballast", self.path), vec![1; Self::BYTES as usize]);
        assert_eq!(outcome.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(format!("{}/ballast", self.path)).unwrap();
    }
}

#[test]
#[ignore = "needs the right to make a mount namespace"]
fn on_a_filesystem_that_the_spool_fills_new_records_wait_until_delivery_makes_room() {
    let Some(disk) = SmallDisk::new() else { return };
    let setup = Setup { spool_dir: &format!("{}/spool", disk.path), ..Setup::default() };
    refuse_and_recover(setup, "the filesystem", SmallDisk::BYTES);
}

#[test]
#[ignore = "needs the right to make a mount namespace"]
fn on_a_filesystem_that_another_file_fills_delivery_goes_on_and_nothing_answered_is_lost() {
    let Some(disk) = SmallDisk::new() else { return };
    let setup = Setup { spool_dir: &format!("{}/spool", disk.path), ..Setup::default() };
    let mut rig = Rig::around(Server::down(), setup);
    let mut fleet = Fleet::new(16, 2);
    fleet.run(rig.gateway.address(), 100);
    fleet.finish(rig.gateway.address());
    disk.fill();

    fleet.run_until(rig.gateway.address(), |_| rig.gateway.log().contains("No space left"));
    assert!(rig.gateway.count("/ledger/stored") >= fleet.answered.len());
    rig.crash();
    rig.server.start();
    // What the failed write left in the log was never answered, and stays pending for now.
    rig.server.await_record(fleet.answered.len() - 1);
    fleet.assert_arrived(&rig.server);

    disk.free();
    fleet.run(rig.gateway.address(), 1000);
    fleet.finish(rig.gateway.address());
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    assert_eq!(fleet.assert_arrived(&rig.server), fleet.answered.len());
}

#[test]
#[ignore = "needs the right to make a mount namespace"]
fn a_gateway_that_starts_on_a_full_filesystem_delivers_all_that_it_answered() {
    let Some(disk) = SmallDisk::new() else { return };
    let setup = Setup { spool_dir: &format!("{}/spool", disk.path), ..Setup::default() };
    let mut rig = Rig::around(Server::down(), setup);
    let mut fleet = Fleet::new(16, 2);
    fleet.run(rig.gateway.address(), 100);
    fleet.finish(rig.gateway.address());
    rig.gateway.kill();
    disk.fill();
    rig.server.start();
    rig.start_again();
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    fleet.assert_arrived(&rig.server);
}

#[test]
#[ignore = "needs the right to make a mount namespace"]
fn a_request_whose_write_fails_is_unanswered_and_counted_until_there_is_room() {
    let Some(disk) = SmallDisk::new() else { return };
    let setup = Setup { spool_dir: &format!("{}/spool", disk.path), ..Setup::default() };
    let mut rig = Rig::with(setup);
    disk.fill();
    let mut fleet = Fleet::new(1, 14);
    fleet.run_until(rig.gateway.address(), |_| rig.gateway.log().contains("No space left"));
    rig.gateway.await_log("new records get no answer");
    let not_stored = rig.gateway.count("/radius/not_stored");

    disk.free();
    fleet.finish(rig.gateway.address());
    rig.gateway.assert_settles(fleet.answered.len(), 0);
    assert_eq!(fleet.assert_arrived(&rig.server), fleet.answered.len());
    assert!(not_stored > 0, "the requests that a failed write left unanswered are not counted");
}

/// A system call, and the lines of the trace at which it began and ended.
struct Call {
    text: String,
    began: usize,
    ended: usize,
}

fn calls(trace: &str) -> Vec<Call> {
    let (mut calls, mut unfinished) = (Vec::<Call>::new(), HashMap::new());
    for (at, line) in trace.lines().enumerate() {
        let (thread, text) = line.split_once(' ').unwrap();
        if let Some(index) = unfinished.remove(thread) {
            let call: &mut Call = &mut calls[index];
            call.text += text;
            call.ended = at;
            continue;
        }
        if text.ends_with("<unfinished ...>") {
            unfinished.insert(thread, calls.len());
        }
        calls.push(Call { text: text.trim_start().into(), began: at, ended: at });
    }
    calls
}

#[test]
#[ignore = "needs strace: run scripts/test"]
fn the_sync_ends_before_the_response_and_the_acr_are_sent() {
    let file = NamedTempFile::new().unwrap();
    // Each sync is held up, so whatever did not wait for it would overtake it.
    let options = "strace -D -f -y -s 4096 -e inject=fdatasync:delay_enter=30000 \
                   -e trace=fdatasync,pwrite64,write,writev,sendto,sendmsg,sendmmsg -o";
    let wrapper = Vec::from_iter(options.split(' ').chain(file.path().to_str()));
    let mut rig =
        Rig::with(Setup { client: "reply: stored", wrapper: &wrapper, ..Setup::default() });
    let marks = ["mark-one", "mark-two", "mark-three"];
    for mark in marks {
        rig.forward(&Record::start(mark).and(attr::PROXY_STATE, mark));
    }
    rig.gateway.terminate();
    let trace = wait_for("the end of the trace", || {
        fs::read_to_string(&file).ok().filter(|trace| trace.contains("+++ exited"))
    });

    let calls = calls(&trace);
    for mark in marks {
        let [write, sends @ ..] =
            &Vec::from_iter(calls.iter().filter(|c| c.text.contains(mark)))[..]
        else {
            panic!("{trace}")
        };
        let descriptor = write.text.strip_prefix("pwrite64(").expect(&write.text);
        let sync = format!("fdatasync({}", descriptor.split_inclusive('>').next().unwrap());
        let sync =
            calls.iter().find(|call| call.began > write.ended && call.text.starts_with(&sync));
        let sync = sync.expect(&trace);
        assert!(sync.text.contains("= 0"), "{}", sync.text);
        let sends = Vec::from_iter(sends.iter().filter(|call| call.text.contains("<socket:")));
        let acrs = sends.iter().filter(|call| call.text.contains("gw.example.net")).count();
        assert_eq!((sends.len(), acrs), (2, 1), "{trace}");
        assert!(sends.iter().all(|send| send.began > sync.ended), "{trace}");
    }
}

#[test]
fn the_spool_is_its_owners_alone_whatever_the_umask() {
    let wrapper = &["sh", "-c", "umask 0 && exec \"$@\"", "sh"];
    let mut rig = Rig::with(Setup { wrapper, ..Setup::default() });
    rig.forward(&Record::start("a"));
    rig.nas.account(&Record::default());
    rig.gateway.await_rejected(1);
    rig.gateway.kill();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&rig.gateway.spool), 0o700);
    let files =
        Vec::from_iter(fs::read_dir(&rig.gateway.spool).unwrap().map(|e| e.unwrap().path()));
    assert!(files.len() >= 5, "{files:?}");
    for file in files {
        assert_eq!(mode(&file), 0o600, "{file:?}");
    }
}

#[test]
#[ignore = "needs the right to make a mount namespace"]
fn sessions_alone_do_not_fill_a_small_filesystem() {
    let Some(disk) = SmallDisk::new() else { return };
    let rig = Rig::with(Setup { spool_dir: &format!("{}/spool", disk.path), ..Setup::default() });
    let options =
        "--records 30000 --sessions 30000 --no-stop --window 64 --timeout 200ms --retries 200";
    let command = format!("load {} --secret {SECRET} {options}", rig.gateway.address());
    let (status, load) = gateway::radiam(rig.gateway.folder(), &Vec::from_iter(command.split(' ')));
    assert_eq!(status, Some(0), "{}", load.stderr());
    assert!(rig.gateway.count("/sessions/evicted") > 0);
}
