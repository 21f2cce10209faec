//! Failover under load between two python-diameter servers.

use std::collections::HashMap;

use nix::sys::signal::Signal;

use crate::harness::fleet::Fleet;
use crate::harness::outside::{await_acrs, in_own_network, value};
use crate::harness::*;

fn server(port: &str) -> Process {
    let name = format!("python{port}.example.net");
    outside::start_peer(&outside::python(), "acct_server.py", &[port, "--name", &name])
}

#[test]
#[ignore = "needs python-diameter: run scripts/test"]
fn the_primary_is_killed_and_then_black_holed_under_load() {
    in_own_network(|| {
        let (mut killed, standby) = (server("4001"), server("4002"));
        // python-diameter answers 5012 to a repeat. Whether it has each record is checked below.
        let diameter = "watchdog: 1s, answer_timeout: 30s, result_codes: {delivered: [5012]}";
        // The NASes wait for the servers, so that no backlog outgrows them.
        let setup = Setup { diameter, client: "reply: delivered", ..Setup::default() };
        let addresses = ["127.0.0.1:4001", "127.0.0.1:4002"].map(|text| text.parse().unwrap());
        let gateway = Gateway::start(setup, &addresses);
        (0..2).for_each(|index| gateway.await_peer(index, "open"));
        let mut fleet = Fleet::new(50, 0);
        let mut run_until_more_at = |server: &Process| {
            let count = || server.stdout().lines().count();
            let goal = count() + 300;
            fleet.run_until(gateway.address(), |_| count() >= goal);
        };
        run_until_more_at(&killed);
        killed.signal(Signal::SIGKILL);
        killed.await_exit();
        run_until_more_at(&standby);
        let primary = server("4001");
        run_until_more_at(&primary);
        primary.signal(Signal::SIGSTOP);
        run_until_more_at(&standby);
        primary.signal(Signal::SIGCONT);
        run_until_more_at(&primary);
        fleet.finish(gateway.address());
        gateway.assert_settles(fleet.answered.len(), 0);

        // As the one billing system behind the servers would see them.
        let mut acrs = [&killed, &standby, &primary].map(|server| await_acrs(server, 1)).concat();
        acrs.sort_by_key(|acr| acr["arrival_ns"].as_u64().unwrap());
        let (mut next_numbers, mut end_to_ends) = (HashMap::new(), HashMap::new());
        for acr in &acrs {
            let session = value(&acr["avps"], "Session-Id").as_str().unwrap();
            let number = value(&acr["avps"], "Accounting-Record-Number").as_u64().unwrap();
            let place = value(&acr["avps"], "Acct-Session-Time").as_u64().unwrap_or(0);
            assert_eq!(number, place, "the NAS's order in {session}");
            let next = next_numbers.entry(session).or_insert(0);
            assert!(number <= *next, "{session} has record {number} before {next}");
            *next = (number + 1).max(*next);
            let end_to_end = &acr["end_to_end"];
            assert_eq!(*end_to_ends.entry((session, number)).or_insert(end_to_end), end_to_end);
        }
        assert_eq!(end_to_ends.len(), fleet.answered.len());
        assert!(acrs.iter().any(|acr| acr["retransmitted"] == true), "nothing was failed over");
    });
}
