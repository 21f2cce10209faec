//! Is it a duplicate?

use crate::harness::*;

/// A session and an event, with timestamps and without.
fn records() -> Vec<Record> {
    let t = now() - 120;
    let all =
        |id| [Record::status(7), Record::start(id), Record::interim(id, 60), Record::stop(id, 120)];
    let stamped = all("stamped").into_iter().zip([t, t, t + 60, t + 120]);
    stamped.map(|(record, time)| record.at(time)).chain(all("bare")).collect()
}

#[test]
fn the_same_datagram_again() {
    let mut rig = Rig::new();
    for record in records() {
        let request = rig.nas.sign(&record);
        assert_eq!(rig.nas.exchange(&request), rig.nas.exchange(&request));
        rig.next_acr();
    }
    assert_eq!(rig.gateway.count("/radius/duplicates"), 8);
    rig.assert_nothing_more();
}

#[test]
fn the_same_datagram_again_after_a_kill() {
    let mut rig = Rig::new();
    let requests = Vec::from_iter(records().iter().map(|record| rig.nas.sign(record)));
    for request in &requests {
        rig.nas.exchange(request);
        rig.next_acr();
    }
    rig.crash();
    requests.iter().for_each(|request| drop(rig.nas.exchange(request)));
    rig.assert_nothing_more();
}

#[test]
fn a_retry_with_a_higher_acct_delay_time_from_another_port() {
    let mut rig = Rig::new();
    for record in records() {
        rig.forward(&record.clone().delayed(0));
        rig.nas.account(&record.clone().delayed(3));
        Nas::new(rig.gateway.address()).account(&record.delayed(600));
    }
    assert_eq!(rig.gateway.count("/radius/duplicates"), 16);
    rig.assert_nothing_more();
}

#[test]
fn a_retry_with_a_higher_acct_delay_time_after_a_kill_or_a_stop() {
    let (mut rig, records) = (Rig::new(), records());
    for record in &records {
        rig.forward(&record.clone().delayed(0));
    }
    for (end, delay) in [(Gateway::kill as fn(&mut Gateway), 60), (Gateway::terminate, 120)] {
        end(&mut rig.gateway);
        rig.start_again();
        for record in &records {
            rig.nas.account(&record.clone().delayed(delay));
        }
        rig.assert_nothing_more();
    }
}

#[test]
fn a_retry_of_an_old_interim_arrives_after_newer_ones() {
    let (mut rig, reach) = (Rig::new(), 256);
    rig.forward(&Record::start("a"));
    for seconds in 1..=reach {
        rig.forward(&Record::interim("a", seconds));
    }
    for delay in [5, 10] {
        for seconds in [1, reach / 2, reach - 1] {
            rig.nas.account(&Record::interim("a", seconds).delayed(delay));
        }
        rig.assert_nothing_more();
        rig.crash();
    }
}

#[test]
fn a_record_that_differs_in_one_counter_is_no_duplicate() {
    let mut rig = Rig::new();
    let acrs = [1, 2].map(|input| rig.forward(&Record::interim("a", 60).octets(input, 0)));
    assert_one_session(&acrs);
}

#[test]
fn a_retry_whose_event_timestamp_moves_on_with_its_delay() {
    let (mut rig, t) = (Rig::new(), now() - 100);
    rig.forward(&Record::start("a").at(t));
    rig.forward(&Record::stop("a", 2).at(t + 2).delayed(0));
    rig.nas.account(&Record::stop("a", 2).at(t + 7).delayed(5));
    rig.nas.account(&Record::stop("a", 2).at(t + 13).delayed(10));
    // The first attempt of this one never came.
    rig.forward(&Record::stop("b", 2).at(t + 7).delayed(5));
    rig.crash();
    rig.nas.account(&Record::stop("b", 2).at(t + 13).delayed(10));
    rig.assert_nothing_more();
}
