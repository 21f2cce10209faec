//! The application of an ACR, and whose name it bears.

use super::*;
use crate::harness::server::capabilities;

const SUPPORTED_VENDOR_ID: u32 = 265;
const ROUTE_RECORD: u32 = 282;
const PROXY_INFO: u32 = 284;

fn offering(avps: Vec<Avp>) -> Server {
    let server = Server::up();
    server.on_request(move |request| match request.command {
        command::CAPABILITIES_EXCHANGE => Reaction::Send(capabilities(request, 2001, &avps)),
        _ => Reaction::Serve,
    });
    server
}

fn mapping(application: &str) -> String {
    format!("application: {application}\nrecord_type: {{other: EVENT_RECORD}}\navps: []\n")
}

#[test]
fn a_vendors_application_is_advertised_and_named_in_its_group() {
    let members = [Avp::new(avp::VENDOR_ID, 10415), Avp::new(avp::ACCT_APPLICATION_ID, 16_777_999)];
    let group = Avp::group(avp::VENDOR_SPECIFIC_APPLICATION_ID, &members);
    let setup = Setup { mapping: Some(&mapping("10415/16777999")), ..Setup::default() };
    let mut rig = Rig::around(offering(vec![group.clone()]), setup);
    let acr = rig.forward(&Record::start("a"));
    let cer = &rig.server.requests(command::CAPABILITIES_EXCHANGE)[0];
    assert_eq!((acr.application, cer.u32(SUPPORTED_VENDOR_ID)), (16_777_999, Some(10415)));
    for message in [&acr, cer] {
        assert!(message.avps.contains(&group) && message.data(avp::ACCT_APPLICATION_ID).is_none());
    }
}

#[test]
fn a_record_goes_only_to_a_peer_that_offers_its_routes_application() {
    let (base, nasreq) = (Server::up(), offering(vec![Avp::new(avp::AUTH_APPLICATION_ID, 1)]));
    let routes =
        "{name: nasreq, match: {realm: one.net}}, {name: base, mappings: 'builtin:default'}";
    let setup = Setup { routes, mapping: Some(&mapping("1")), ..Setup::default() };
    let gateway = Gateway::start(setup, &[base.address, nasreq.address]);
    let mut nas = Nas::new(gateway.address());
    for user in ["a@one.net", "b@three.net"] {
        nas.account(&start_of(user));
    }
    for (server, application) in [(&nasreq, 1), (&base, 3)] {
        let acr = server.await_record(0);
        assert_eq!(
            (acr.application, acr.u32(avp::ACCT_APPLICATION_ID)),
            (application, Some(application))
        );
    }
    gateway.assert_settles(2, 0);
    nasreq.stop();
    gateway.await_status("/destinations/0/routes/0/trouble", "no open peer offers application 1");
}

#[test]
fn the_nas_can_be_the_origin_with_the_gateway_on_the_path() {
    let mut rig = Rig::with(Setup { diameter: "nas_as_origin: true", ..Setup::default() });
    let direct = |session| Record::start(session).with(attr::NAS_IP_ADDRESS, &[127, 0, 0, 1]);
    let source = "127-0-0-1.example.net";
    for (record, realm, path) in [
        (
            direct("a").and(attr::NAS_IDENTIFIER, "bng1.west.example.com"),
            "west.example.com",
            &["bng1.west.example.com"][..],
        ),
        (direct("b").and(attr::NAS_IDENTIFIER, "bng1"), "example.net", &["bng1.example.net"]),
        (direct("c").and(attr::NAS_IDENTIFIER, "Main Street"), "example.net", &[source]),
        (Record::start("d"), "example.net", &["192-0-2-1.example.net", source]),
    ] {
        let acr = rig.forward(&record);
        assert_eq!(
            (acr.text(avp::ORIGIN_HOST), acr.text(avp::ORIGIN_REALM)),
            (Some(path[0]), Some(realm))
        );
        assert_eq!(acr.all(ROUTE_RECORD), Vec::from_iter(path.iter().map(|name| name.as_bytes())));
        assert_eq!(
            Avp::read_all(acr.data(PROXY_INFO).unwrap())[0],
            Avp::new(280, "gw.example.net")
        );
    }
    let cer = &rig.server.requests(command::CAPABILITIES_EXCHANGE)[0];
    assert_eq!(cer.text(avp::ORIGIN_HOST), Some("gw.example.net"));
}
