//! Wireshark's dissectors judge every kind of message that the gateway sends.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use tempfile::NamedTempFile;

use crate::harness::nas::ZEROS;
use crate::harness::outside::{capture, wifi_packets};
use crate::harness::*;

/// Frames made up around the bytes that were exchanged, on the ports that tshark expects.
#[derive(Default)]
pub struct Trace {
    frames: Vec<Vec<u8>>,
    sequence: u32,
}

impl Trace {
    fn radius(&mut self, packet: &[u8], is_response: bool) {
        let mut ends = [([192, 0, 2, 1], 40_000), ([192, 0, 2, 2], 1813)];
        ends.rotate_left(is_response.into());
        let [from, to] = ends;
        let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(from.0, to.0, 64);
        let mut frame = Vec::new();
        builder.udp(from.1, to.1).write(&mut frame, packet).unwrap();
        self.frames.push(frame);
    }

    fn exchange(&mut self, nas: &Nas, request: &[u8]) {
        self.radius(request, false);
        self.radius(&nas.exchange(request), true);
    }

    pub fn diameter(&mut self, server: &Server) {
        for bytes in server.messages().iter().map(Message::write) {
            let builder =
                PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, 2], [192, 0, 2, 3], 64);
            let mut frame = Vec::new();
            builder
                .tcp(40_000, 3868, self.sequence, 65_535)
                .ack(1)
                .write(&mut frame, &bytes)
                .unwrap();
            self.frames.push(frame);
            self.sequence += bytes.len() as u32;
        }
    }

    /// The fields of each frame that the gateway sent.
    pub fn dissect<const N: usize>(&self, secret: &str, fields: [&str; N]) -> Vec<[String; N]> {
        let file = NamedTempFile::new().unwrap();
        let mut writer = PcapWriter::new(file.as_file()).unwrap();
        for frame in &self.frames {
            let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame[..]).unwrap();
            writer.write_packet(&packet).unwrap();
        }
        let mut tshark = Process::spawn(
            Command::new("tshark")
                .args(["-n", "-Y", "ip.src == 192.0.2.2", "-T", "fields", "-E", "aggregator=|"])
                .args(["-o", "radius.validate_authenticator:TRUE", "-o"])
                .arg(format!("radius.shared_secret:{secret}"))
                .args(fields.iter().flat_map(|field| ["-e", field]))
                .arg("-r")
                .arg(file.path()),
        );
        assert!(tshark.await_exit().success());
        let row = |line: &str| Vec::from_iter(line.split('\t').map(String::from)).try_into();
        tshark.stdout().lines().map(|line| row(line).unwrap()).collect()
    }

    /// Returns the kinds of message, and all that tshark has to say against them.
    pub fn judge(&self, secret: &str) -> (BTreeSet<String>, BTreeSet<String>) {
        let fields = [
            "_ws.malformed",
            "_ws.expert.message",
            "radius.code",
            "radius.authenticator.valid",
            "diameter.cmd.code",
            "diameter.flags",
            "diameter.Accounting-Record-Type",
            "diameter.Result-Code",
        ];
        let (mut kinds, mut complaints) = (BTreeSet::new(), BTreeSet::new());
        for [malformed, expert, radius, is_valid, diameter @ ..] in self.dissect(secret, fields) {
            assert_eq!(malformed, "");
            complaints.extend(expert.split_terminator('|').map(String::from));
            if radius.is_empty() {
                kinds.insert(diameter.join(" ").split_whitespace().collect::<Vec<_>>().join(" "));
            } else {
                // It checks the responses to Accounting-Requests, and not those to Status-Server.
                assert!(
                    ["1", "True", ""].contains(&&*is_valid),
                    "a Response Authenticator is wrong"
                );
                let verdict = if is_valid.is_empty() { "unchecked" } else { "authentic" };
                kinds.insert(format!("RADIUS {radius} {verdict}"));
            }
        }
        (kinds, complaints)
    }
}

fn rich(record: Record) -> Record {
    let prefix = [0, 48, 0x20, 0x01, 0x0d, 0xb8, 0, 1];
    record
        .at(now())
        .delayed(1)
        .and(attr::NAS_IDENTIFIER, "bng")
        .and(attr::NAS_IPV6_ADDRESS, &(0x2001_0db8_u128 << 96 | 1).to_be_bytes())
        .and(attr::NAS_PORT, 7)
        .and(attr::FRAMED_IP_ADDRESS, &[198, 51, 100, 9])
        .and(attr::CALLED_STATION_ID, b"caf\xe9\0")
        .and(attr::CLASS, &[0, 255])
        .and(attr::VENDOR_SPECIFIC, b"\0\0\x28\xaf\x01\x11001010123456789") // 3GPP-IMSI
        .and(97, &prefix) // Framed-IPv6-Prefix
        .and(123, &prefix) // Delegated-IPv6-Prefix
        .and(64, &[1, 0, 0, 3]) // Tunnel-Type
        .and(65, &[1, 0, 0, 1]) // Tunnel-Medium-Type
        .and(66, b"\x01192.0.2.1") // Tunnel-Client-Endpoint
        .and(11, "") // Filter-Id
        .and(12, &[5, 220]) // Framed-MTU, too short
}

#[test]
#[ignore = "needs tshark: run scripts/test"]
fn every_kind_of_message_decodes_without_a_warning() {
    let signing = format!(
        "{{name: signing, address: 127.0.0.2, secret: {SECRET}, response_message_authenticator: zeros}}"
    );
    let setup = Setup { other_clients: &signing, ..Setup::default() };
    let (mut rig, mut trace) = (Rig::with(setup), Trace::default());
    let stop = Record::stop("a", 120).octets(3, 4).and(attr::INPUT_GIGAWORDS, 1);
    for record in [
        rich(Record::start("a")),
        rich(Record::interim("a", 60).octets(1, 2).and(attr::INPUT_PACKETS, 1)),
        rich(stop.and(attr::TERMINATE_CAUSE, 1)),
        Record::status(7).and(attr::PROXY_STATE, "one").and(attr::PROXY_STATE, "two"),
    ] {
        let request = rig.nas.sign(&record);
        trace.exchange(&rig.nas, &request);
    }
    let request = rig.nas.status_server();
    trace.exchange(&rig.nas, &request);
    let request = rig.nas.sign(&Record::start("b").and(attr::MESSAGE_AUTHENTICATOR, &ZEROS));
    trace.exchange(&Nas::at("127.0.0.2", rig.gateway.address()), &request);
    rig.gateway.assert_settles(5, 0);

    let session = [Avp::new(avp::SESSION_ID, "aaa.example.org;1;1")];
    rig.server.ask(&Message::request(command::DEVICE_WATCHDOG, 0, &[]));
    rig.server.ask(&Message::request(command::RE_AUTH, 3, &session));
    rig.server.ask(&Message::request(command::RE_AUTH, 4, &session));
    // The DPR leaves this record unanswered, so the next connection has DWRs and a resend.
    rig.server.on_acr(|_| Reaction::Ignore);
    rig.nas.account(&Record::start("c"));
    rig.server.await_record(5);
    rig.server.heal();
    let rebooting = [Avp::new(avp::DISCONNECT_CAUSE, 0)];
    rig.server.ask(&Message::request(command::DISCONNECT_PEER, 0, &rebooting));
    rig.gateway.assert_settles(6, 0);
    rig.gateway.terminate();
    rig.server.await_requests(command::DISCONNECT_PEER, 1);
    trace.diameter(&rig.server);

    let (kinds, complaints) = trace.judge(SECRET);
    assert_eq!(complaints, BTreeSet::new());
    let wanted = [
        "257 0x80",
        "258 0x20 3001",
        "258 0x20 3007",
        "271 0xc0 1",
        "271 0xc0 2",
        "271 0xc0 3",
        "271 0xc0 4",
        "271 0xd0 2",
        "280 0x00 2001",
        "280 0x80",
        "282 0x00 2001",
        "282 0x80",
        "RADIUS 5 authentic",
        "RADIUS 5 unchecked",
    ];
    assert_eq!(Vec::from_iter(kinds), wanted);
}

/// What tshark says against the messages that these requests cause.
fn complaints_about(requests: &[Vec<u8>], secret: &'static str) -> Vec<String> {
    let (mut rig, mut trace) = (Rig::with(Setup { secret, ..Setup::default() }), Trace::default());
    rig.nas.secret = secret;
    requests.iter().for_each(|request| trace.exchange(&rig.nas, request));
    rig.gateway.assert_settles(requests.len(), 0);
    trace.diameter(&rig.server);
    let (kinds, complaints) = trace.judge(secret);
    assert!(kinds.contains("271 0xc0 2") && kinds.contains("RADIUS 5 authentic"), "{kinds:?}");
    complaints.into_iter().collect()
}

#[test]
#[ignore = "needs tshark, and the captures in RADIAM_CAPTURES"]
fn the_captures_decode_but_for_avps_that_tshark_does_not_know() {
    let Some(wifi) = wifi_packets(4) else { return };
    let packet = |name| capture(&format!("{name}.packet")).unwrap();
    let mikrotik =
        ["mikrotik-accounting-on", "mikrotik-interim-update", "mikrotik-start", "mikrotik-stop"];
    // The WLAN cipher suites of RFC 7268; MikroTik's, WISPr's and Airespace's own attributes.
    let cases: [(_, _, &[&str]); 3] = [
        (wifi, "secret", &["AVP 186 ", "AVP 187 ", "AVP 188 "]),
        (
            mikrotik.map(packet).into(),
            "c33kr1t",
            &["AVP 10 (vendor=Mikro", "AVP 1 (vendor=Wireless", "AVP 2 (vendor=Wireless", "Vendor"],
        ),
        (vec![packet("cisco-wlc-start")], "nearbuy", &["AVP 1 (vendor=", "Vendor"]),
    ];
    for (requests, secret, unknown) in cases {
        let mut complaints = complaints_about(&requests, secret);
        complaints.retain(|text| {
            !unknown.iter().any(|what| text.starts_with(&format!("Unknown {what}")))
        });
        assert_eq!(complaints, [""; 0]);
    }
}
