//! The default mapping against the RFCs. A bare section number is one of RFC 4005.

use super::grammar::*;
use super::wire::{group, mandatory, number, of_vendor, optional};
use super::*;

#[test]
fn the_header_and_the_avps_that_every_acr_has() {
    let mut expected = Message {
        flags: 0xc0,
        command: 271,
        application: 3,
        hop_by_hop: 0xabc,
        end_to_end: 0xe2e,
        avps: vec![
            mandatory(263, "gw.example.net;5;4000000000"),
            mandatory(264, "gw.example.net"),
            mandatory(296, "example.net"),
            mandatory(283, "example.com"),
            number(480, 4),
            number(485, 17),
            number(259, 3),
            number(55, 3_908_988_800),
            number(408, 1),
        ],
    };
    assert_eq!(stop(&[]).acr().0, expected);
    expected.flags = 0xd0;
    assert_eq!(Case { is_retransmission: true, ..stop(&[]) }.acr().0, expected);
}

/// §9.1.
#[test]
fn a_session_id_from_class_is_used_and_the_class_stays() {
    let class = "Diameter/aaa.example.com;1;2";
    let session_id = SessionId::Given("aaa.example.com;1;2");
    let case = Case { session_id, ..stop(&[bytes(25, class)]) };
    assert_eq!(case.acr().0.avps[0], mandatory(263, "aaa.example.com;1;2"));
    assert_eq!(case.avps(), [mandatory(25, class)]);
}

/// RFC 2866 §5.1 and RFC 2867 §3 to RFC 6733 §9.8.1.
#[test]
fn each_status_has_its_record_type_and_an_event_says_what_it_was() {
    for (status, record_type) in [(1, 2), (3, 3), (2, 4), (9, 2), (10, 4), (12, 2), (13, 4)] {
        let case = with_status(status, &[]);
        assert_eq!(case.acr().0.avps[4], number(480, record_type), "{status}");
        assert_eq!(case.avps(), []);
    }
    for (status, name) in [
        (7, "Accounting-On"),
        (8, "Accounting-Off"),
        (11, "Tunnel-Reject"),
        (14, "Tunnel-Link-Reject"),
        (15, "Failed"),
        (0, "Unknown-Status"),
        (u32::MAX, "Unknown-Status"),
    ] {
        let case = with_status(status, &[bytes(25, "own")]);
        assert_eq!(case.acr().0.avps[4], number(480, 1));
        assert_eq!(case.avps(), [mandatory(25, "own"), mandatory(25, format!("radiam:{name}"))]);
    }
}

/// §4.1, §6, §8, §9.3 and RFC 4818 §5.
#[test]
fn copied_attributes_keep_code_and_value_and_repeat_only_where_they_may() {
    let samples: [(&[u32], [&[u8]; 2]); 8] = [
        (TEXT, ["zoë".as_bytes(), b"second"]),
        (OCTETS, [b"\xff\0\x01", b"second"]),
        (IPV4, [&[192, 0, 2, 0], &[192, 0, 2, 2]]),
        (IPV6, [&[0x20; 16], &[0; 16]]),
        (PREFIX, [&[0, 32, 0x20, 0x01, 0x0d, 0xb8], &[0, 0]]),
        (UNSIGNED32, [&[0xff, 0, 0, 1], &[0; 4]]),
        (UNSIGNED64, [&[0xff, 2, 3, 4, 5, 6, 7, 8], &[0; 8]]),
        (ENUMERATED, [&[0, 0, 0, 2], &[0, 0, 0, 1]]),
    ];
    for (codes, values) in samples {
        for &code in codes {
            let count = if REPEATABLE.contains(&code) { 2 } else { 1 };
            let avps = stop(&values.map(|value| bytes(code as u8, value))).avps();
            assert_eq!(avps, values.map(|value| mandatory(code, value))[..count]);
        }
    }
}

/// RFC 5580 §6, RFC 4372 §4 and RFC 6911 §4.
#[test]
fn other_attributes_pass_in_order_with_the_m_bit_clear() {
    let attributes = [
        bytes(200, [0xff, 0]),
        bytes(126, "1example.com"),
        bytes(89, [0]),
        bytes(168, [1; 16]),
        bytes(169, [2; 16]),
        bytes(170, [0, 8, 0x20]),
        bytes(171, "pool"),
        bytes(172, "pool"),
        bytes(200, "again"),
    ];
    let avps = stop(&attributes).avps();
    assert_eq!(avps, attributes.map(|(kind, value)| optional(kind.into(), value)));
}

/// §9.4, and §9.1 for Proxy-State.
#[test]
fn forbidden_codes_and_proxy_state_never_appear() {
    for code in FORBIDDEN.into_iter().chain([33]) {
        let (avps, _) = stop(&[integer(code as u8, 1)]).avps_and_unfit();
        assert!(avps.iter().all(|avp| avp.code != code), "{avps:?}");
    }
}

/// §9.1 and §8.1 to §8.5.
#[test]
fn usage_has_64_bits_and_is_left_out_of_a_start() {
    let usage = [
        integer(52, 1),
        integer(42, 3_000_000_000),
        integer(43, u32::MAX),
        integer(53, u32::MAX),
        integer(47, 11),
        integer(48, u32::MAX),
        integer(46, 60),
    ];
    let expected = [
        unsigned64(363, 7_294_967_296),
        unsigned64(364, u64::MAX),
        unsigned64(365, 11),
        unsigned64(366, 4_294_967_295),
        number(46, 60),
    ];
    assert_eq!(stop(&usage).avps(), expected);
    assert_eq!(with_status(3, &usage).avps(), expected);
    assert_eq!(with_status(1, &usage).avps(), []);
}

/// §9.3.5.
#[test]
fn terminate_causes_1_to_22_grow_by_ten_and_others_are_left_out() {
    for cause in 1..=22 {
        assert_eq!(stop(&[integer(49, cause)]).avps(), [number(295, cause + 10)]);
    }
    for cause in [0, 23, u32::MAX] {
        assert_eq!(stop(&[integer(49, cause)]).avps(), []);
    }
}

/// RFC 6733 §4.3.1.
#[test]
fn the_timestamp_counts_from_1900_and_wraps_in_2036() {
    for (event_secs, time) in
        [(946_684_800, 3_155_673_600), (2_085_978_495, u32::MAX), (2_085_978_496, 0)]
    {
        let case = Case { event_secs, ..stop(&[integer(55, event_secs)]) };
        assert_eq!(case.acr().0.avps[7], number(55, time));
    }
}

/// §8.8.
#[test]
fn the_delay_grows_by_the_time_in_the_spool() {
    let held = |held_secs, attributes| Case { held_secs, ..stop(attributes) }.avps();
    let (zero, five) = ([integer(41, 0)], [integer(41, 5)]);
    assert_eq!(held(0, &[]), []);
    assert_eq!(held(0, &zero), [number(41, 0)]);
    assert_eq!(held(60, &[]), [number(41, 60)]);
    assert_eq!(held(60, &five), [number(41, 65)]);
    assert_eq!(held(u32::MAX, &five), [number(41, u32::MAX)]);
}

/// §9.6.
#[test]
fn each_vendor_sub_attribute_becomes_a_vendor_avp() {
    let avps = stop(&[
        vendor_specific(9, b"\x01\x05a=b\x01\x05c=d"),
        vendor_specific(10415, b"\x01\x0700101\x15\x03\x06\x06\x06\xc0\0\x02\x01"),
        vendor_specific(99_999, b"\x02\x04\xff\0"),
    ])
    .avps();
    let expected = [
        of_vendor(9, 1, "a=b"),
        of_vendor(9, 1, "c=d"),
        of_vendor(10415, 1, "00101"),
        of_vendor(10415, 21, [6]),
        of_vendor(10415, 6, [192, 0, 2, 1]),
        of_vendor(99_999, 2, [0xff, 0]),
    ];
    assert_eq!(avps, expected);
}

#[test]
fn vendors_with_layouts_of_their_own() {
    let avps = stop(&[
        vendor_specific(429, b"\0\0\x98\x01usr"),
        vendor_specific(4846, b"\x01\x02\x05lu"),
        vendor_specific(8164, b"\x01\x03\0\x06st"),
        vendor_specific(24757, b"\x04\x05\x80wi"),
        vendor_specific(24757, b"\x04\x06\0max"),
    ])
    .avps();
    let expected = [
        of_vendor(429, 0x9801, "usr"),
        of_vendor(4846, 0x102, "lu"),
        of_vendor(8164, 0x103, "st"),
        of_vendor(24757, 4, "wimax"),
    ];
    assert_eq!(avps, expected);
}

/// RFC 6929 §2.1 to §2.4.
#[test]
fn extended_attributes_pass_with_their_envelopes() {
    let attributes = [
        bytes(241, [1, 0, 0, 0, 2]),
        bytes(244, b"\x1a\0\0\0\x09\x01value"),
        bytes(245, [&[1, 0x80][..], &[b'x'; 251]].concat()),
        bytes(245, b"\x01\0end"),
    ];
    let avps = stop(&attributes).avps();
    assert_eq!(avps, attributes.map(|(kind, value)| optional(kind.into(), value)));
}

/// §7.1 and RFC 2868 §3.
#[test]
fn each_tag_becomes_one_tunneling() {
    let avps = stop(&[
        bytes(64, [0x1f, 0, 0, 1]),
        bytes(64, [1, 0, 0, 3]),
        bytes(65, [1, 0, 0, 1]),
        bytes(65, [0x1f, 0, 0, 2]),
        bytes(67, "\x1ffar"),
        bytes(66, "\x1fnear"),
        bytes(66, "\x01lac"),
        bytes(67, "\x01lns"),
        bytes(69, b"\x01\x80\x01password"),
        bytes(81, "\x01group"),
        bytes(82, "\x01assignment"),
        bytes(83, [1, 0xff, 0xff, 0xff]),
        bytes(90, "\x01client"),
        bytes(91, "\x01server"),
    ])
    .avps();
    let first = [
        number(64, 3),
        number(65, 1),
        mandatory(66, "lac"),
        mandatory(67, "lns"),
        number(83, 0xff_ffff),
        mandatory(90, "client"),
        mandatory(91, "server"),
        mandatory(82, "assignment"),
        mandatory(81, "group"),
    ];
    let last = [number(64, 1), number(65, 2), mandatory(66, "near"), mandatory(67, "far")];
    assert_eq!(avps, [group(401, &first), group(401, &last)]);
}

#[test]
fn a_vlan_has_no_tag_and_gets_the_endpoints_that_the_grammar_requires() {
    let endpoints = [66, 67].map(|code| mandatory(code, "unknown"));
    let members = [&[number(64, 13), number(65, 6)][..], &endpoints, &[mandatory(81, " 5")]];
    for group_id in [" 5", "\0 5"] {
        let avps = stop(&[integer(64, 13), integer(65, 6), bytes(81, group_id)]).avps();
        assert_eq!(avps, [group(401, &members.concat())]);
    }
}

#[test]
fn a_tag_without_a_type_or_medium_passes_outside_a_group() {
    let avps = stop(&[bytes(64, [2, 0, 0, 3]), bytes(67, "\x02lns"), bytes(81, "10")]).avps();
    assert_eq!(avps, [optional(81, "10"), optional(64, [0, 0, 0, 3]), optional(67, "lns")]);
}
