//! The mapping file decides what an ACR holds.

use crate::harness::*;

const SHIPPED: &str = include_str!("../../mappings.yaml");

#[test]
fn a_changed_mapping_changes_the_acr_even_of_a_record_that_was_waiting() {
    let record = |session| Record::start(session).and(attr::CALLED_STATION_ID, "hotspot");
    let mut rig = Rig::with(Setup { mapping: Some(SHIPPED), ..Setup::default() });
    assert_eq!(rig.forward(&record("a")).text(avp::USER_NAME), Some("alice"));
    rig.assert_nothing_more();
    rig.server.stop();
    rig.nas.account(&record("b"));
    rig.gateway.terminate();

    let changed = SHIPPED.replace("from: User-Name}", "from: Called-Station-Id}");
    let setup = Setup { mapping: Some(&changed), ..Setup::default() };
    setup.write(rig.gateway.folder(), &[rig.server.address]);
    rig.server.start();
    rig.start_again();
    assert_eq!(rig.next_acr().text(avp::USER_NAME), Some("hotspot"));
}

#[test]
fn a_record_that_lacks_a_required_attribute_is_kept_among_the_rejected() {
    let mapping = "application: 3\nrecord_type: {other: EVENT_RECORD}\nunmapped: drop\n\
                   avps: [{avp: User-Name, from: User-Name, required: true}]\n";
    let mut rig = Rig::with(Setup { mapping: Some(mapping), ..Setup::default() });
    rig.nas.account(&Record::start("a").without(attr::USER_NAME));
    let acr = rig.forward(&Record::start("b"));
    assert_eq!((acr.text(avp::USER_NAME), acr.data(avp::ACCT_SESSION_ID)), (Some("alice"), None));
    assert_eq!(acr.record_type(), record_type::EVENT);
    let reason = rig.gateway.await_rejected(1)[0]["reason"].to_string();
    assert!(reason.contains("User-Name"), "{reason}");
    rig.gateway.assert_settles(1, 1);
}

#[test]
fn attributes_that_no_row_names_pass_with_the_m_bit_clear() {
    let record = Record::start("a")
        .and(200, "standard")
        .and(attr::VENDOR_SPECIFIC, b"\0\0\0\x09\x01\x05a=b")
        .and(241, b"\xc8extended");
    let setup = Setup { diameter: "overload_control: false", ..Setup::default() };
    let acr = Rig::with(setup).forward(&record);
    let optional = acr.avps.iter().filter(|avp| !avp.is_mandatory);
    assert_eq!(
        Vec::from_iter(optional.map(|avp| (avp.vendor, avp.code, &avp.data[..]))),
        [(0, 200, &b"standard"[..]), (9, 1, b"a=b"), (0, 241, b"\xc8extended")]
    );
}

#[test]
fn acct_delay_time_grows_by_the_time_in_the_spool() {
    let (mut rig, began) = (Rig::around(Server::down(), Setup::default()), now());
    rig.nas.account(&Record::start("a").delayed(100));
    let stored = now();
    wait_for("time to pass", || (now() >= stored + 2).then_some(()));
    rig.crash();
    rig.server.start();
    let delay = rig.next_acr().u32(avp::ACCT_DELAY_TIME).unwrap();
    assert!((101..=101 + now() - began).contains(&delay), "{delay}");
}

#[test]
fn a_diameter_class_gives_the_session_id_unless_the_client_says_not() {
    let class = |record: Record| record.and(attr::CLASS, "Diameter/aaa.example.org;7;8");
    let mut rig = Rig::new();
    assert_eq!(rig.forward(&class(Record::start("a"))).identity(), ("aaa.example.org;7;8", 0));
    rig.crash();
    assert_eq!(rig.forward(&class(Record::stop("a", 9))).identity(), ("aaa.example.org;7;8", 1));

    let acr = Rig::with_client("class_session_id: false").forward(&class(Record::start("a")));
    assert!(acr.identity().0.starts_with("gw.example.net;"));
}

#[test]
fn a_session_can_go_as_one_event_and_the_rest_is_counted_as_left_out() {
    let mapping = "extends: builtin:default\nas_event: {record_type: STOP_RECORD}\n\
                   leave_out: {record_type: [START_RECORD, INTERIM_RECORD]}";
    let setup = Setup { mapping: Some(mapping), radius: "reply: delivered", ..Setup::default() };
    let mut rig = Rig::with(setup);
    rig.nas.account(&Record::start("a"));
    rig.nas.account(&Record::interim("a", 60).octets(1, 2));
    let acr = rig.forward(&Record::stop("a", 90).octets(3, 4));
    assert_eq!((acr.record_type(), acr.identity().1), (record_type::EVENT, 2));
    assert_eq!((acr.octets(), acr.data(avp::CLASS)), ([Some(3), Some(4)], None));
    rig.gateway.terminate();
    rig.start_again();
    let ledger = &rig.gateway.await_status("/ledger/pending", 0)["ledger"];
    assert_eq!(["stored", "delivered", "left_out"].map(|key| &ledger[key]), [3, 1, 2]);
    assert_eq!(rig.server.records().len(), 1);
}

#[test]
fn a_routes_mapping_comes_before_a_clients_and_that_before_the_top_level_one() {
    let folder = tempfile::tempdir().unwrap();
    let text = |name| format!("extends: builtin:default\navps: [{{avp: Class, value: {name}}}]");
    let file = |name| {
        let path = folder.path().join(name);
        std::fs::write(&path, text(name)).unwrap();
        format!("mappings: {path:?}")
    };
    let other = format!("{{name: own, address: 127.0.0.2, secret: {SECRET}, {}}}", file("client"));
    let routes = format!("{{name: a, match: {{realm: a.net}}, {}}}, {{name: rest}}", file("route"));
    let mapping = text("top");
    let mut rig = Rig::with(Setup {
        mapping: Some(&mapping),
        other_clients: &other,
        routes: &routes,
        ..Setup::default()
    });
    for (source, user, class) in [
        ("127.0.0.1", "ann", "top"),
        ("127.0.0.2", "ann", "client"),
        ("127.0.0.2", "ann@a.net", "route"),
    ] {
        let acr = rig.forward_from(source, &Record::start(class).with(attr::USER_NAME, user));
        assert_eq!(acr.text(avp::CLASS), Some(class));
    }
}

#[test]
fn check_reports_each_failing_example_of_a_clients_mapping() {
    let folder = tempfile::tempdir().unwrap();
    let mapping = "extends: builtin:default
examples:
  - name: wrong
    attributes: {Acct-Status-Type: Stop, User-Name: ann, NAS-Port: 7}
    avps:
      User-Name: bob
      NAS-Port: []
      Class: a
  - {attributes: {Acct-Status-Type: Start}, outcome: left_out}";
    std::fs::write(folder.path().join("m.yaml"), mapping).unwrap();
    let setup = Setup { client: "mappings: m.yaml", ..Setup::default() };
    setup.write(folder.path(), &[Server::down().address]);
    let (code, check) = gateway::radiam(folder.path(), &["check"]);
    let expected = r#"error: m.yaml:6: examples[0].avps.User-Name: expected bob, found "ann" (in "wrong")
error: m.yaml:7: examples[0].avps.NAS-Port: expected none, found 7 (in "wrong")
error: m.yaml:8: examples[0].avps.Class: expected a, found none (in "wrong")
error: m.yaml:9: examples[1]: expected the outcome left_out, found sent
"#;
    assert_eq!((code, &check.stderr()[..]), (Some(1), expected));
}
