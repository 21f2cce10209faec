//! Many realms that a relay cannot reach, beside one that it can.

use std::path::Path;
use std::time::Duration;

use tempfile::tempdir;

use crate::rig::{EVENTS, Rig};

/// Records from here on are of the realm that works.
const GOOD: u32 = 2 * EVENTS;

fn open(dir: &Path, text: &str) -> Rig {
    Rig::open_with_text(dir, text, |config| {
        config.spool.bytes_max = 256 << 20;
        let diameter = std::sync::Arc::get_mut(&mut config.diameter).unwrap();
        std::sync::Arc::get_mut(&mut diameter.settings).unwrap().reconnect =
            Duration::from_secs(30);
    })
    .unwrap()
}

fn relay(n: u32) -> u32 {
    if n >= GOOD { 2001 } else { 3002 }
}

fn send_good(rig: &mut Rig) -> usize {
    rig.realm = Some(|_| "good.net".into());
    rig.send(GOOD..GOOD + 500);
    rig.run_for(Duration::from_secs(2));
    rig.accepted.len()
}

#[test]
fn a_backlog_of_one_dead_realm_after_another_delays_no_other() {
    let dir = tempdir().unwrap();
    let routes = "routes: [{name: all, realm_from_user: true}]";
    let mut rig = open(dir.path(), routes);
    rig.realm = Some(|n| format!("dead{}.net", n / 500));
    rig.send(EVENTS..EVENTS + 20_000);
    drop(rig);
    let mut rig = open(dir.path(), routes);
    rig.server = Some(relay);
    assert_eq!(send_good(&mut rig), 500);
}

#[test]
fn the_retries_of_dead_realms_leave_a_rate_limit_to_the_others() {
    let dir = tempdir().unwrap();
    let mut rig = open(
        dir.path(),
        "  peers: [{name: a, address: a, rate_limit: 500}]\nroutes: [{name: all, realm_from_user: true}]",
    );
    rig.server = Some(relay);
    rig.realm = Some(|n| format!("dead{}.net", n % 100));
    rig.send(EVENTS..EVENTS + 3000);
    rig.run_for(Duration::from_secs(15));
    let before = rig.requests;
    assert_eq!(send_good(&mut rig), 500);
    assert!(rig.requests - before <= 500 + 300, "{} requests", rig.requests - before);
}

#[test]
fn more_dead_realms_than_shelves_stop_only_their_own_route_and_say_so() {
    let dir = tempdir().unwrap();
    let mut rig = open(
        dir.path(),
        "routes: [{name: good, match: {realm: good.net}}, {name: rest, realm_from_user: true}]",
    );
    rig.server = Some(relay);
    rig.realm = Some(|n| format!("dead{}.net", n % 3000));
    rig.send(EVENTS..EVENTS + 20_000);
    assert_eq!(send_good(&mut rig), 500);
    let status = serde_json::to_value(rig.engine.status(rig.now)).unwrap();
    let trouble = status["destinations"][0]["routes"][1]["trouble"].to_string();
    assert!(trouble.contains("so many realms"), "{trouble}");

    rig.server = Some(|_| 2001);
    rig.run_for(Duration::from_secs(40));
    assert_eq!(rig.accepted.len(), 20_500);
}
