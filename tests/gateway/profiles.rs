//! The built-in profiles, with radclient before the gateway and tshark behind it.

use std::collections::BTreeSet;

use crate::harness::server::capabilities;
use crate::harness::*;
use crate::peers::radclient;
use crate::tshark::Trace;

/// What tshark reads in the ACRs that these records become: the fields of each, joined by `;`.
fn dissected<const N: usize>(profile: &str, records: &[String], fields: [&str; N]) -> Vec<String> {
    let server = Server::up();
    server.on_request(|request| match request.command {
        command::CAPABILITIES_EXCHANGE => {
            let offers = [1, 3].map(|id| Avp::new(avp::ACCT_APPLICATION_ID, id));
            Reaction::Send(capabilities(request, 2001, &offers))
        }
        _ => Reaction::Serve,
    });
    let mapping = format!("extends: builtin:{profile}");
    let rig = Rig::around(server, Setup { mapping: Some(&mapping), ..Setup::default() });
    for (index, record) in records.iter().enumerate() {
        radclient(&rig.gateway, "acct", record);
        rig.server.await_record(index);
    }
    rig.gateway.assert_settles(records.len(), 0);
    rig.server.assert_identities_are_sound();
    let mut trace = Trace::default();
    trace.diameter(&rig.server);
    assert_eq!(trace.judge(SECRET).1, BTreeSet::new());
    let fields = fields.map(|field| match field.contains('.') {
        true => field.into(),
        false => format!("diameter.{field}"),
    });
    let rows = trace.dissect(SECRET, fields.each_ref().map(String::as_str));
    let messages = rig.server.messages();
    let acrs = rows.iter().zip(&messages).filter(|(_, sent)| sent.is_request(command::ACCOUNTING));
    acrs.map(|(row, _)| row.join(";").replace(".000000000 UTC", "").replace("Mar  4, 2025 ", ""))
        .collect()
}

const PDP_CONTEXT: &str = r#"Acct-Session-Id = "C000020712345678", User-Name = "alice",
NAS-IP-Address = 192.0.2.7, NAS-Identifier = "pgw1", Called-Station-Id = "internet",
Calling-Station-Id = "15550100", Framed-IP-Address = 198.51.100.9, Framed-IPv6-Prefix = 2001:db8:1::/64,
3GPP-IMSI = "001010123456789", 3GPP-Charging-ID = 305419896, 3GPP-PDP-Type = 3,
3GPP-Charging-Gateway-Address = 192.0.2.9, 3GPP-GPRS-Negotiated-QoS-profile = "08-4409000186a0000186a0",
3GPP-SGSN-IPv6-Address = 2001:db8::8, 3GPP-GGSN-Address = 192.0.2.7, 3GPP-IMSI-MCC-MNC = "00101",
3GPP-GGSN-MCC-MNC = "00101", 3GPP-NSAPI = "5", 3GPP-Selection-Mode = "0",
3GPP-Charging-Characteristics = "0800", 3GPP-SGSN-MCC-MNC = "00101", 3GPP-IMEISV = "3520990017614823",
3GPP-RAT-Type = 6, 3GPP-User-Location-Info = 0x8200f110000100f11000000101, 3GPP-MS-Time-Zone = 0x4000"#;

fn packet_session() -> [String; 3] {
    [
        "Acct-Status-Type = Start, Event-Timestamp = 1741079101",
        "Acct-Status-Type = Interim-Update, Event-Timestamp = 1741079161, Acct-Session-Time = 60, \
         Acct-Input-Octets = 1000, Acct-Output-Octets = 2000",
        "Acct-Status-Type = Stop, Event-Timestamp = 1741079191, Acct-Session-Time = 90, \
         Acct-Input-Octets = 1500, Acct-Output-Octets = 2000, Acct-Output-Gigawords = 1, \
         Acct-Terminate-Cause = User-Request, 3GPP-Session-Stop-Indicator = 255",
    ]
    .map(|own| format!("{own}, {}", PDP_CONTEXT.replace('\n', " ")))
}

#[test]
#[ignore = "needs radclient and tshark: run scripts/test"]
fn the_profiles_that_keep_totals() {
    let fields = [
        "applicationId",
        "Acct-Application-Id",
        "Accounting-Record-Type",
        "Accounting-Output-Octets",
        "Termination-Cause",
        "3GPP-IMSI",
        "3GPP-PDP-Type",
        "3GPP-GGSN-Address.IPv4",
        "3GPP-Charging-Id",
    ];
    let fields = fields.map(|field| format!("diameter.{field}"));
    for (profile, id) in [("default", 3), ("nasreq", 1), ("3gpp-gi", 3)] {
        let expected = ["2;;", "3;2000;", "4;4294969296;11"]
            .map(|own| format!("{id};{id};{own};001010123456789;3;192.0.2.7;12345678"));
        assert_eq!(
            dissected(profile, &packet_session(), fields.each_ref().map(String::as_str)),
            expected
        );
    }
}

#[test]
#[ignore = "needs radclient and tshark: run scripts/test"]
fn rf_for_packet_data() {
    let fields = [
        "Service-Context-Id",
        "Subscription-Id-Type",
        "Subscription-Id-Data",
        "diameter.PDP-Address.IPv4",
        "diameter.PDP-Address.IPv6",
        "diameter.SGSN-Address.IPv6",
        "diameter.GGSN-Address.IPv4",
        "diameter.CG-Address.IPv4",
        "Node-Functionality",
        "Start-Time",
        "Stop-Time",
        "Accounting-Input-Octets",
        "Accounting-Output-Octets",
        "Time-Usage",
        "Local-Sequence-Number",
        "Rating-Group",
        "Change-Condition",
        "Change-Time",
    ];
    let same = "32251@3gpp.org;0|1;15550100|001010123456789;198.51.100.9;2001:db8:1::;2001:db8::8;\
                192.0.2.7;192.0.2.9;9";
    let expected = [
        "09:05:01;;;;;;;;",
        ";;1000;2000;60;1;1;4;09:06:01",
        ";09:06:31;500;4294967296;30;2;1;0;09:06:31",
    ];
    assert_eq!(
        dissected("3gpp-rf-ps", &packet_session(), fields),
        expected.map(|own| format!("{same};{own}"))
    );
}

#[test]
#[ignore = "needs radclient and tshark: run scripts/test"]
fn rf_for_sip_calls() {
    // FreeRADIUS has other attributes under the proxies' numbers.
    let proxy = |call, status, secs: u32, first: u8, method: u32, response: u32, user| {
        format!(
            "Acct-Session-Id = \"{call}\", Acct-Status-Type = {status}, Service-Type = 15, \
             NAS-IP-Address = 192.0.2.5, Event-Timestamp = {}, Attr-{first} = {method:#010x}, \
             Attr-{} = {response:#010x}, User-Name = \"{user}\", \
             Calling-Station-Id = \"<sip:a@x.org>;tag=1\", Called-Station-Id = \"sip:b@y.org\"",
            1_741_079_100 + secs,
            first + 1
        )
    };
    let cisco = |call, rest| {
        format!(
            "Acct-Session-Id = \"{call}\", NAS-IP-Address = 192.0.2.6, Calling-Station-Id = \"100\", \
             Called-Station-Id = \"+200\", Cisco-AVPair = \"call-id={call}@gw\", \
             h323-conf-id = \"h323-conf-id=1 2 3 4\", h323-call-origin = \"h323-call-origin=answer\", \
             h323-setup-time = \"h323-setup-time=*01:05:01.250 PST Tue Mar 4 2025\", {rest}"
        )
    };
    let ended = |secs, cause| {
        format!(
            "Acct-Status-Type = Stop, Acct-Session-Time = {secs}, \
             h323-disconnect-time = \"h323-disconnect-time=09:06:05.000 UTC Tue Mar 4 2025\", \
             h323-disconnect-cause = \"h323-disconnect-cause={cause}\""
        )
    };
    let records = [
        proxy("k1", 1, 1, 101, 1, 200, "a"),
        // The callee hangs up, so the BYE is from another user.
        proxy("k1", 2, 61, 101, 8, 200, "b"),
        proxy("k2", 15, 2, 101, 1, 407, "a"),
        proxy("k2", 15, 3, 101, 1, 486, "a"),
        proxy("o1", 1, 4, 204, 1, 200, "a"),
        proxy("o1", 2, 9, 204, 8, 200, "a"),
        proxy("o2", 15, 5, 204, 128, 200, "a"),
        cisco("c1", "Acct-Status-Type = Start".into()),
        cisco("c1", ended(60, "10")),
        cisco("c2", ended(0, "11")),
    ];
    let fields = [
        "Accounting-Record-Type",
        "Accounting-Record-Number",
        "User-Session-ID",
        "3GPP-SIP-Method",
        "Cause-Code",
        "SIP-Request-Timestamp",
        "SIP-Response-Timestamp",
        "SIP-Request-Timestamp-Fraction",
        "Node-Functionality",
        "Calling-Party-Address",
        "Called-Party-Address",
    ];
    let expected = [
        "2;0;k1;INVITE;;09:05:01;09:05:01;;0;sip:a@x.org;sip:b@y.org",
        "4;1;k1;BYE;0;09:06:01;09:06:01;;0;sip:a@x.org;sip:b@y.org",
        "1;0;k2;INVITE;407;09:05:02;09:05:02;;0;sip:a@x.org;sip:b@y.org",
        "1;0;k2;INVITE;486;09:05:03;09:05:03;;0;sip:a@x.org;sip:b@y.org",
        "2;0;o1;INVITE;;09:05:04;09:05:04;;0;sip:a@x.org;sip:b@y.org",
        "4;1;o1;BYE;0;09:05:09;09:05:09;;0;sip:a@x.org;sip:b@y.org",
        "1;0;o2;REGISTER;-1;09:05:05;09:05:05;;0;sip:a@x.org;sip:b@y.org",
        "2;0;c1@gw;INVITE;;09:05:01;;250;4;tel:100;tel:+200",
        "4;1;c1@gw;BYE;0;09:06:05;09:06:05;0;4;tel:100;tel:+200",
        "4;0;c2@gw;INVITE;486;09:05:01;09:06:05;250;4;tel:100;tel:+200",
    ];
    assert_eq!(dissected("sip-rf-ims", &records, fields), expected);
}

#[test]
fn each_listed_profile_prints_as_a_file_that_passes_the_check() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str]| gateway::radiam(folder.path(), arguments);
    let list = run(&["profile"]).1.stdout();
    let names = Vec::from_iter(list.lines().filter_map(|line| line.split(' ').next()));
    assert_eq!(names, ["default", "nasreq", "3gpp-gi", "3gpp-rf-ps", "sip-rf-ims"]);
    for name in names {
        std::fs::write(folder.path().join("copy.yaml"), run(&["profile", name]).1.stdout())
            .unwrap();
        let (code, check) = run(&["check", "--mappings", "copy.yaml"]);
        assert!(code == Some(0) && !check.stdout().contains(" 0 examples"), "{}", check.stderr());
    }
    let (code, unknown) = run(&["profile", "3gpp-rf"]);
    assert!(code == Some(1) && unknown.stderr().contains("3gpp-rf-ps"));
}
