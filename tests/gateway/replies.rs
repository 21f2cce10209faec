//! When the NAS is answered: `radius.reply`.

use crate::harness::*;

/// Whatever gets a response in these tests, it is not the passing of `radius.reply_wait`.
fn setup(radius: &str) -> Setup<'_> {
    Setup { radius, diameter: "answer_timeout: 1h", ..Setup::default() }
}

const AUTO: &str = "reply_wait: 1h";

fn the_aca_triggers_the_response(radius: &str) {
    let mut rig = Rig::with(setup(radius));
    rig.server.on_acr(|_| Reaction::Ignore);
    let request = rig.nas.send(&Record::start("a"));
    let acr = rig.next_acr();
    rig.nas.send_bytes(&request);
    rig.nas.assert_unanswered();
    rig.server.send(&acr.answer(2001, &[]));
    rig.nas.await_response(&request);
    // The retransmission came while its original was in progress.
    rig.nas.assert_unanswered();
    rig.assert_nothing_more();
}

#[test]
fn auto_answers_on_the_aca() {
    the_aca_triggers_the_response(AUTO);
}

#[test]
fn auto_answers_from_the_spool_when_no_peer_is_open() {
    let mut rig = Rig::around(Server::down(), setup(AUTO));
    rig.nas.account(&Record::start("a"));
    assert_eq!(rig.gateway.count("/ledger/pending"), 1);
}

#[test]
fn auto_answers_from_the_spool_when_the_connection_breaks() {
    let mut rig = Rig::with(setup(AUTO));
    rig.server.on_acr(|_| Reaction::Ignore);
    let request = rig.nas.send(&Record::start("a"));
    rig.next_acr();
    rig.server.stop();
    rig.nas.await_response(&request);
    assert_eq!(rig.gateway.count("/ledger/pending"), 1);
}

#[test]
fn auto_answers_from_the_spool_when_the_aca_is_an_error() {
    let mut rig = Rig::with(setup(AUTO));
    for (session, result_code) in [("refused", 5012), ("busy", 3004)] {
        rig.server.on_acr(move |acr| Reaction::Send(acr.answer(result_code, &[])));
        rig.forward(&Record::start(session));
    }
    let status = rig.gateway.await_status("/ledger/rejected", 1);
    assert_eq!(status["ledger"]["pending"], 1);
}

#[test]
fn auto_answers_from_the_spool_after_reply_wait() {
    let mut rig = Rig::with(setup("reply_wait: 50ms"));
    rig.server.on_acr(|_| Reaction::Ignore);
    let acr = rig.forward(&Record::start("a"));
    rig.server.send(&acr.answer(2001, &[]));
    rig.assert_nothing_more();
    rig.nas.assert_unanswered();
}

#[test]
fn auto_answers_from_the_spool_behind_a_backlog() {
    let diameter = "window: 1, answer_timeout: 1h";
    let mut rig = Rig::around(Server::down(), Setup { diameter, ..setup(AUTO) });
    for session in ["a", "b", "c"] {
        rig.nas.account(&Record::start(session));
    }
    rig.server.on_acr(|_| Reaction::Ignore);
    rig.server.start();
    rig.next_acr();
    rig.nas.account(&Record::start("d"));
    assert_eq!(rig.gateway.count("/ledger/pending"), 4);
}

#[test]
fn delivered_answers_on_the_aca() {
    the_aca_triggers_the_response("reply: delivered, reply_wait: 1ms");
}

#[test]
fn delivered_spools_in_silence_and_knows_the_retry() {
    let mut rig = Rig::around(Server::down(), setup("reply: delivered, reply_wait: 1ms"));
    rig.nas.send(&Record::start("a"));
    rig.gateway.await_status("/ledger/pending", 1);
    rig.nas.assert_unanswered();
    rig.crash();
    let retry = rig.nas.send(&Record::start("a").delayed(5));
    rig.nas.assert_unanswered();

    rig.server.start();
    rig.next_acr();
    rig.nas.await_response(&retry);
    rig.nas.account(&Record::start("a").delayed(10));
    rig.assert_nothing_more();
}

#[test]
fn delivered_never_answers_a_refused_record() {
    let mut rig = Rig::with(setup("reply: delivered"));
    rig.server.on_acr(|acr| Reaction::Send(acr.answer(5012, &[])));
    let request = rig.nas.send(&Record::start("a"));
    rig.gateway.await_rejected(1);
    rig.nas.send_bytes(&request);
    rig.nas.assert_unanswered();
    rig.crash();
    rig.nas.send(&Record::start("a").delayed(5));
    rig.nas.assert_unanswered();
    rig.gateway.assert_settles(0, 1);
}

#[test]
fn stored_answers_before_the_aca() {
    let mut rig = Rig::with(setup("reply: stored, reply_wait: 1h"));
    rig.server.on_acr(|_| Reaction::Ignore);
    rig.forward(&Record::start("a"));
    assert_eq!(rig.gateway.count("/ledger/pending"), 1);
}

#[test]
fn a_client_overrides_the_mode() {
    let other_clients = &format!("{{name: other, address: 127.0.0.2, secret: {SECRET}}}");
    let setup = Setup { client: "reply: stored", other_clients, ..setup("reply: delivered") };
    let mut rig = Rig::around(Server::down(), setup);
    let mut other = Nas::at("127.0.0.2", rig.gateway.address());
    other.send(&Record::start("a"));
    rig.nas.account(&Record::start("b"));
    other.assert_unanswered();
    assert_eq!(rig.gateway.count("/ledger/pending"), 2);
}
