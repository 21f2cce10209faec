//! Packets of real devices, sent exactly as they were captured.

use crate::harness::outside::{capture, wifi_packets};
use crate::harness::*;

fn rig(secret: &'static str) -> Rig {
    let mut rig = Rig::with(Setup { secret, ..Setup::default() });
    rig.nas.secret = secret;
    rig
}

#[test]
#[ignore = "needs the captures in RADIAM_CAPTURES"]
fn a_wifi_session_of_five_gigabytes() {
    let Some((requests, responses)) = wifi_packets(4).zip(wifi_packets(5)) else { return };
    let rig = rig("secret");
    let ours = Vec::from_iter(requests.iter().map(|request| rig.nas.exchange(request)));
    assert_eq!(ours, responses);
    rig.gateway.assert_settles(179, 0);

    let acrs = rig.server.requests(command::ACCOUNTING);
    assert_one_session(&acrs);
    let types = [&[record_type::START][..], &[record_type::INTERIM; 177], &[record_type::STOP]];
    assert_eq!(Vec::from_iter(acrs.iter().map(Message::record_type)), types.concat());
    assert_eq!(acrs[178].octets(), [Some(147_699_750), Some(5_682_218_308)]);
    assert_eq!(acrs[178].u32(avp::ACCT_SESSION_TIME), Some(1773));
    assert_eq!(acrs[178].u32(avp::TERMINATION_CAUSE), Some(11));
}

#[test]
#[ignore = "needs the captures in RADIAM_CAPTURES"]
fn a_mikrotik_hotspot_with_an_unset_clock() {
    let names = ["accounting-on", "interim-update", "start", "stop"];
    let requests = names.iter().map(|name| capture(&format!("mikrotik-{name}.packet")));
    let Some(requests) = requests.collect::<Option<Vec<_>>>() else { return };
    let (mut rig, began) = (rig("c33kr1t"), now());
    let [on, interim, start, stop] = std::array::from_fn(|index| {
        rig.nas.exchange(&requests[index]);
        rig.next_acr()
    });
    rig.assert_nothing_more();

    assert_eq!(on.record_type(), record_type::EVENT);
    assert_eq!(on.text(avp::CLASS), Some("radiam:Accounting-On"));
    assert_eq!(interim.record_type(), record_type::INTERIM);
    assert_eq!([&interim, &start].map(Message::acct_session_id), ["80000007", "80000009"]);
    assert_separate_sessions([&on, &interim, &start]);
    assert_one_session([&start, &stop]);
    assert_eq!(stop.octets(), [Some(12_530), Some(20_599)]);
    assert_eq!(stop.u32(avp::ACCT_SESSION_TIME), Some(147));
    assert!((began - 2..=now()).contains(&stop.event_time()));
    let vendors = stop.avps.iter().filter(|avp| avp.vendor != 0);
    assert_eq!(
        Vec::from_iter(vendors.map(|avp| (avp.vendor, avp.code, avp.is_mandatory, &avp.data[..]))),
        [
            (14988, 10, false, &[10, 5, 50, 252][..]),
            (14122, 1, false, b"53"),
            (14122, 2, false, b"TestLocation")
        ]
    );
}

#[test]
#[ignore = "needs the captures in RADIAM_CAPTURES"]
fn a_cisco_controller_gets_the_captured_response() {
    let Some(request) = capture("cisco-wlc-start.packet") else { return };
    let (mut rig, began) = (rig("nearbuy"), now());
    assert_eq!(Some(rig.nas.exchange(&request)), capture("cisco-wlc-response.packet"));

    let acr = rig.next_acr();
    assert_eq!(acr.record_type(), record_type::START);
    assert!((began..=now()).contains(&acr.event_time()));
    let tunnel = Avp::read_all(acr.data(avp::TUNNELING).unwrap());
    let (vlan, ieee_802) = (Avp::new(64, 13), Avp::new(65, 6));
    let endpoints = [66, 67].map(|code| Avp::new(code, "unknown"));
    assert_eq!(tunnel, [&[vlan, ieee_802][..], &endpoints, &[Avp::new(81, "5")]].concat());
    rig.assert_nothing_more();
}
