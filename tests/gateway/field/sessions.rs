//! Which session is it?

use crate::harness::*;

const MADE_UP: &str = "radiam:Made-Up";
const ACCOUNTING_ON: u32 = 7;
const ACCOUNTING_OFF: u32 = 8;

/// Session `a` from two NASes, interleaved: their Starts, and then their Stops.
fn from_two_nases(
    client: &str,
    sources: [&str; 2],
    name: impl Fn(Record, u8) -> Record,
) -> [[Message; 2]; 2] {
    let mut rig = Rig::with_client(client);
    [Record::start("a"), Record::stop("a", 0)].map(|record| {
        [0, 1].map(|nas| rig.forward_from(sources[usize::from(nas)], &name(record.clone(), nas)))
    })
}

#[track_caller]
fn assert_two_sessions([starts, stops]: [[Message; 2]; 2]) {
    assert_separate_sessions(&starts);
    assert_one_session([&starts[0], &stops[0]]);
    assert_one_session([&starts[1], &stops[1]]);
}

#[test]
fn two_nases_use_the_same_acct_session_id() {
    assert_two_sessions(from_two_nases("", ["127.0.0.2", "127.0.0.3"], |record, _| record));
}

#[test]
fn two_nases_use_the_same_acct_session_id_from_behind_one_nat_address() {
    let names: [fn(Record, u8) -> Record; 3] = [
        |record, nas| record.with(attr::NAS_IP_ADDRESS, &[10, 0, 0, nas]),
        |record, nas| record.without(attr::NAS_IP_ADDRESS).and(attr::NAS_IPV6_ADDRESS, &[nas; 16]),
        |record, nas| record.without(attr::NAS_IP_ADDRESS).and(attr::NAS_IDENTIFIER, &[b'a' + nas]),
    ];
    for name in names {
        assert_two_sessions(from_two_nases("", ["127.0.0.2"; 2], name));
    }
}

#[test]
fn a_pair_of_proxies_needs_the_source_left_out() {
    let mut rig = Rig::with_client("session_key: [nas_address, nas_identifier]");
    let start = rig.forward_from("127.0.0.2", &Record::start("a"));
    Nas::at("127.0.0.3", rig.gateway.address()).account(&Record::start("a").delayed(3));
    assert_one_session([&start, &rig.forward_from("127.0.0.3", &Record::stop("a", 60))]);
    rig.assert_nothing_more();
}

#[test]
fn a_controller_that_changes_nas_identifier_on_roaming_needs_it_left_out() {
    let roam = |client| {
        let mut rig = Rig::with_client(client);
        [(Record::start("a"), "ap-1"), (Record::stop("a", 60), "ap-2")].map(|(record, name)| {
            rig.forward(&record.without(attr::NAS_IP_ADDRESS).and(attr::NAS_IDENTIFIER, name))
        })
    };
    assert_separate_sessions(&roam(""));
    assert_one_session(&roam("session_key: [source, nas_address]"));
}

#[test]
fn a_nas_reuses_an_id_with_a_later_time() {
    let (mut rig, t) = (Rig::new(), now() - 1000);
    for (id, last) in [("a", Record::stop("a", 60)), ("b", Record::interim("b", 60))] {
        let old = [Record::start(id).at(t), last.clone().at(t + 60)].map(|r| rig.forward(&r));
        let new = [Record::start(id).at(t + 61), last.at(t + 121)].map(|r| rig.forward(&r));
        assert_one_session(&old);
        assert_one_session(&new);
        assert_separate_sessions([&old[0], &new[0]]);
    }
    rig.assert_nothing_more();
}

#[test]
fn a_nas_without_timestamps_reuses_an_id_with_a_later_time() {
    let mut rig = Rig::new();
    let old = [Record::start("a").delayed(500), Record::stop("a", 60).delayed(440)];
    let old = old.map(|record| rig.forward(&record));
    let new = [Record::start("a").delayed(60), Record::stop("a", 60).delayed(0)];
    let new = new.map(|record| rig.forward(&record));
    assert_one_session(&old);
    assert_one_session(&new);
    assert_separate_sessions([&old[0], &new[0]]);
}

#[test]
fn a_nas_reuses_an_id_for_another_user() {
    let mut rig = Rig::new();
    let bob = |record: Record| record.with(attr::USER_NAME, "bob");
    let [start, interim, bobs_start, late_stop, bobs_stop] = [
        Record::start("a"),
        Record::interim("a", 60),
        bob(Record::start("a")),
        Record::stop("a", 61),
        bob(Record::stop("a", 1)),
    ]
    .map(|record| rig.forward(&record));
    assert_separate_sessions([&start, &bobs_start]);
    assert_one_session([&start, &interim, &late_stop]);
    assert_one_session([&bobs_start, &bobs_stop]);
}

#[test]
fn port_address_or_station_changes_in_mid_session() {
    let mut rig = Rig::new();
    let records = [Record::start("a"), Record::interim("a", 60), Record::stop("a", 120)];
    let acrs = records.into_iter().zip(1_u32..).map(|(record, n)| {
        let record = record.and(attr::NAS_PORT, n).and(attr::FRAMED_IP_ADDRESS, 10 << 24 | n);
        rig.forward(&record.and(attr::CALLED_STATION_ID, &format!("station-{n}")))
    });
    assert_one_session(&Vec::from_iter(acrs));
}

#[test]
fn no_nas_ip_address_and_no_nas_identifier() {
    let nameless = |record: Record, _| record.without(attr::NAS_IP_ADDRESS);
    assert_two_sessions(from_two_nases("", ["127.0.0.2", "127.0.0.3"], nameless));
}

#[test]
fn an_interim_or_stop_with_no_start() {
    let mut rig = Rig::new();
    let acrs = [Record::interim("a", 60), Record::stop("b", 60)].map(|record| rig.forward(&record));
    assert_eq!(
        acrs.each_ref().map(Message::record_type),
        [record_type::INTERIM, record_type::STOP]
    );
    assert_separate_sessions(&acrs);
    assert_eq!(rig.gateway.count("/sessions/without_start"), 2);
    rig.assert_nothing_more();
}

#[test]
fn an_interim_or_stop_with_no_start_gets_a_made_up_one_by_option() {
    let (mut rig, t) = (Rig::with_client("make_up_start: true"), now());
    for record in [Record::interim("a", 60), Record::stop("b", 60)] {
        let record = record.at(t).octets(1, 2);
        let (start, real) = (rig.forward(&record), rig.next_acr());
        assert_one_session([&start, &real]);
        assert_eq!((start.record_type(), start.event_time()), (record_type::START, t - 60));
        assert_eq!((start.text(avp::CLASS), start.octets()), (Some(MADE_UP), [None; 2]));
        assert_eq!((real.text(avp::CLASS), real.octets()), (None, [Some(1), Some(2)]));
        rig.nas.account(&record.delayed(5));
    }
    rig.assert_nothing_more();
}

#[test]
fn an_interim_or_the_delayed_start_arrives_after_the_stop() {
    let t = now() - 1000;
    for has_timestamps in [true, false] {
        let mut rig = Rig::with_client("make_up_stop: true, accounting_on_closes: nas");
        let mut forward = |record: Record, time| {
            rig.forward(&if has_timestamps {
                record.at(time)
            } else {
                record.delayed(now() - time)
            })
        };
        assert_one_session(&[
            forward(Record::stop("a", 120), t + 120),
            forward(Record::interim("a", 60), t + 60),
            forward(Record::start("a"), t),
        ]);
        // The session stays closed: a reboot makes up a Stop only for the one that is open.
        forward(Record::start("open"), t);
        rig.forward(&Record::status(ACCOUNTING_ON));
        assert_eq!(rig.next_acr().acct_session_id(), "open");
        rig.assert_nothing_more();
    }
}

#[test]
fn the_stop_never_comes() {
    let mut rig = Rig::with(Setup { sessions: "idle_timeout: 200ms", ..Setup::default() });
    let start = rig.forward(&Record::start("a"));
    let status = rig.gateway.await_status("/sessions/expired", 1);
    assert_eq!(status["sessions"]["remembered"], 0);
    let late = rig.forward(&Record::stop("a", 60));
    assert_eq!((late.record_type(), late.text(avp::CLASS)), (record_type::STOP, None));
    assert_ne!(late.identity(), start.identity());
    rig.assert_nothing_more();
}

#[test]
fn the_stop_never_comes_and_is_made_up_by_option() {
    let setup = Setup { client: "make_up_stop: true", ..Setup::default() };
    let mut rig = Rig::with(setup);
    let start = rig.forward(&Record::start("a"));
    let interim = rig.forward(&Record::interim("a", 60).octets(1, 2).and(attr::INPUT_GIGAWORDS, 1));
    Setup { sessions: "idle_timeout: 200ms", ..setup }
        .write(rig.gateway.folder(), &[rig.server.address]);
    rig.crash();

    let stop = rig.next_acr();
    assert_eq!((stop.record_type(), stop.text(avp::CLASS)), (record_type::STOP, Some(MADE_UP)));
    assert_eq!(stop.octets(), [Some((1 << 32) + 1), Some(2)]);
    assert_eq!(stop.u32(avp::ACCT_SESSION_TIME), Some(60));
    rig.crash();
    let real_stop = rig.forward(&Record::stop("a", 120));
    assert_one_session([&start, &interim, &stop, &real_stop]);
    rig.assert_nothing_more();
}

#[test]
fn accounting_on_or_off() {
    let mut rig = Rig::with_client("make_up_stop: true");
    let start = rig.forward(&Record::start("a"));
    let [on, off] =
        [ACCOUNTING_ON, ACCOUNTING_OFF].map(|status| rig.forward(&Record::status(status)));
    for (acr, class) in [(&on, "radiam:Accounting-On"), (&off, "radiam:Accounting-Off")] {
        assert_eq!((acr.record_type(), acr.text(avp::CLASS)), (record_type::EVENT, Some(class)));
    }
    assert_separate_sessions([&start, &on, &off]);
    assert_one_session([&start, &rig.forward(&Record::stop("a", 60))]);
    rig.assert_nothing_more();
}

#[test]
fn accounting_on_twice_from_a_nas_without_timestamps_is_two_events() {
    let mut rig = Rig::new();
    let acrs = [3600, 0].map(|ago| rig.forward(&Record::status(ACCOUNTING_ON).delayed(ago)));
    assert_separate_sessions(&acrs);
}

/// The sessions that get a made-up Stop when one NAS says Accounting-On for one station.
fn closed_by_accounting_on(scope: &str, count: usize) -> Vec<String> {
    let mut rig = Rig::with_client(&format!("accounting_on_closes: {scope}, make_up_stop: true"));
    rig.forward(&Record::start("guest").and(attr::CALLED_STATION_ID, "guest"));
    rig.forward(&Record::start("staff").and(attr::CALLED_STATION_ID, "staff"));
    rig.forward_from("127.0.0.2", &Record::start("far").and(attr::CALLED_STATION_ID, "guest"));
    rig.forward(&Record::status(ACCOUNTING_ON).and(attr::CALLED_STATION_ID, "guest"));
    let mut closed = Vec::from_iter((0..count).map(|_| {
        let stop = rig.next_acr();
        let nas_reboot = 21;
        assert_eq!(stop.u32(avp::TERMINATION_CAUSE), Some(nas_reboot));
        assert_eq!((stop.record_type(), stop.identity().1), (record_type::STOP, 1));
        stop.acct_session_id().to_owned()
    }));
    rig.assert_nothing_more();
    closed.sort();
    closed
}

#[test]
fn accounting_on_closes_the_sessions_of_the_nas_by_option() {
    assert_eq!(closed_by_accounting_on("nas", 2), ["guest", "staff"]);
}

#[test]
fn accounting_on_closes_the_sessions_of_a_called_station_by_option() {
    assert_eq!(closed_by_accounting_on("called_station", 1), ["guest"]);
}

#[test]
fn status_failed_tunnel_reject_or_unknown() {
    let mut rig = Rig::new();
    for (status, name) in [(15, "Failed"), (11, "Tunnel-Reject"), (999, "Unknown-Status")] {
        let acr = rig.forward(&Record::start("a").with(attr::STATUS_TYPE, status));
        assert_eq!(acr.record_type(), record_type::EVENT);
        assert_eq!(acr.text(avp::CLASS), Some(&*format!("radiam:{name}")));
    }
    assert_separate_sessions(&rig.server.records());
}

#[test]
fn no_acct_status_type_or_a_start_with_no_acct_session_id() {
    for (server, client) in [(Server::up(), "reply: auto"), (Server::down(), "reply: delivered")] {
        let mut rig = Rig::around(server, Setup { client, ..Setup::default() });
        for missing in [attr::STATUS_TYPE, attr::SESSION_ID] {
            rig.nas.account(&Record::start("a").without(missing));
        }
        let kept = rig.gateway.await_rejected(2);
        assert!(kept[0]["reason"].to_string().contains("no Acct-Status-Type"), "{kept:?}");
        assert!(kept[1]["reason"].to_string().contains("no Acct-Session-Id"), "{kept:?}");
        rig.gateway.assert_settles(0, 2);
        assert!(rig.server.records().is_empty());
    }
}

#[test]
fn a_record_without_the_class_keeps_the_session_id_that_it_gave() {
    let mut rig = Rig::new();
    let start = rig.forward(&Record::start("a").and(attr::CLASS, "Diameter/aaa.example.net;1;2"));
    let interim = rig.forward(&Record::interim("a", 60));
    rig.crash();
    assert_one_session([&start, &interim, &rig.forward(&Record::stop("a", 120))]);
}

#[test]
fn a_second_stop_without_timestamps_is_of_a_later_session_if_its_age_says_so() {
    let mut rig = Rig::new();
    rig.forward(&Record::start("a").delayed(500));
    let stops = [Record::stop("a", 60).delayed(440), Record::stop("a", 90).delayed(0)];
    let [first, second] = stops.map(|stop| rig.forward(&stop));
    assert_ne!(first.identity().0, second.identity().0);
    assert_eq!((first.identity().1, second.identity().1), (1, 0));
}

#[test]
fn a_whole_client_can_count_as_one_nas() {
    let mut rig = Rig::with_client("session_key: [client]");
    let start = rig.forward_from("127.0.0.2", &Record::start("a"));
    let stop = Record::stop("a", 60).with(attr::NAS_IP_ADDRESS, 7_u32);
    assert_one_session([&start, &rig.forward_from("127.0.0.3", &stop)]);
}
