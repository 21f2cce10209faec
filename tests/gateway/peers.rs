//! FreeRADIUS's radclient on one side, and another implementation of Diameter on the other.

use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::outside::{self, await_acrs, value};
use crate::harness::*;

const SESSION: &str = r#"Acct-Session-Id = "0000A1", User-Name = "alice@example.net", NAS-IP-Address = 192.0.2.1, NAS-Port = 7, Framed-IP-Address = 198.51.100.9, Class = 0x00ff00, Proxy-State = 0x0102"#;
const RECORDS: [&str; 3] = [
    "Acct-Status-Type = Start, Event-Timestamp = 1741011200, Framed-IPv6-Prefix = 2001:db8:1::/48, \
     Tunnel-Type:1 = L2TP, Tunnel-Medium-Type:1 = IPv4, Tunnel-Client-Endpoint:1 = \"192.0.2.1\", \
     Tunnel-Server-Endpoint:1 = \"192.0.2.2\", Cisco-AVPair = \"a=b\"",
    "Acct-Status-Type = Interim-Update, Event-Timestamp = 1741011500, Acct-Session-Time = 300, \
     Acct-Input-Octets = 1000, Acct-Output-Octets = 2000, Message-Authenticator = 0x00",
    "Acct-Status-Type = Stop, Event-Timestamp = 1741011800, Acct-Session-Time = 600, \
     Acct-Input-Octets = 3000000000, Acct-Input-Gigawords = 1, Acct-Output-Octets = 5, \
     Acct-Output-Gigawords = 2, Acct-Input-Packets = 70, Acct-Output-Packets = 80, \
     Acct-Terminate-Cause = Idle-Timeout",
];

/// radclient succeeds only if the response is authentic.
pub fn radclient(gateway: &Gateway, kind: &str, attributes: &str) {
    let mut process = Process::spawn(
        Command::new("radclient")
            .args(["-x", "-r", "1", "-t", &PATIENCE.as_secs().to_string()])
            .args([&gateway.address().to_string(), kind, SECRET]),
    );
    writeln!(process.child.stdin.as_ref().unwrap(), "{attributes}").unwrap();
    assert!(process.await_exit().success());
    assert!(process.stdout().contains("Received Accounting-Response"));
}

#[track_caller]
fn assert_values(avps: &Value, wanted: Value) {
    for (name, wanted) in wanted.as_object().unwrap() {
        assert_eq!(value(avps, name), wanted, "{name} in {avps}");
    }
}

fn a_session_arrives(interpreter: &str, script: &str) {
    let port = Server::down();
    let server = outside::start_peer(interpreter, script, &[&port.address.port().to_string()]);
    let setup = Setup { radius: "reply: delivered", ..Setup::default() };
    let mut gateway = Gateway::start(setup, &[port.address]);
    gateway.await_peer(0, "open");
    for record in RECORDS {
        radclient(&gateway, "acct", &format!("{record}, {SESSION}"));
    }
    radclient(&gateway, "acct", "Acct-Status-Type = Accounting-On, NAS-Identifier = \"bng\"");
    radclient(&gateway, "status", "Message-Authenticator = 0x00");
    gateway.assert_settles(4, 0);
    gateway.terminate();

    let acrs = await_acrs(&server, 4);
    for acr in &acrs {
        let header = json!([acr["errors"], acr["application"], acr["retransmitted"]]);
        assert_eq!(header, json!([[], 3, false]));
    }
    let all = Vec::from_iter(acrs.iter().map(|acr| &acr["avps"]));
    let [start, interim, stop, event] = all[..] else { panic!("{} ACRs", all.len()) };
    let session_id = value(start, "Session-Id").as_str().unwrap();
    assert!(session_id.starts_with("gw.example.net;"), "{session_id}");
    for (number, avps) in [start, interim, stop].into_iter().enumerate() {
        assert_eq!(avps[0]["name"], "Session-Id");
        assert_values(
            avps,
            json!({
                "Session-Id": session_id, "Accounting-Record-Number": number,
                "Accounting-Record-Type": 2 + number, "Acct-Application-Id": 3,
                "Origin-Host": "gw.example.net", "Origin-Realm": "example.net",
                "Destination-Realm": "example.net", "User-Name": "alice@example.net",
                "Acct-Session-Id": "303030304131", "NAS-Port": 7, "Class": "00ff00",
                "Framed-IP-Address": "c6336409", "Proxy-State": null,
            }),
        );
    }
    assert_values(
        start,
        json!({"Event-Timestamp": "2025-03-03T14:13:20Z", "Accounting-Input-Octets": null}),
    );
    assert!(value(start, "Framed-IPv6-Prefix").as_str().unwrap().starts_with("003020010db80001"));
    assert_values(
        value(start, "Tunneling"),
        json!({
            "Tunnel-Type": 3, "Tunnel-Medium-Type": 1,
            "Tunnel-Client-Endpoint": "192.0.2.1", "Tunnel-Server-Endpoint": "192.0.2.2",
        }),
    );
    let cisco = start.as_array().unwrap().iter().find(|avp| avp["vendor"] == 9).unwrap();
    assert_eq!(json!([cisco["code"], cisco["mandatory"]]), json!([1, false]));
    assert_values(
        interim,
        json!({
            "Event-Timestamp": "2025-03-03T14:18:20Z", "Acct-Session-Time": 300,
            "Accounting-Input-Octets": 1000, "Accounting-Output-Octets": 2000,
        }),
    );
    assert_values(
        stop,
        json!({
            "Event-Timestamp": "2025-03-03T14:23:20Z", "Acct-Session-Time": 600,
            "Accounting-Input-Octets": 7_294_967_296_u64, "Accounting-Input-Packets": 70,
            "Accounting-Output-Octets": 8_589_934_597_u64, "Accounting-Output-Packets": 80,
            "Termination-Cause": 14,
        }),
    );
    assert_values(event, json!({"Accounting-Record-Type": 1, "NAS-Identifier": "bng"}));
}

#[test]
#[ignore = "needs radclient and python-diameter: run scripts/test"]
pub fn radclient_to_python_diameter() {
    a_session_arrives(&outside::python(), "acct_server.py");
}

#[test]
#[ignore = "needs radclient and Erlang/OTP diameter: run scripts/test"]
pub fn radclient_to_erlang_diameter() {
    a_session_arrives("escript", "acct_server.escript");
}
