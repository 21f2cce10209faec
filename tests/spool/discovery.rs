//! A peer that DNS stops naming, on virtual time.

use std::time::Duration;

use radiam::config::endpoint::{Access, Endpoint, Found, Transport};
use tempfile::tempdir;

use crate::rig::Rig;

fn discover(rig: &mut Rig, host: &str) {
    let access = Access { transport: Transport::Tcp, locals: Vec::new(), dns_servers: Vec::new() };
    let endpoint = Endpoint { host: host.into(), port: 3868, other_hosts: Vec::new(), access };
    rig.engine.handle_discovery(
        radiam::gateway::engine::PeerId::main(0),
        Ok(vec![Found { endpoint: endpoint.into(), rank: 0, weight: 1 }]),
    );
    rig.run_for(Duration::from_secs(3));
}

#[test]
fn its_requests_in_flight_are_waited_for_and_not_sent_to_its_successor() {
    let dir = tempdir().unwrap();
    let mut rig =
        Rig::open_with_text(dir.path(), "  peers: [{name: dns, discover: example.net}]", |_| {})
            .unwrap();
    rig.server = Some(|_| 2001);
    discover(&mut rig, "old.example.net");
    rig.withholds_acas = true;
    rig.send(0..10);
    discover(&mut rig, "new.example.net");
    assert_eq!(rig.accepted_by, [10, 0, 0]);
    rig.withholds_acas = false;
    rig.send(10..15);
    assert_eq!(rig.accepted_by, [10, 5, 0]);
}
