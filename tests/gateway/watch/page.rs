//! The status page in a real browser.

use nix::sys::signal::Signal;
use serde_json::json;

use super::browser::Browser;
use super::*;

const MARKUP: &str = r#"</td></script><img id=x src=x onerror="document.title='run'"><b>&amp;"#;

#[test]
#[ignore = "needs chromium"]
fn the_page_follows_the_gateway_keeps_text_as_text_and_admits_when_it_has_no_answer() {
    let server = Server::up();
    let text = format!("{MARKUP}{}", "W".repeat(200));
    server.on_request(move |cer| {
        Reaction::Send(server::capabilities(cer, 3010, &[Avp::new(avp::ERROR_MESSAGE, &text)]))
    });
    let other_clients = "{name: '<b>nas</b>', address: 192.0.2.1, secret: s}";
    let mut rig = Rig::around(server, Setup { other_clients, ..watched() });
    rig.nas.account(&Record::start("a"));
    let mut browser = Browser::open(&format!("http://{}/", Site::of(&rig.gateway).0));
    browser.await_text("state", "Billing data is not flowing");
    browser.await_text("summary", MARKUP);
    browser.await_text("peers", MARKUP);
    browser.await_text("clients", "<b>nas</b>");
    assert_eq!(browser.evaluate("document.querySelectorAll('img, td b, #summary *').length"), 0);

    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": true});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 360);
    let [light, dark] = ["light", "dark"].map(|scheme| {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        browser.call("Emulation.setEmulatedMedia", features);
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(light, dark);

    rig.server.heal();
    browser.await_text("state", "Billing data is flowing");
    wait_for("the delivery in the plot", || {
        let script = "new Set([...document.querySelector('#rate polyline.delivered').points]
            .map((point) => point.y)).size";
        (browser.evaluate(script) == 2).then_some(())
    });
    rig.server.on_acr(|acr| indiscreet(acr, 5005));
    rig.nas.account(&Record::start("b"));
    browser.await_text("rejections", "5005 DIAMETER_MISSING_AVP");
    assert_eq!(browser.evaluate("document.documentElement.outerHTML.includes('alice')"), false);
    assert!(browser.complaints.is_empty(), "{:?}", browser.complaints);
    let refusal = "try { document.body.innerHTML = '<b>' } catch (error) { error.name }";
    assert_eq!(browser.evaluate(refusal), "TypeError");

    rig.gateway.process.signal(Signal::SIGSTOP);
    browser.await_text("state", "The gateway does not answer");
    assert_eq!(browser.evaluate("document.getElementById('figures').className"), "stale");
    rig.gateway.process.signal(Signal::SIGCONT);
    browser.await_text("state", "Billing data is");
    rig.gateway.kill();
    browser.await_text("summary", "The figures below are from ");
}
