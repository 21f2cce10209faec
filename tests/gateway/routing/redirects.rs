//! DIAMETER_REDIRECT_INDICATION (RFC 6733 §6.1.8, §6.12-6.14).

use super::*;

const REDIRECT_HOST: u32 = 292;
const REDIRECT_HOST_USAGE: u32 = 261;
const REDIRECT_MAX_CACHE_TIME: u32 = 262;

fn uri(server: &Server) -> String {
    format!("aaa://{};transport=tcp", server.address)
}

fn redirect(agent: &Server, uris: &[String], usage: u32, cache_secs: u32) {
    let mut avps = Vec::from_iter(uris.iter().map(|uri| Avp::new(REDIRECT_HOST, uri)));
    avps.extend([
        Avp::new(REDIRECT_HOST_USAGE, usage),
        Avp::new(REDIRECT_MAX_CACHE_TIME, cache_secs),
    ]);
    agent.on_acr(move |acr| Reaction::Send(acr.answer(3006, &avps)));
}

fn delivered() -> Setup<'static> {
    Setup { client: "reply: delivered", ..Setup::default() }
}

#[test]
fn each_usage_is_cached_for_its_own_scope() {
    // Two records of one session, another session of that user, another user, another realm.
    let records = [
        Record::start("1").with(attr::USER_NAME, "a@one.net"),
        Record::stop("1", 9).with(attr::USER_NAME, "a@one.net"),
        start_of("a@one.net"),
        start_of("b@one.net"),
        start_of("c@two.net"),
    ];
    for (usage, cache_secs, asked) in [
        (0, 600, 5),
        (1, 600, 4),
        (6, 600, 3),
        (2, 600, 2),
        (3, 600, 2),
        (4, 600, 1),
        (5, 600, 1),
        (4, 0, 5),
    ] {
        let routes = "{name: all, peers: aaa0, realm_from_user: true}";
        let (gateway, [agent, server], mut nas) = gateway_with(Setup { routes, ..delivered() });
        redirect(&agent, &[uri(&server)], usage, cache_secs);
        records.iter().for_each(|record| drop(nas.account(record)));
        assert_eq!(gateway.count("/destinations/0/peers/0/redirects"), asked, "usage {usage}");
        let (first, arrived) = (&agent.records()[0], server.records());
        assert_eq!(
            (arrived.len(), arrived[0].identity(), arrived[0].end_to_end),
            (5, first.identity(), first.end_to_end)
        );
        assert!(arrived.iter().all(|acr| !acr.has(flag::RETRANSMITTED)));
    }
}

#[test]
fn a_host_that_is_no_peer_is_connected_to_only_if_the_configuration_allows_it() {
    let stranger = Server::up();
    let mut rig = Rig::new();
    redirect(&rig.server, &[uri(&stranger)], 0, 0);
    rig.nas.account(&Record::start("a"));
    rig.gateway.await_log("is not followed: it is neither a peer nor in diameter.redirect_to");
    rig.gateway.terminate();
    assert!(stranger.messages().is_empty());

    let setup = Setup { diameter: "redirect_to: 127.0.0.1", ..Setup::default() };
    setup.write(rig.gateway.folder(), &[rig.server.address]);
    let secure = format!("aaas://{}", stranger.address);
    redirect(&rig.server, &["nonsense".into(), secure, uri(&stranger)], 0, 0);
    rig.start_again();
    rig.gateway.assert_settles(1, 0);
    assert_eq!(sessions_at(&stranger), ["a"]);
    rig.gateway.await_peer(1, "open");
}

#[test]
fn a_loop_of_redirects_is_cut_and_the_record_is_kept() {
    let (mut gateway, [one, other], mut nas) = gateway_with(Setup::default());
    redirect(&one, &[uri(&other)], 4, 600);
    redirect(&other, &[uri(&one)], 4, 600);
    nas.account(&Record::start("a"));
    gateway.await_log("it was redirected 5 times in a row");
    assert_eq!(gateway.count("/ledger/pending"), 1);
    other.heal();
    gateway.assert_settles(1, 0);
}

#[test]
fn when_a_cached_host_goes_down_the_agent_is_asked_again() {
    let (gateway, [agent, first, second], mut nas) =
        gateway_with(Setup { routes: "{name: all, peers: aaa0}", ..delivered() });
    redirect(&agent, &[uri(&first), uri(&second)], 2, 600);
    nas.account(&Record::start("a"));
    first.stop();
    gateway.await_peer(1, "down");
    nas.account(&Record::start("b"));
    assert_eq!([sessions_at(&first), sessions_at(&second)], [["a"], ["b"]]);
}

#[test]
fn a_redirect_to_tls_does_not_lead_to_a_peer_in_the_clear() {
    let (mut gateway, [agent, clear], mut nas) =
        gateway_with(Setup { routes: "{name: all, peers: aaa0}", ..Setup::default() });
    redirect(&agent, &[format!("aaas://{}", clear.address)], 0, 0);
    nas.account(&Record::start("a"));
    gateway.await_log("is not followed");
    assert!(clear.records().is_empty());
}
