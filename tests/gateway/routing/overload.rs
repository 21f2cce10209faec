//! Overload reports (RFC 7683), as they pass over the wire. Their timing is in the spool's tests.

use super::*;

const OC_SUPPORTED_FEATURES: u32 = 621;
const HOST_REPORT: u32 = 0;
const REALM_REPORT: u32 = 1;

fn report(sequence: u64, kind: u32, percent: u32, secs: u32) -> Avp {
    let members = [
        Avp::new(624, &sequence.to_be_bytes()),
        Avp::new(626, kind),
        Avp::new(627, percent),
        Avp::new(625, secs),
    ];
    Avp::group(623, &members)
}

#[test]
fn every_request_offers_the_loss_algorithm_unless_that_is_turned_off() {
    let acr = Rig::new().forward(&Record::start("a"));
    let features = acr.avps.iter().find(|avp| avp.code == OC_SUPPORTED_FEATURES).unwrap();
    let vector = Avp { is_mandatory: false, ..Avp::new(622, &1_u64.to_be_bytes()) };
    assert_eq!((features.is_mandatory, Avp::read_all(&features.data)), (false, vec![vector]));

    let mut rig = Rig::with(Setup { diameter: "overload_control: false", ..Setup::default() });
    rig.server.on_acr(|acr| Reaction::Send(acr.answer(2001, &[report(1, HOST_REPORT, 100, 3600)])));
    for session in ["a", "b"] {
        assert_eq!(rig.forward(&Record::start(session)).data(OC_SUPPORTED_FEATURES), None);
    }
}

#[test]
fn a_report_holds_back_the_records_of_its_realm_until_it_ends() {
    let routes = "{name: direct, match: {realm: direct.net}, destination_realm: example.org, destination_host: cdf.example.org},
                  {name: rest, realm_from_user: true}";
    let mut rig = Rig::with(Setup { routes, client: "reply: stored", ..Setup::default() });
    rig.server.on_acr(|acr| {
        let olr = match acr.acct_session_id() {
            "begin@example.org" => report(5, REALM_REPORT, 100, 3600),
            "stale@direct.net" => report(4, REALM_REPORT, 0, 0),
            "end@direct.net" => report(6, REALM_REPORT, 0, 0),
            _ => return Reaction::Serve,
        };
        Reaction::Send(acr.answer(2001, &[olr]))
    });
    rig.forward(&start_of("begin@example.org"));
    rig.gateway.await_log("overload is reported: 100%");
    rig.nas.account(&start_of("held@example.org"));
    // Neither another realm nor a request for one host of this realm is subject to it.
    for user in ["other@example.com", "stale@direct.net", "again@example.com"] {
        assert_eq!(rig.forward(&start_of(user)).acct_session_id(), user);
    }
    rig.gateway.await_status("/ledger/delivered", 4);
    assert!(rig.gateway.command(&["status"]).contains("realm example.org asks for 100% less"));
    rig.forward(&start_of("end@direct.net"));
    assert_eq!(rig.next_acr().acct_session_id(), "held@example.org");
    rig.assert_nothing_more();
}
