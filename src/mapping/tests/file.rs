//! What each key of a mapping file does, and the error for each mistake.

use super::wire::{V, group, mandatory, number, of_vendor, optional};
use super::*;

pub(super) const HEAD: &str =
    "application: 3\nrecord_type: {Stop: STOP_RECORD, other: EVENT_RECORD}\n";

/// The AVPs after the gateway's own, for a mapping that is `HEAD` and `rest`.
pub(super) fn mapped(rest: &str, case: &Case) -> Vec<Avp> {
    let (mut acr, _) = case.through(&mut Translator::new(plan(&[HEAD, rest].concat()))).unwrap();
    acr.avps.split_off(7)
}

/// With these rows, and nothing passed on.
pub(super) fn by_rows(rows: &str, attributes: &[Attribute]) -> Vec<Avp> {
    mapped(&format!("unmapped: drop\navps: [{rows}]"), &stop(attributes))
}

pub(super) fn error(text: &str) -> String {
    compile("m.yaml", text, Dictionaries::builtin()).err().expect(text).to_string()
}

#[test]
fn the_application_and_record_types_come_from_the_file() {
    let text = "application: 1\nrecord_type: {2: INTERIM_RECORD, other: EVENT_RECORD}\navps: []";
    let (acr, _) = stop(&[]).through(&mut Translator::new(plan(text))).unwrap();
    assert_eq!((acr.application, &acr.avps[6]), (1, &number(259, 1)));
    assert_eq!(acr.avps[4], number(480, 3));
}

#[test]
fn unmapped_attributes_pass_unless_dropped() {
    let case =
        stop(&[bytes(1, b"\xfc"), bytes(25, "c"), vendor_specific(9, b"\x01\x03a\x63\x03b")]);
    let (unknown, timestamp) =
        (of_vendor(9, 99, "b"), optional(55, 3_908_988_800_u32.to_be_bytes()));
    assert_eq!(
        mapped("avps: []\ndrop: [class, Cisco-AVPair]", &case),
        [optional(1, r"\xFC"), unknown, timestamp]
    );
    assert_eq!(mapped("avps: []\nunmapped: drop", &case), []);
}

#[test]
fn a_row_replaces_the_attribute_that_would_pass_as_the_same_avp() {
    let case = stop(&[bytes(1, "ann"), bytes(31, "555"), bytes(25, "own")]);
    let rest = "drop: Event-Timestamp\navps: [{avp: User-Name, from: Calling-Station-Id}, \
                {avp: Class, value: added}, {avp: Class, from: Class}]";
    let expected = [mandatory(1, "555"), mandatory(25, "added"), mandatory(25, "own")];
    assert_eq!(mapped(rest, &case), expected);
}

#[test]
fn constants_take_the_type_of_their_avp() {
    for (row, expected) in [
        ("avp: Class, value: 007", mandatory(25, "007")),
        ("avp: NAS-Port, value: 7, mandatory: false", optional(5, [0, 0, 0, 7])),
        ("avp: Termination-Cause, value: LOST_CARRIER", number(295, 12)),
        ("avp: Service-Type, value: -1", number(6, u32::MAX)),
        ("avp: Accounting-Sub-Session-Id, value: 4294967296", unsigned64(287, 1 << 32)),
        ("avp: Event-Timestamp, value: 0", number(55, 2_208_988_800)),
        ("avp: Host-IP-Address, value: 192.0.2.1", mandatory(257, [0, 1, 192, 0, 2, 1])),
        (
            "avp: 3GPP-IMSI, value: 1, mandatory: true",
            Avp { flags: V | wire::M, ..of_vendor(10415, 1, "1") },
        ),
    ] {
        assert_eq!(by_rows(&format!("{{{row}}}"), &[]), [expected]);
    }
}

#[test]
fn values_are_converted_to_the_type_of_their_avp() {
    let attributes = [
        bytes(4, [192, 0, 2, 1]),
        integer(5, u32::MAX),
        bytes(95, 1_u128.to_be_bytes()),
        vendor_specific(10415, b"\x15\x03\x06"),
    ];
    for (avp, from, expected) in [
        ("Filter-Id", "NAS-Port", vec![mandatory(11, "4294967295")]),
        ("Filter-Id", "NAS-IPv6-Address", vec![mandatory(11, "::1")]),
        ("Host-IP-Address", "NAS-IP-Address", vec![mandatory(257, [0, 1, 192, 0, 2, 1])]),
        ("Accounting-Sub-Session-Id", "NAS-Port", vec![unsigned64(287, 4_294_967_295)]),
        ("NAS-Port-Type", "3GPP-RAT-Type", vec![number(61, 6)]),
        ("NAS-Port-Type", "NAS-Port", vec![]),
    ] {
        assert_eq!(by_rows(&format!("{{avp: {avp}, from: {from}}}"), &attributes), expected);
    }
}

#[test]
fn tables_defaults_and_conditions() {
    let rest = "unmapped: drop
avps:
  - {avp: Filter-Id, from: NAS-Port, table: ports, repeat: true, default: none}
  - {avp: Termination-Cause, from: Acct-Terminate-Cause, table: terminate-cause, default: 1}
  - {avp: Class, value: event, when: {record_type: EVENT_RECORD}}
tables: {ports: {1: first, other: later}}";
    let case = stop(&[integer(5, 2), integer(5, 1), integer(49, 2)]);
    assert_eq!(
        mapped(rest, &case),
        [mandatory(11, "later"), mandatory(11, "first"), number(295, 12)]
    );
    assert_eq!(
        mapped(rest, &with_status(7, &[integer(49, 99)])),
        [mandatory(11, "none"), number(295, 1), mandatory(25, "event")]
    );
}

#[test]
fn a_group_needs_its_required_members_and_at_least_one() {
    let rows = "{avp: Subscription-Id, group: [{avp: Subscription-Id-Type, value: END_USER_IMSI}, \
                {avp: Subscription-Id-Data, from: 3GPP-IMSI, required: true}]}, \
                {avp: Proxy-Info, group: [{avp: Proxy-Host, from: NAS-Identifier}]}";
    assert_eq!(by_rows(rows, &[]), []);
    assert_eq!(
        by_rows(rows, &[vendor_specific(10415, b"\x01\x05001")]),
        [group(443, &[number(450, 1), mandatory(444, "001")])]
    );
}

#[test]
fn a_record_without_a_required_value_makes_no_acr() {
    let text = [HEAD, "avps: [{avp: User-Name, from: User-Name, required: true}]"].concat();
    let mut translator = Translator::new(plan(&text));
    assert_eq!(
        stop(&[]).through(&mut translator).unwrap_err().to_string(),
        "the mapping requires User-Name, and the record has no value for it"
    );
    let (acr, _) = stop(&[bytes(1, "ann")]).through(&mut translator).unwrap();
    assert_eq!(acr.avps[7], mandatory(1, "ann"));
}

#[test]
fn a_named_extended_attribute_is_unwrapped_and_put_together() {
    let rows = "{avp: NAS-Port, from: Frag-Status}, {avp: Filter-Id, from: SAML-Assertion}";
    let first = bytes(245, [&[1, 0x80][..], &[b'x'; 251]].concat());
    let attributes = [bytes(241, [1, 0, 0, 0, 2]), first, bytes(245, b"\x01\0end")];
    assert_eq!(by_rows(rows, &attributes), [number(5, 2), mandatory(11, "x".repeat(251) + "end")]);
    assert_eq!(by_rows(rows, &attributes[..2]), [number(5, 2)]);
}

#[test]
fn the_example_in_the_manual_works() {
    let blocks = include_str!("../../../docs/mappings.md").split("```yaml\n");
    let example = blocks
        .map(|block| block.split("```").next().unwrap())
        .find(|block| block.starts_with("application"))
        .unwrap();
    let (acr, _) = stop(&[integer(61, 15)]).through(&mut Translator::new(plan(example))).unwrap();
    assert_eq!(acr.avps[7], mandatory(461, "fixed@example.net"));
}

#[test]
fn a_faulty_row_is_named_with_its_line() {
    for (row, message) in [
        ("avp: User-Nme, value: a", ".avp: unknown AVP `User-Nme`; did you mean `User-Name`?"),
        ("avp: Class, from: Clas", ".from: unknown RADIUS attribute `Clas`; did you mean `Class`?"),
        ("avp: Class, form: Class", ".form: unknown key; did you mean `from`?"),
        ("from: Class", ": the key `avp` is missing"),
        ("avp: Class", ": expected exactly one of `from`, `value`, `template`, `delta`"),
        ("avp: Class, from: Class, value: a", ": expected exactly one of"),
        ("avp: Session-Id, from: Class", ": the gateway writes Session-Id itself"),
        ("avp: Class, from: User-Password", ".from: passwords are never stored"),
        ("avp: Class, from: Vendor-Specific", ".from: expected the name of one vendor attribute"),
        ("avp: NAS-Port, from: Class", ".from: Class (Octets) cannot become NAS-Port (Unsigned32)"),
        ("avp: NAS-Port, value: -1", ".value: `-1` is not a value for NAS-Port (Unsigned32)"),
        ("avp: NAS-Port, from: NAS-Port, default: x", ".default: `x` is not a value for NAS-Port"),
        ("avp: User-Name, value: \"a\\0\"", ".value: `a\\0` is not a value for User-Name"),
        ("avp: Class, value: a, repeat: true", ".repeat: this key only goes with `from`"),
        ("avp: Class, from: Class, repeat: yes", ".repeat: expected true or false"),
        ("avp: NAS-Port, from: NAS-Port, high: NAS-Port", ".high: this joins two 32-bit integers"),
        ("avp: Class, from: NAS-Port, table: evnt", ".table: unknown table `evnt`; did you mean"),
        ("avp: Class, from: NAS-IP-Address, table: event", ".table: the shipped table"),
        ("avp: Class, group: [{avp: Class, value: a}]", ".group: Class is not a Grouped AVP"),
        ("avp: Tunneling, group: []", ".group: expected at least one entry"),
        ("avp: Tunneling, per: tag, group: [{avp: Class, from: Class}]", ".per: no member"),
        ("avp: Class, value: a, when: {record_type: Stop}", ".when.record_type: expected one of"),
    ] {
        let error = error(&format!("{HEAD}avps:\n  - {{{row}}}"));
        assert!(error.starts_with(&format!("m.yaml:4: avps[0]{message}")), "{error}");
    }
}

#[test]
fn a_fault_outside_the_rows_is_named_with_its_line() {
    let sound = "application: 3
record_type: {Stop: STOP_RECORD, other: EVENT_RECORD}
avps: [{avp: NAS-Port, from: Service-Type, table: t}]
tables: {t: {2: 5}}
drop: [Class]
unmapped: pass";
    plan(sound);
    for (old, new, message) in [
        ("n: 3", "n: 0", "1: application: expected an application id"),
        ("application: 3", "", "2: the key `application` is missing"),
        (", other: EVENT_RECORD", "", "2: record_type: the key `other` is missing"),
        ("Stop:", "Stpo:", "2: record_type.Stpo: expected a value of Acct-Status-Type"),
        ("Stop:", "4294967298:", "2: record_type.4294967298: Acct-Status-Type cannot have"),
        ("other:", "2: STOP_RECORD, other:", "2: record_type.2: this value already has an entry"),
        ("2: 5", "2: 5, 02: 6", "4: tables.t.02: this value already has an entry"),
        ("2: 5", "2: five", "4: tables.t.2: `five` is not a value for NAS-Port"),
        ("[Class]", "[Service-Type]", "5: drop[0]: a row takes its value from this attribute"),
        ("pass", "keep", "6: unmapped: expected one of pass, drop"),
        ("unmapped", "unmaped", "6: unmaped: unknown key; did you mean `unmapped`?"),
        ("pass", "pass: x", "6: not valid YAML"),
    ] {
        let error = error(&sound.replace(old, new));
        assert!(error.starts_with(&format!("m.yaml:{message}")), "{error}");
    }
}

#[test]
fn a_shipped_table_that_does_not_suit_a_row_is_blamed_on_the_row() {
    let error = error(&format!("{HEAD}avps:\n  - {{avp: NAS-Port, from: NAS-Port, table: event}}"));
    let expected = "m.yaml:4: avps[0].table: the shipped table `event` does not suit this row";
    assert!(error.starts_with(expected), "{error}");
}

#[test]
fn rows_and_acrs_are_bounded() {
    let long = "x".repeat(4096);
    let file = |rows: &str| format!("{HEAD}tables: {{t: {{other: {long}}}}}\navps: [{rows}]");
    plan(&file(&"{avp: Class, value: a}, ".repeat(500)));
    assert!(error(&file(&"{avp: Class, value: a}, ".repeat(501))).contains("at most 500 rows"));

    let member = "{avp: Class, from: Class, table: t}";
    for rows in [
        "{avp: Class, from: Class, table: t, repeat: true}".into(),
        format!("{{avp: Proxy-Info, per: Class, group: [{member}]}}"),
    ] {
        let mut translator = Translator::new(plan(&file(&rows)));
        let mut with = |count| stop(&vec![bytes(25, "c"); count]).through(&mut translator);
        assert!(matches!(with(1300), Err(NoAcr::TooLong)));
        assert!(with(200).is_ok());
    }
}

#[test]
fn a_row_writes_the_same_wherever_in_a_long_file_it_stands() {
    let rows = "{avp: User-Name, from: User-Name}, {avp: Event-Timestamp, from: Event-Timestamp},
        {avp: Accounting-Input-Octets, from: Acct-Input-Octets, high: Acct-Input-Gigawords}";
    let attributes = [(1, b"alice".to_vec()), (42, vec![0, 0, 0, 2]), (52, vec![0, 0, 0, 1])];
    let first = by_rows(rows, &attributes);
    assert_eq!(
        [&first[0], &first[2]],
        [&mandatory(1, "alice"), &mandatory(363, [0, 0, 0, 1, 0, 0, 0, 2])]
    );
    for idle_rows in [62, 126, 200] {
        let idle = "{avp: Filter-Id, from: Filter-Id}, ".repeat(idle_rows);
        assert_eq!(by_rows(&(idle + rows), &attributes), first);
    }
}
