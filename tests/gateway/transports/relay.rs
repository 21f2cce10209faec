//! The gateway, then freeDiameter as a relay, then python-diameter.

use std::fs;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use super::{account, await_refusal, gateway_with};
use crate::harness::outside::{await_acrs, in_own_network, ip, value};
use crate::harness::pki::Authority;
use crate::harness::*;

pub const EXTENSIONS: &str = "/usr/lib/freeDiameter";

pub struct Relay {
    process: Process,
    _folder: TempDir,
}

impl Relay {
    /// `servers` are the first label of each one's name, its address and its port. `$here` in
    /// `settings` is the folder of the configuration.
    pub fn start(
        command: &mut Command,
        authority: &Authority,
        settings: &str,
        servers: &[(&str, &str, u16)],
    ) -> Self {
        let (folder, leaf) = (TempDir::new().unwrap(), authority.issue(&["relay.example.net"]));
        let mut text = format!(
            r#"Identity = "relay.example.net"; Realm = "example.net"; TcTimer = 2;
            TLS_Cred = {:?}, {:?}; TLS_CA = {:?}; TLS_DH_Bits = 1024;
            LoadExtension = "{EXTENSIONS}/acl_wl.fdx" : "$here/acl";
            {settings}
            "#,
            leaf.cert_file, leaf.key_file, authority.ca_file,
        );
        for (name, address, port) in servers {
            text += &format!(
                "ConnectPeer = \"{name}.example.net\" \
                 {{ ConnectTo = \"{address}\"; Port = {port}; No_TLS; No_SCTP; }};\n"
            );
        }
        let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
        write("relay.conf", &text.replace("$here", folder.path().to_str().unwrap()));
        write("acl", "ALLOW_IPSEC gw.example.net\n");
        write("routes", "* : \"agent.example.net\" += 10;\n");
        let mut process = Process::spawn(command.arg("-c").arg(folder.path().join("relay.conf")));
        for (name, ..) in servers {
            process.await_line(&format!("-> 'STATE_OPEN'\t'{name}.example.net'"));
        }
        Self { process, _folder: folder }
    }

    /// At 192.0.2.1, on the standard ports. It does not take a loopback address.
    fn here(authority: &Authority, settings: &str, servers: &[(&str, &str, u16)]) -> Self {
        ip("address add 192.0.2.1 dev lo");
        let settings = format!("ListenOn = \"192.0.2.1\"; No_SCTP; No_IPv6; {settings}");
        Self::start(&mut Command::new("freeDiameterd"), authority, &settings, servers)
    }
}

const PYTHON: (&str, &str, u16) = ("python", "127.0.0.1", 4001);
const AGENT: (&str, &str, u16) = ("agent", "127.0.0.1", 4002);

pub fn python_server() -> Process {
    outside::start_peer(&outside::python(), "acct_server.py", &["4001"])
}

fn redirect_agent(uri: &str) -> Process {
    let arguments = ["4002", "--name", "agent.example.net", "--redirect-to", uri];
    outside::start_peer(&outside::python(), "acct_server.py", &arguments)
}

/// The server has one session's first `count` records, in order. A relay adds the Route-Record.
#[track_caller]
fn assert_session(server: &Process, count: usize, is_relayed: bool) {
    let found = Vec::from_iter(await_acrs(server, count).iter().map(|acr| {
        let [host, number, route] = ["Origin-Host", "Accounting-Record-Number", "Route-Record"]
            .map(|name| value(&acr["avps"], name));
        json!([host, number, !route.is_null(), acr["errors"]])
    }));
    let wanted = (0..count).map(|number| json!(["gw.example.net", number, is_relayed, []]));
    assert_eq!(found, Vec::from_iter(wanted));
}

#[test]
#[ignore = "needs freeDiameter and python-diameter: run scripts/test"]
fn over_tcp() {
    in_own_network(|| {
        let server = python_server();
        let mut relay = Relay::here(&Authority::new("Test CA"), "", &[PYTHON]);
        let mut gateway = gateway_with("address: 192.0.2.1", "");
        account(&gateway, "A", 20);
        gateway.assert_settles(20, 0);
        assert_session(&server, 20, true);
        gateway.terminate();
        relay.process.await_line("sent a DPR with cause: REBOOTING");
    });
}

#[test]
#[ignore = "needs freeDiameter and python-diameter: run scripts/test"]
fn over_tls_only_with_a_good_certificate() {
    in_own_network(|| {
        let (authority, foreign) = (Authority::new("Test CA"), Authority::new("Foreign CA"));
        let server = python_server();
        let mut relay = Relay::here(&authority, "", &[PYTHON]);
        let start = |keys: String| {
            gateway_with(
                &format!("address: 192.0.2.1, tls: {{{keys}, server_name: relay.example.net}}"),
                "",
            )
        };
        let name = ["gw.example.net"];
        await_refusal(&mut start(foreign.keys(Some(&authority.issue(&name)))), "unknown issuer");
        // freeDiameter sends no alert, so only its log tells the three apart.
        for (own, logged) in [
            (None, "Certificate is required"),
            (Some(foreign.issue(&name)), "The certificate hasn't got a known issuer"),
            (Some(authority.issue_expired(&name)), "The certificate has expired"),
        ] {
            assert!(!relay.process.stdout().contains(logged));
            let reason = "after the TLS handshake: it may require a certificate, or refuse ours";
            await_refusal(&mut start(authority.keys(own.as_ref())), reason);
            relay.process.await_line(logged);
        }
        let gateway = start(authority.keys(Some(&authority.issue(&name))));
        account(&gateway, "A", 20);
        gateway.assert_settles(20, 0);
        assert_session(&server, 20, true);
    });
}

#[test]
#[ignore = "needs freeDiameter and python-diameter: run scripts/test"]
fn a_relay_with_rt_redirect_follows_a_redirect_for_us() {
    in_own_network(|| {
        let (server, agent) = (python_server(), redirect_agent("aaa://python.example.net"));
        let settings = format!(
            r#"LoadExtension = "{EXTENSIONS}/rt_default.fdx" : "$here/routes";
            LoadExtension = "{EXTENSIONS}/rt_redirect.fdx";"#
        );
        let _relay = Relay::here(&Authority::new("Test CA"), &settings, &[PYTHON, AGENT]);
        let gateway = gateway_with("address: 192.0.2.1", "");
        account(&gateway, "A", 3);
        gateway.assert_settles(3, 0);
        assert_session(&agent, 3, true);
        assert_session(&server, 3, true);
    });
}

#[test]
#[ignore = "needs freeDiameter, python-diameter and dnsmasq: run scripts/test"]
fn a_redirect_that_the_relay_hands_back_is_followed() {
    in_own_network(|| {
        let _dns = super::names::dnsmasq(&["host-record=python.example.net,127.0.0.1"]);
        let server = python_server();
        let agent = redirect_agent("aaa://python.example.net:4001;transport=tcp");
        let _relay = Relay::here(&Authority::new("Test CA"), "", &[AGENT]);
        let keys = format!("{}, redirect_to: ['*.example.net']", super::names::DNS);
        let gateway = gateway_with("address: 192.0.2.1", &keys);
        account(&gateway, "A", 3);
        gateway.assert_settles(3, 0);
        assert_session(&agent, 3, true);
        assert_session(&server, 3, false);
    });
}
