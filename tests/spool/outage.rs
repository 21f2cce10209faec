//! NASes that go on retrying for longer than sessions are remembered.

use std::time::Duration;

use radiam::config::{Config, ReplyMode};
use radiam::radius::status;
use tempfile::tempdir;

use crate::rig::{Rig, bare_request, numbers};

fn reply_when_delivered(config: &mut Config) {
    config.radius.clients[0].reply = ReplyMode::Delivered;
}

fn send_session(rig: &mut Rig) {
    rig.send_datagram(&bare_request(0, status::START));
    rig.send_datagram(&bare_request(1, status::STOP));
}

#[test]
fn records_that_wait_for_a_server_are_stored_once_however_seldom_they_are_retried() {
    let dir = tempdir().unwrap();
    for _ in 0..2 {
        let mut rig = Rig::open_with(dir.path(), reply_when_delivered).unwrap();
        for _ in 0..3 {
            send_session(&mut rig);
            rig.run_for(Duration::from_secs(2 * 3600));
        }
        assert_eq!((rig.responses, rig.engine.ledger().stored), (0, 2));
    }
    let mut rig = Rig::open_with(dir.path(), reply_when_delivered).unwrap();
    send_session(&mut rig);
    assert_eq!((numbers(&rig.drain()), rig.responses), (vec![0, 1], 2));
}

#[test]
fn records_whose_answers_never_arrive_are_stored_once_while_they_are_retried() {
    let dir = tempdir().unwrap();
    let mut rig = Rig::open(dir.path()).unwrap();
    for _ in 0..100 {
        send_session(&mut rig);
        rig.run_for(Duration::from_secs(120));
    }
    assert_eq!((rig.responses, rig.engine.ledger().stored), (200, 2));
}
