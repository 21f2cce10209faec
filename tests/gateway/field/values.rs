//! Values.

use crate::harness::*;

const GIGAWORD: u64 = 1 << 32;
const WEEK: u32 = 7 * 86_400;

#[test]
fn gigawords_absent() {
    let record = Record::stop("a", 60).octets(u32::MAX, 2).and(attr::OUTPUT_GIGAWORDS, 3);
    assert_eq!(Rig::new().forward(&record).octets(), [Some(GIGAWORD - 1), Some(3 * GIGAWORD + 2)]);
}

#[test]
fn counters_absent_from_a_stop() {
    let mut rig = Rig::new();
    rig.forward(&Record::interim("a", 60).octets(1, 2).and(attr::INPUT_PACKETS, 3));
    let stop = rig.forward(&Record::stop("a", 120).without(attr::SESSION_TIME));
    assert_eq!(stop.octets(), [None; 2]);
    for code in [avp::INPUT_PACKETS, avp::OUTPUT_PACKETS, avp::ACCT_SESSION_TIME] {
        assert_eq!(stop.data(code), None);
    }
}

/// The input octets in the ACR of an Interim.
fn input(rig: &mut Rig, seconds: u32, octets: u32) -> u64 {
    rig.forward(&Record::interim("a", seconds).octets(octets, 0)).octets()[0].unwrap()
}

#[test]
fn counters_go_backwards() {
    for client in ["", "infer_wraps: true"] {
        let mut rig = Rig::with_client(client);
        assert_eq!([input(&mut rig, 60, 5000), input(&mut rig, 120, 4000)], [5000, 4000]);
        assert_eq!(rig.gateway.count("/sessions/counter_falls"), 1);
    }
}

#[test]
fn counters_wrap_with_no_gigawords() {
    let mut rig = Rig::new();
    assert_eq!([input(&mut rig, 60, 4_000_000_000), input(&mut rig, 120, 7)], [4_000_000_000, 7]);
    assert_eq!(rig.gateway.count("/sessions/counter_wraps"), 1);
}

#[test]
fn counters_wrap_with_no_gigawords_and_wraps_are_inferred_by_option() {
    let mut rig = Rig::with_client("infer_wraps: true");
    assert_eq!(input(&mut rig, 60, 4_000_000_000), 4_000_000_000);
    assert_eq!(input(&mut rig, 120, 7), GIGAWORD + 7);
    // An Interim that was overtaken is from before the wrap.
    assert_eq!(input(&mut rig, 90, 4_100_000_000), 4_100_000_000);
    rig.crash();
    assert_eq!(input(&mut rig, 180, 3_000_000_000), GIGAWORD + 3_000_000_000);
    assert_eq!(input(&mut rig, 240, 9), 2 * GIGAWORD + 9);
}

#[test]
fn input_and_output_swapped() {
    let record = Record::stop("a", 60).octets(1, 2).and(attr::INPUT_GIGAWORDS, 5);
    let record = record.and(attr::INPUT_PACKETS, 3).and(attr::OUTPUT_PACKETS, 4);
    let acr = Rig::with_client("swap_counters: true").forward(&record);
    assert_eq!(acr.octets(), [Some(2), Some(5 * GIGAWORD + 1)]);
    assert_eq!(acr.data(avp::INPUT_PACKETS), Some(&4_u64.to_be_bytes()[..]));
    assert_eq!(acr.data(avp::OUTPUT_PACKETS), Some(&3_u64.to_be_bytes()[..]));
}

#[test]
fn no_event_timestamp_or_an_unset_clock() {
    let (mut rig, before) = (Rig::around(Server::down(), Setup::default()), now());
    rig.nas.account(&Record::start("a").delayed(100));
    rig.nas.account(&Record::start("b").delayed(100).at(946_684_799));
    let after = now();
    assert_eq!(rig.gateway.count("/sessions/unset_clocks"), 1);
    wait_for("time to pass", || (now() > after).then_some(()));
    rig.crash();
    rig.server.start();
    for acr in [rig.next_acr(), rig.next_acr()] {
        assert!((before..=after).contains(&(acr.event_time() + 100)));
    }
}

#[test]
fn a_clock_that_is_weeks_off() {
    let mut rig = Rig::new();
    for (id, time) in [("slow", now() - 3 * WEEK), ("fast", now() + 3 * WEEK), ("right", now())] {
        assert_eq!(rig.forward(&Record::start(id).at(time)).event_time(), time);
    }
    assert_eq!(rig.gateway.count("/sessions/skewed_clocks"), 2);
}

#[test]
fn a_clock_that_is_weeks_off_is_overruled_by_a_skew_limit() {
    let (mut rig, t) = (Rig::with_client("max_clock_skew: 1h"), now());
    let overruled = rig.forward(&Record::start("a").at(t - 3 * WEEK)).event_time();
    assert!((t..=now()).contains(&overruled));
    assert_eq!(rig.forward(&Record::start("b").at(t - 1800)).event_time(), t - 1800);
    // A record that waited in the NAS is old, and its clock is right.
    assert_eq!(
        rig.forward(&Record::start("c").at(t - WEEK).delayed(WEEK - 60)).event_time(),
        t - WEEK
    );
    assert_eq!(rig.gateway.count("/sessions/skewed_clocks"), 1);
}

fn user_name(rig: &mut Rig, name: &[u8]) -> String {
    let record = Record::start(&format!("{name:?}")).with(attr::USER_NAME, name);
    rig.forward(&record).text(avp::USER_NAME).unwrap().into()
}

#[test]
fn text_that_is_not_utf_8() {
    let mut rig = Rig::new();
    let names = [b"M\xfcller", b"M\xf6ller", "Müller".as_bytes()];
    assert_eq!(names.map(|name| user_name(&mut rig, name)), [r"M\xFCller", r"M\xF6ller", "Müller"]);
}

#[test]
fn text_that_is_not_utf_8_from_a_client_that_names_its_character_set() {
    assert_eq!(user_name(&mut Rig::with_client("charset: latin1"), b"M\xfcller"), "Müller");
    assert_eq!(user_name(&mut Rig::with_client("charset: windows-1251"), b"\xdf\xed"), "Ян");
}

#[test]
fn a_trailing_nul_in_text() {
    let classes = [&b"z\0"[..], b"\0", b"\xff\0a\0\0"];
    let record = Record::start("a").with(attr::USER_NAME, "alice\0");
    let record = classes.iter().fold(record, |record, class| record.and(attr::CLASS, class));
    let acr = Rig::new().forward(&record);
    assert_eq!(acr.text(avp::USER_NAME), Some("alice"));
    assert_eq!(acr.all(avp::CLASS), classes);
}

#[test]
fn an_empty_attribute_an_unparsable_vendor_attribute_or_a_value_of_the_wrong_length() {
    let mut rig = Rig::new();
    let codes = |acr: Message| Vec::from_iter(acr.avps.iter().map(|avp| (avp.vendor, avp.code)));
    let plain = codes(rig.forward(&Record::stop("plain", 60)));
    let odd: [(u8, &[u8]); 10] = [
        (attr::CALLED_STATION_ID, b""),
        (attr::CLASS, b""),
        (attr::VENDOR_SPECIFIC, b""),
        (attr::VENDOR_SPECIFIC, b"\0\0\0\x09"),
        (attr::VENDOR_SPECIFIC, b"\0\0\0\x09\x01\x02"),
        (attr::VENDOR_SPECIFIC, b"\0\0\0\x09\x01\x40ab"),
        (attr::NAS_PORT, b"\0\x07"),
        (attr::FRAMED_IP_ADDRESS, b"\x0a\0\0\0\x01"),
        (attr::INPUT_OCTETS, b"\0\0\x01"),
        (attr::EVENT_TIMESTAMP, b"\x01"),
    ];
    for (index, (kind, value)) in odd.into_iter().enumerate() {
        let acr = rig.forward(&Record::stop(&index.to_string(), 60).and(kind, value));
        assert_eq!(codes(acr), plain, "case {index}");
        assert_eq!(rig.gateway.count("/destinations/0/unfit_attributes"), index + 1);
    }
}

#[test]
fn a_password_in_accounting() {
    let with_passwords = |record: Record| {
        record
            .and(attr::USER_PASSWORD, "user-hunter2-pad")
            .and(attr::CHAP_PASSWORD, "\x01chap-hunter2-pad")
            .and(attr::TUNNEL_PASSWORD, "\x01\x7f\x01tunnel-hunter2-p")
            .and(attr::CLASS, "after the passwords")
    };
    let mut rig = Rig::with_client("make_up_stop: true");
    let acr = rig.forward(&with_passwords(Record::start("a")));
    assert_eq!(acr.text(avp::CLASS), Some("after the passwords"));
    rig.nas.account(&with_passwords(Record::default()));
    rig.nas.send_bytes(&with_passwords(Record::start("b")).request(0, "another"));
    rig.gateway.await_log("discarded");
    let rejected = rig.gateway.await_rejected(1)[0].to_string();
    rig.gateway.terminate();

    let spool = rig.gateway.spool_contents();
    assert!(contains(&spool, "after the passwords"));
    for bytes in [spool, acr.write(), rig.gateway.log().into(), rejected.into()] {
        let in_hex = "68756e74657232";
        assert!(!contains(&bytes, "hunter2") && !contains(&bytes, in_hex));
    }
}
