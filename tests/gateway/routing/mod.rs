//! Routes, redirects and overload reports.

mod applications;
mod failover;
mod isolation;
mod matching;
mod overload;
mod redirects;

use crate::harness::*;

const DESTINATION_HOST: u32 = 293;

/// A gateway whose peers `aaa0`, `aaa1` … are all open.
fn gateway_with<const N: usize>(setup: Setup) -> (Gateway, [Server; N], Nas) {
    let servers = [(); N].map(|()| Server::up());
    let gateway = Gateway::start(setup, &servers.each_ref().map(|server| server.address));
    (0..N).for_each(|index| gateway.await_peer(index, "open"));
    let nas = Nas::new(gateway.address());
    (gateway, servers, nas)
}

/// A Start whose Acct-Session-Id is the user's name.
fn start_of(user: &str) -> Record {
    Record::start(user).with(attr::USER_NAME, user)
}

fn sessions_at(server: &Server) -> Vec<String> {
    server.records().iter().map(|acr| acr.acct_session_id().to_owned()).collect()
}
