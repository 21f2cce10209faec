//! Which route a record takes, and what the route makes of it.

use tempfile::TempDir;

use super::*;
use crate::harness::gateway::radiam;

/// Sends the record, and returns the Destination-Realm of its ACR.
fn realm_of(rig: &mut Rig, record: &Record) -> String {
    rig.forward(record).text(avp::DESTINATION_REALM).unwrap().to_owned()
}

#[test]
fn the_longest_realm_wins_in_any_letter_case_and_either_form() {
    let routes = "
        {name: wide, match: {realm: example.net}, destination_realm: wide},
        {name: narrow, match: {realm: [other.org, Corp.Example.NET]}, destination_realm: narrow},
        {name: rest, destination_realm: rest}";
    let mut rig = Rig::with(Setup { routes, ..Setup::default() });
    for (user, realm) in [
        ("a@example.net", "wide"),
        ("b@EXAMPLE.net.", "wide"),
        ("c@corp.example.net", "narrow"),
        ("d@lab.corp.example.net\0", "narrow"),
        ("corp.example.net\\e", "narrow"),
        ("f@mycorp.example.net", "wide"),
        ("g@badexample.net", "rest"),
        ("other.org\\h@example.net", "wide"),
        ("i@example.net@other.org", "narrow"),
        ("example.net", "rest"),
        ("j@", "rest"),
    ] {
        assert_eq!(realm_of(&mut rig, &start_of(user)), realm, "{user}");
    }
}

#[test]
fn a_route_can_match_a_client_and_any_attribute() {
    let routes = "
        {name: both, match: {client: far, attributes: {Called-Station-Id: ims}}, destination_realm: both},
        {name: client, match: {client: far}, destination_realm: client},
        {name: text, match: {attributes: {Called-Station-Id: [ims, '*:guest']}}, destination_realm: text},
        {name: vendor, match: {attributes: {3GPP-IMSI: '00101*'}}, destination_realm: vendor},
        {name: address, match: {attributes: {Framed-IP-Address: 100.64.0.0/10}}, destination_realm: address},
        {name: named, match: {attributes: {NAS-Port-Type: Wireless-802.11}}, destination_realm: named},
        {name: tagged, match: {attributes: {Tunnel-Private-Group-Id: '7', Tunnel-Type: 13}}, destination_realm: tagged},
        {name: octets, match: {attributes: {Class: '0x00ff'}}, destination_realm: octets},
        {name: realm, match: {realm: example.com}, destination_realm: realm},
        {name: rest, destination_realm: rest}";
    let other_clients = &format!("{{name: far, address: 127.0.0.9, secret: {SECRET}}}");
    let mut rig = Rig::with(Setup { routes, other_clients, ..Setup::default() });
    let imsi = |digits: &str| [&[0, 0, 0x28, 0xaf, 9, 3, b'1', 1, 17], digits.as_bytes()].concat();
    let vlan = |id: &[u8]| Record::start("").and(81, id).and(64, &[1, 0, 0, 13]);
    for (index, (record, realm)) in [
        (Record::start("").and(attr::CALLED_STATION_ID, "IMS"), "text"),
        (start_of("a@example.com").and(attr::CALLED_STATION_ID, "00-11:Guest"), "text"),
        (Record::start("").and(attr::CALLED_STATION_ID, "ims2"), "rest"),
        (Record::start("").and(attr::VENDOR_SPECIFIC, &imsi("001010123456789")), "vendor"),
        (Record::start("").and(attr::VENDOR_SPECIFIC, &imsi("999990123456789")), "rest"),
        (Record::start("").and(attr::FRAMED_IP_ADDRESS, &[100, 127, 0, 1]), "address"),
        (Record::start("").and(attr::FRAMED_IP_ADDRESS, &[100, 128, 0, 1]), "rest"),
        (Record::start("").and(61, 19), "named"),
        (vlan(b"\x017"), "tagged"),
        (vlan(b"8"), "rest"),
        (Record::start("").and(attr::CLASS, "x").and(attr::CLASS, &[0, 255]), "octets"),
    ]
    .into_iter()
    .enumerate()
    {
        let record = record.with(attr::SESSION_ID, &index.to_string());
        assert_eq!(realm_of(&mut rig, &record), realm, "record {index}");
    }
    for (apn, realm) in [("ims", "both"), ("internet", "client")] {
        let acr =
            rig.forward_from("127.0.0.9", &Record::start(apn).and(attr::CALLED_STATION_ID, apn));
        assert_eq!(acr.text(avp::DESTINATION_REALM), Some(realm));
    }
}

#[test]
fn a_route_chooses_peers_realm_host_and_mapping() {
    let routes = "
        {name: own, match: {realm: own.net}, peers: [aaa1, aaa0], destination_host: cdf.own.net},
        {name: roaming, peers: aaa0, realm_from_user: true, mappings: 'builtin:default'}";
    let mapping = Some("application: 3\nrecord_type: {other: EVENT_RECORD}\navps: []\n");
    let setup =
        Setup { routes, mapping, diameter: "destination_realm: home.net", ..Setup::default() };
    let (gateway, servers, mut nas) = gateway_with::<2>(setup);
    for user in ["a@own.net", "b@Visitor.ORG", "c", "d@a..b"] {
        nas.account(&start_of(user));
    }
    gateway.assert_settles(4, 0);
    let seen = servers.each_ref().map(|server| {
        let describe = |acr: &Message| {
            let (realm, host) =
                (acr.text(avp::DESTINATION_REALM).unwrap(), acr.text(DESTINATION_HOST));
            format!("{realm} {host:?} {}", acr.record_type())
        };
        Vec::from_iter(server.records().iter().map(describe))
    });
    assert_eq!(seen[0], ["visitor.org None 2", "home.net None 2", "home.net None 2"]);
    assert_eq!(seen[1], ["home.net Some(\"cdf.own.net\") 1"]);
    assert_eq!(gateway.count("/destinations/0/routes/1/delivered"), 3);
}

#[test]
fn a_record_that_matches_no_route_is_kept_as_rejected() {
    let mut rig =
        Rig::with(Setup { routes: "{name: own, match: {realm: own.net}}", ..Setup::default() });
    rig.nas.account(&start_of("a@other.net"));
    assert_eq!(rig.forward(&start_of("b@own.net")).acct_session_id(), "b@own.net");
    assert_eq!(rig.gateway.await_rejected(1)[0]["reason"], "no route matches it");
    rig.gateway.assert_settles(1, 1);
}

#[test]
fn a_server_that_refuses_everything_shows_in_the_status() {
    let mut rig = Rig::new();
    rig.server.on_acr(|acr| Reaction::Send(acr.answer(5005, &[])));
    (0..20).for_each(|session| drop(rig.nas.account(&Record::start(&session.to_string()))));
    rig.gateway.assert_settles(0, 20);
    let status = rig.gateway.command(&["status"]);
    let line =
        "default: 0 delivered, 0 pending, 20 rejected; last rejection: the server answered 5005";
    assert!(status.contains(line), "{status}");
}

#[test]
fn check_names_what_is_wrong_with_a_route() {
    for (routes, complaint) in [
        (
            "{name: a, peers: [aaa1]}",
            "routes[0].peers[0]: no peer has this name; did you mean `aaa0`?",
        ),
        ("{name: a, match: {client: lap}}", "no client has this name; did you mean `lab`?"),
        (
            "{name: a, match: {attributes: {Called-Station-I: x}}}",
            "did you mean `Called-Station-Id`?",
        ),
        ("{name: a, match: {attributes: {NAS-Port-Type: Ethernt}}}", "did you mean `Ethernet`?"),
        ("{name: a, match: {attributes: {NAS-IP-Address: x}}}", "expected an IP address or prefix"),
        ("{name: a, match: {realm: '*.net'}}", "expected a realm such as example.net"),
        ("{name: a, match: {}}", "leave `match` out to take every record"),
        ("{name: a}, {name: b}", "routes[1]: no record can reach this route"),
        ("{name: a, mappings: none.yaml}", "routes[0].mappings: cannot read"),
    ] {
        let folder = TempDir::new().unwrap();
        Setup { routes, ..Setup::default() }.write(folder.path(), &[([127, 0, 0, 1], 1).into()]);
        let (code, process) = radiam(folder.path(), &["check"]);
        assert!(code == Some(1) && process.stderr().contains(complaint), "{complaint}");
    }
}
