//! The primary fails under load, in both of the ways that a server can.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use super::*;
use crate::harness::fleet::Fleet;

#[test]
fn the_primary_is_killed_and_then_black_holed_under_load() {
    let diameter = "watchdog: 1s, answer_timeout: 1s";
    let (gateway, servers, _) = gateway_with::<2>(Setup { diameter, ..Setup::default() });
    // What the two servers take in, as the one billing system behind them would see it.
    let billed = Arc::new(Mutex::new(Vec::<Message>::new()));
    let serve = |server: &Server| {
        let billed = billed.clone();
        server.on_acr(move |acr| {
            billed.lock().unwrap().push(acr.clone());
            Reaction::Serve
        });
    };
    let count = |index: usize| servers[index].records().len();
    let mut fleet = Fleet::new(100, 0);
    let mut run_until_more_at = |index| {
        let before = count(index);
        fleet.run_until(gateway.address(), |_| count(index) >= before + 500);
    };
    servers.iter().for_each(serve);
    run_until_more_at(0);
    servers[0].stop();
    run_until_more_at(1);
    servers[0].start();
    run_until_more_at(0);
    servers[0].on_request(|_| Reaction::Ignore);
    run_until_more_at(1);

    serve(&servers[0]);
    run_until_more_at(0);
    fleet.finish(gateway.address());
    let stored = gateway.count("/ledger/stored");
    gateway.assert_settles(stored, 0);

    let (mut next_numbers, mut end_to_ends) = (HashMap::new(), HashMap::new());
    let billed = billed.lock().unwrap();
    for acr in billed.iter() {
        let (session, number) = acr.identity();
        let next = next_numbers.entry(session).or_insert(0);
        assert!(number <= *next, "{session} has record {number} before {next}");
        *next = (number + 1).max(*next);
        assert_eq!(*end_to_ends.entry((session, number)).or_insert(acr.end_to_end), acr.end_to_end);
    }
    assert_eq!(end_to_ends.len(), stored);
    let sent = servers.each_ref().map(|server| server.requests(command::ACCOUNTING)).concat();
    let mut unflagged = HashSet::new();
    assert!(
        sent.iter().all(|acr| acr.has(flag::RETRANSMITTED) || unflagged.insert(acr.end_to_end))
    );
    assert!(sent.len() > stored, "nothing was failed over");
}

#[test]
fn a_retry_that_waits_for_a_limited_standby_holds_up_no_other_record() {
    let setup =
        Setup { peers: &["", "rate_limit: 1"], client: "reply: stored", ..Setup::default() };
    let (gateway, servers, mut nas) = gateway_with::<2>(setup);
    servers[0].on_acr(|acr| {
        Reaction::Send(acr.answer(if acr.acct_session_id() == "plain" { 2001 } else { 3004 }, &[]))
    });
    // At one a second, these outlast the test's patience.
    (0..200).for_each(|session| drop(nas.account(&Record::start(&session.to_string()))));
    gateway.await_status("/destinations/0/peers/0/errors", 200);
    nas.account(&Record::start("plain"));
    gateway.await_status("/destinations/0/peers/0/successes", 1);
}
