//! Sources, steps and conditions.

use super::file::{HEAD, by_rows, error, mapped};
use super::wire::{M, group, mandatory, number, of_vendor, optional};
use super::*;
use crate::dictionary::AttributeId;
use crate::mapping::{PROFILES, Remark, load, run_examples};

fn pair(text: &str) -> Attribute {
    vendor_specific(9, [&[1, text.len() as u8 + 2], text.as_bytes()].concat())
}

#[test]
fn the_first_alternative_that_gives_a_value_counts() {
    let row = "{avp: NAS-Port, from: [{from: Filter-Id, as: number}, Port-Limit], default: 9}";
    assert_eq!(by_rows(row, &[integer(62, 2), bytes(11, "1")]), [number(5, 1)]);
    assert_eq!(by_rows(row, &[integer(62, 2), bytes(11, "one")]), [number(5, 2)]);
    assert_eq!(by_rows(row, &[integer(62, 2), bytes(11, "-1")]), [number(5, 2)]);
    assert_eq!(by_rows(row, &[]), [number(5, 9)]);
    let row = "{avp: Class, from: [Filter-Id, Connect-Info], repeat: true}";
    let attributes = [bytes(77, "c"), bytes(11, "a"), bytes(11, "b")];
    assert_eq!(by_rows(row, &attributes), [mandatory(25, "a"), mandatory(25, "b")]);
}

#[test]
fn text_is_converted() {
    // 2025-03-04T09:05:01Z, counted from 1900.
    let time = &3_950_067_901_u32.to_be_bytes()[..];
    let cases: &[(&str, &str, &str, Option<&[u8]>)] = &[
        ("Class", "as: hex", "A\n", Some(b"410a")),
        ("Class", "as: unhex", "00-1B:ff", Some(&[0, 0x1b, 0xff])),
        ("Class", "as: unhex", "abc", None),
        ("NAS-Port", "as: number", " 258", Some(&[0, 0, 1, 2])),
        ("NAS-Port", "as: number", "4294967296", None),
        ("NAS-Port", "as: hex-number", "1F", Some(&[0, 0, 0, 31])),
        ("NAS-Port", "as: [hex, hex-number]", "AB", Some(&[0, 0, 65, 66])),
        ("NAS-Port", "as: number, plus: 10, minus: 3", "1", Some(&[0, 0, 0, 8])),
        ("Filter-Id", "as: [number, hex]", "255", Some(b"ff")),
        ("Class", "as: address", "192.0.2.1", Some(&[192, 0, 2, 1])),
        ("Class", "as: with-family", "192.0.2.1", Some(&[0, 1, 192, 0, 2, 1])),
        ("Host-IP-Address", "as: address", "192.0.2.1", Some(&[0, 1, 192, 0, 2, 1])),
        ("Host-IP-Address", "as: without-family", "192.0.2.1", Some(&[192, 0, 2, 1])),
        ("Host-IP-Address", "as: address", "host", None),
        ("Filter-Id", "as: [unhex, address]", "0001c0000201", Some(b"192.0.2.1")),
        ("Event-Timestamp", "as: time", "1741079101.250000", Some(time)),
        ("Event-Timestamp", "as: time", "2025-03-04T10:05:01+01:00", Some(time)),
        ("Event-Timestamp", "as: time", ".09:05:01.250 GMT Tue Mar 4 2025", Some(time)),
        ("Event-Timestamp", "as: time", "*04:05:01.250 -0500 Tue Mar 04 2025", Some(time)),
        ("Event-Timestamp", "as: time", "09:05:01.250 IST Tue Mar 4 2025", None),
        ("Event-Timestamp", "as: time", "09:05:01.250 GMT Tue Feb 30 2025", None),
        ("Event-Timestamp", "as: time", "*00:01:02.000 UTC Mon Mar 1 1993", None),
        ("NAS-Port", "as: milliseconds", "1741079101.025", Some(&[0, 0, 0, 25])),
        ("Class", "match: '@(.+)'", "a@b.c", Some(b"b.c")),
        ("Class", "match: '[0-9]+'", "ab12cd", Some(b"12")),
        ("Class", "match: '^a(b)?'", "ac", None),
        ("Filter-Id", "match: '(?-u)^.'", "é", None),
        ("Class", "key: imsi", "IMSI=1=2", Some(b"1=2")),
        ("Class", "key: imsi", "imsi2=1", None),
        ("Class", "key: imsi", "imsi=", None),
        ("Class", "key: Filter-Id", "bare", Some(b"bare")),
        ("NAS-Port", "key: a, match: 'x(.*)', as: number", "a=x7", Some(&[0, 0, 0, 7])),
    ];
    for (avp, steps, text, expected) in cases {
        let avps =
            by_rows(&format!("{{avp: {avp}, from: Filter-Id, {steps}}}"), &[bytes(11, text)]);
        assert_eq!(avps.first().map(|avp| &avp.data[..]), *expected, "{steps} of {text}");
    }
}

#[test]
fn a_template_needs_all_its_parts() {
    let rest = "unmapped: drop
values: {user: {from: User-Name, match: '^[^@]+'}, port: {template: '#{NAS-Port}', default: '-'}}
avps: [{avp: Filter-Id, template: '{{{user}}}é{port}@{NAS-IP-Address}'}]";
    let mut attributes = vec![bytes(4, [192, 0, 2, 1]), bytes(1, b"\xfc@realm"), integer(5, 7)];
    for expected in [r"{\xFC}é#7@192.0.2.1", r"{\xFC}é-@192.0.2.1"] {
        assert_eq!(mapped(rest, &stop(&attributes)), [mandatory(11, expected)]);
        attributes.pop();
    }
    assert_eq!(mapped(rest, &stop(&attributes)), []);

    let long = format!("{{avp: Class, template: '{}'}}", "{Class}".repeat(17));
    assert_eq!(by_rows(&long, &[bytes(25, [b'x'; 240])]).len(), 1);
    assert_eq!(by_rows(&long, &[bytes(25, [b'x'; 241])]), []);
}

#[test]
fn a_table_takes_text_and_addresses_and_feeds_other_steps() {
    let rest = "unmapped: drop
tables: {apn: {internet: 1, '007': 2}, nas: {'2001:DB8::1': north}}
values: {site: {from: NAS-IPv6-Address, table: nas}}
avps: [{avp: NAS-Port, from: Called-Station-Id, table: apn}, {avp: Class, template: 'at {site}'}]";
    let address = bytes(95, (0x2001_0db8_u128 << 96 | 1).to_be_bytes());
    assert_eq!(
        mapped(rest, &stop(&[bytes(30, "007"), address])),
        [number(5, 2), mandatory(25, "at north")]
    );
    assert_eq!(mapped(rest, &stop(&[bytes(30, "7")])), []);
}

#[test]
fn conditions_compose() {
    let attributes = [bytes(1, "ann@a.net"), integer(61, 15), pair("x=1"), pair("y=2")];
    for (when, holds) in [
        ("{has: User-Name}", true),
        ("{has: [User-Name, Class]}", false),
        ("{lacks: [Class, Filter-Id]}", true),
        ("{lacks: [Class, User-Name]}", false),
        ("{has: {from: Cisco-AVPair, key: y}}", true),
        ("{Cisco-AVPair: y=2}", true),
        ("{NAS-Port-Type: [Async, Ethernet]}", true),
        ("{NAS-Port-Type: 15, record_type: START_RECORD}", false),
        ("{User-Name: {match: '@a\\.net$'}}", true),
        ("{User-Name: ann}", false),
        ("{not: {Class: a}}", true),
        ("[{has: Class}, {record_type: STOP_RECORD}]", true),
        ("{not: [{has: Class}, {record_type: STOP_RECORD}]}", false),
    ] {
        let avps = by_rows(&format!("{{avp: NAS-Port, value: 1, when: {when}}}"), &attributes);
        assert_eq!(avps.len(), usize::from(holds), "{when}");
    }
}

#[test]
fn a_group_repeats_for_each_occurrence() {
    let rows = "{avp: Proxy-Info, per: Cisco-AVPair, group: [{avp: Proxy-Host, from: NAS-Identifier}, \
                {avp: Proxy-State, from: Cisco-AVPair, key: s, required: true}]}";
    let one = |state| group(284, &[mandatory(280, "nas"), mandatory(33, state)]);
    assert_eq!(
        by_rows(rows, &[pair("s=a"), pair("t=b"), bytes(32, "nas"), pair("s*c")]),
        [one("a"), one("c")]
    );
}

#[test]
fn what_is_only_looked_at_or_picked_from_still_passes() {
    let rest = "avps: [{avp: User-Name, from: Cisco-AVPair, key: u, when: {has: Class}}]\n";
    let case = stop(&[bytes(25, "c"), pair("u=ann")]);
    assert_eq!(
        mapped(&[rest, "drop: Event-Timestamp"].concat(), &case),
        [mandatory(1, "ann"), optional(25, "c"), of_vendor(9, 1, "u=ann")]
    );
    assert_eq!(
        mapped(&[rest, "drop: [Event-Timestamp, Class, Cisco-AVPair]"].concat(), &case),
        [mandatory(1, "ann")]
    );
}

#[test]
fn the_work_for_one_record_is_bounded() {
    let rest = "values: {a: {from: NAS-Port, plus: b}, b: {from: NAS-Port, plus: c}, \
                c: {from: NAS-Port, plus: Port-Limit}}\navps: [{avp: NAS-Port, from: a}]";
    let mut translator = Translator::new(plan(&[HEAD, rest].concat()));
    let mut with = |count| stop(&vec![integer(5, 1); count]).through(&mut translator);
    assert!(matches!(with(600), Err(NoAcr::TooIntricate)));
    assert!(with(10).is_ok());
}

#[test]
fn the_p_bit_is_set_on_each_avp_of_a_row() {
    let text = [HEAD, "avps: [{avp: Class, from: Class, repeat: true, protected: true}]"].concat();
    let acr = stop(&[bytes(25, "a"), bytes(25, "bcdef")])
        .bytes(&mut Translator::new(plan(&text)))
        .unwrap()
        .0;
    let avps = crate::diameter::Message::parse(&acr).unwrap().avps();
    assert_eq!(Vec::from_iter(avps.skip(6).map(|avp| avp.flags)), [M, M | 0x20, M | 0x20, 0]);
}

#[test]
fn deltas_follow_swapped_counters() {
    let rest = "unmapped: drop\navps: [{avp: Accounting-Input-Octets, delta: Acct-Input-Octets}, \
                {avp: Accounting-Output-Packets, delta: Acct-Output-Packets}]";
    assert!(plan(&[HEAD, rest].concat()).uses_deltas && !plan(DEFAULT_MAPPING).uses_deltas);
    let mut case =
        stop(&[bytes(44, "s"), integer(42, 1), integer(43, 2), integer(53, 1), integer(47, 3)]);
    assert_eq!(mapped(rest, &case), [unsigned64(363, 1)]);
    case.traits.is_swapped = true;
    assert_eq!(mapped(rest, &case), [unsigned64(363, (1 << 32) + 2), unsigned64(366, 3)]);
}

#[test]
fn a_mapping_with_deltas_may_not_leave_out_all_interims() {
    let dictionaries = crate::dictionary::Dictionaries::builtin();
    for (rule, is_refused) in [
        ("{record_type: INTERIM_RECORD}", true),
        ("[{Acct-Status-Type: [Start, Alive]}, {has: Class}]", true),
        ("{not: {Acct-Status-Type: Stop}}", true),
        ("{record_type: START_RECORD}", false),
        ("{User-Name: probe}", false),
        ("{NAS-Port: 3}", false),
        ("{record_type: INTERIM_RECORD, User-Name: probe}", false),
    ] {
        let text = format!("extends: builtin:3gpp-rf-ps\nleave_out: {rule}");
        let error = crate::mapping::compile("m.yaml", &text, dictionaries).err();
        let found = error.map(|error| (error.line, error.message.contains("need totals")));
        assert_eq!(found, is_refused.then_some((Some(2), true)), "{rule}");
    }
}

#[test]
fn a_misspelt_replacement_of_a_value_is_refused() {
    let text = "extends: builtin:3gpp-rf-ps\nvalues: {rating-grup: {value: 7}}";
    let dictionaries = crate::dictionary::Dictionaries::builtin();
    let error = crate::mapping::compile("m.yaml", text, dictionaries).err().unwrap();
    assert!(error.message.ends_with("did you mean `rating-group`?"), "{error}");
    plan(&format!("{text}\navps: [{{avp: Rating-Group, from: rating-grup}}]"));
}

#[test]
fn remarks_name_what_no_rule_names_and_what_did_not_convert() {
    let rest = "unmapped: drop\ndrop: Class\navps: [{avp: NAS-Port, from: Filter-Id, as: number}]";
    let mut translator = Translator::with_remarks(plan(&[HEAD, rest].concat()));
    let case = stop(&[bytes(1, "a"), bytes(25, "c"), bytes(11, "x"), pair("a=b"), bytes(33, "p")]);
    assert_eq!(case.through(&mut translator).unwrap().1, 1);
    let expected = [
        Remark::Unnamed(AttributeId::Standard(1)),
        Remark::Unnamed(AttributeId::Vendor { vendor: 9, kind: 1 }),
        Remark::Unfit(AttributeId::Standard(11)),
    ];
    assert_eq!(Vec::from_iter(translator.remarks()), expected);
    stop(&[]).through(&mut translator).unwrap();
    assert_eq!(translator.remarks().count(), 0);
}

#[test]
fn mistakes_are_found_at_load() {
    for (rest, message) in [
        ("avps: [{avp: NAS-Port, template: '{Class}'}]", "did you mean `as: number`?"),
        ("avps: [{avp: Class, template: '{Clas}'}]", "did you mean `Class`?"),
        ("avps: [{avp: Class, template: 'a{Class'}]", "a name between each { and }"),
        ("avps: [{avp: Class, from: Class, match: '('}]", "regular expression: unclosed group"),
        ("avps: [{avp: Class, from: Class, match: '(\\w{99}){99}'}]", "exceeds size limit"),
        ("avps: [{avp: Class, from: Class, as: tim}]", "expected one of text, hex"),
        ("avps: [{avp: Class, from: NAS-Port, key: a}]", "this needs text, and has NAS-Port"),
        ("avps: [{avp: NAS-Port, from: NAS-Port, plus: Class}]", "this needs a number"),
        ("avps: [{avp: NAS-Port, delta: NAS-Port}]", "expected Acct-Input-Octets"),
        ("avps: [{avp: Class, value: a, when: {hsa: Class}}]", "did you mean `has`?"),
        ("avps: [{avp: Class, value: a, when: {NAS-Port-Type: Ethernt}}]", "mean `Ethernet`?"),
        ("avps: [{avp: Class, value: a, when: {}}]", "expected a condition"),
        ("values: {a: b, b: a}\navps: []", "is defined in terms of itself"),
        ("values: {unused: {from: Clas}}\navps: []", "did you mean `Class`?"),
        ("time_zones: {IST: India}\navps: []", "expected an offset from UTC"),
        ("as_event: {has: Class}\navps: [{avp: NAS-Port, delta: Acct-Session-Time}]", "totals"),
        (
            "avps: [{avp: Proxy-Info, per: Class, group: [{avp: Proxy-Info, per: Class, \
             group: [{avp: Class, value: a}]}]}]",
            "cannot hold another that repeats",
        ),
        (
            "values: {a: [b,b,b,b,b,b,b,b,b], b: [c,c,c,c,c,c,c,c,c], c: [d,d,d,d,d,d,d,d,d], \
             d: [Class,Class,Class,Class,Class,Class,Class,Class,Class]}\navps: []",
            "at most 5000 values",
        ),
    ] {
        let error = error(&[HEAD, rest].concat());
        assert!(error.starts_with("m.yaml:3: ") && error.contains(message), "{error}");
    }
    let error = error(&[HEAD, "avps: []\ndictionary: |\n  # 5\n  ATTRIBUTE A x string"].concat());
    assert!(error.starts_with("m.yaml:6: "), "{error}");
}

#[test]
fn every_profile_has_examples_that_pass() {
    let dictionaries = Dictionaries::builtin();
    for profile in PROFILES {
        let plan = Arc::new(load(&format!("builtin:{}", profile.name), dictionaries).unwrap());
        assert!(run_examples(&plan, &dictionaries.diameter).unwrap() > 0);
    }
}

#[test]
fn the_files_in_the_manual_pass_their_examples() {
    let pages =
        [include_str!("../../../docs/mappings.md"), include_str!("../../../docs/profiles.md")];
    let blocks = pages.iter().flat_map(|page| page.split("```yaml\n").skip(1));
    let files = blocks
        .filter_map(|block| block.split("```").next())
        .filter(|block| block.starts_with("extends"));
    let run = |text| run_examples(&plan(text), &Dictionaries::builtin().diameter).unwrap();
    assert!(files.map(run).sum::<usize>() >= 3);
}

proptest::proptest! {
    #![proptest_config(crate::seeded_cases(300))]
    #[test]
    fn no_text_makes_a_step_panic(
        text in r"[*.]?[0-9:.+\-é]{0,22}( [+\-é0-9A-Z:]{1,6} Tue Mar [0-9]{1,3} -?[0-9]{1,6})?"
    ) {
        static PLAN: LazyLock<Arc<Plan>> = LazyLock::new(|| {
            let steps = ["time", "milliseconds", "number", "hex-number", "unhex", "address"];
            let rows = steps.map(|step| format!("{{avp: Filter-Id, from: Filter-Id, as: {step}}}"));
            plan(&format!("{HEAD}unmapped: drop\navps: [{}]", rows.join(", ")))
        });
        let (acr, _) = stop(&[bytes(11, &text)]).through(&mut Translator::new(PLAN.clone())).unwrap();
        assert!(acr.avps[7..].iter().all(|avp| str::from_utf8(&avp.data).is_ok()));
    }
}
