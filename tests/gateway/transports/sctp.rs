//! SCTP to freeDiameter, in a virtual machine, since many kernels that run tests have none.
//!
//! The gateway and the relay are there, joined by two links. python-diameter stays outside.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};
use tempfile::TempDir;

use super::relay::{EXTENSIONS, Relay, python_server};
use super::{await_refusal, gateway_with, host_addresses};
use crate::harness::gateway::RADIAM;
use crate::harness::outside::{await_acrs, in_own_network, ip, value};
use crate::harness::pki::Authority;
use crate::harness::*;

const INSIDE: &str = "RADIAM_TEST_IN_VM";
/// Each of a session of its own, so that they leave at once and fill the send buffer.
const RECORDS: u32 = 300;
/// Several of `PATIENCE`, so that a failure inside has the time to show itself.
const VM_PATIENCE: Duration = Duration::from_secs(300);

#[test]
#[ignore = "needs qemu, freeDiameter and python-diameter: run scripts/test"]
fn through_a_relay_over_two_paths() {
    if std::env::var_os(INSIDE).is_some() {
        return inside();
    }
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let kernel = repository.join("target/peers-kernel");
    if !kernel.exists() {
        outside::skip::<()>("scripts/install-peers has fetched no kernel");
        return;
    }
    in_own_network(|| {
        let (server, scratch, test) =
            (python_server(), TempDir::new().unwrap(), outside::this_test());
        // Worktrees share one kernel through a link, so that has to work.
        let link = scratch.path().join("kernel");
        std::os::unix::fs::symlink(&kernel, &link).unwrap();
        let mut vm = Process::spawn(
            Command::new(repository.join("tests/peers/boot-vm"))
                .args([&link, scratch.path()])
                .arg(format!("{INSIDE}=1 '{}'", test.join("' '")))
                .args([&test[0], RADIAM, "/usr/bin/freeDiameterd", "/bin/ip"])
                .arg(format!("{EXTENSIONS}/acl_wl.fdx")),
        );
        let deadline = Instant::now() + VM_PATIENCE;
        while vm.child.try_wait().unwrap().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(100));
        }
        assert!(vm.stdout().contains(" 1 passed"), "{}", vm.stdout());
        let acrs = await_acrs(&server, RECORDS as usize);
        let sessions = acrs.iter().map(|acr| value(&acr["avps"], "Session-Id").as_str().unwrap());
        assert_eq!([acrs.len(), BTreeSet::from_iter(sessions).len()], [RECORDS as usize; 2]);
    });
}

/// The relay is at 10.1.0.2 and 10.2.0.2, and the gateway at 10.1.0.1 and 10.2.0.1. IPv6 is alike.
fn lay_out_network() {
    ip("link set lo up");
    ip("netns add relay");
    ip("link set eth0 netns relay up");
    ip("-n relay address add 10.0.2.15/24 dev eth0");
    for n in [1, 2] {
        ip(&format!("link add path{n} up type veth peer name path{n} netns relay"));
        ip(&format!("address add 10.{n}.0.1/24 dev path{n}"));
        ip(&format!("-n relay address add 10.{n}.0.2/24 dev path{n}"));
        ip(&format!("address add fd00:{n}::1/64 dev path{n} nodad"));
        ip(&format!("-n relay address add fd00:{n}::2/64 dev path{n} nodad"));
        ip(&format!("-n relay link set path{n} up"));
    }
}

fn inside() {
    lay_out_network();
    // An emulated processor is slow, and a resend would spoil the counts.
    let peer = "transport: sctp, address: [10.1.0.2, 10.2.0.2]";
    let mut gateway = gateway_with(peer, "answer_timeout: 60s");
    await_refusal(&mut gateway, "this kernel has no SCTP");
    let mut nas = Nas::new(gateway.address());
    // The longer ones must not be cut, nor the shorter ones joined.
    let mut send = |numbers: std::ops::Range<u32>| {
        for n in numbers {
            let record = Record::start(&n.to_string());
            nas.account(&(0..n % 12).fold(record, |record, _| record.and(attr::CLASS, &[7; 250])));
        }
    };
    send(0..RECORDS - 5);

    assert!(Command::new("insmod").arg("/modules/sctp.ko").status().unwrap().success());
    let mut capture = Capture::start();
    let _relay = Relay::start(
        Command::new("ip").args(["netns", "exec", "relay", "freeDiameterd"]),
        &Authority::new("Test CA"),
        r#"ListenOn = "10.1.0.2"; ListenOn = "10.2.0.2"; ListenOn = "fd00:1::2"; ListenOn = "fd00:2::2";"#,
        &[("python", "10.0.2.2", 4001)],
    );
    gateway.assert_settles(RECORDS as usize - 5, 0);
    let before = capture.messages();
    assert_eq!(host_addresses(&before[0].1), ["10.1.0.1", "10.2.0.1"]);
    let path = before.last().unwrap().0.octets()[1];

    ip(&format!("-n relay link set path{path} down"));
    send(RECORDS - 5..RECORDS);
    gateway.assert_settles(RECORDS as usize, 0);
    let all = capture.messages();
    let count = |command| all.iter().filter(|(_, message)| message.is_request(command)).count();
    // The relay puts records off until its own server is connected, and these are sent again.
    let put_off = gateway.count("/destinations/0/peers/0/errors");
    assert_eq!(count(command::ACCOUNTING), RECORDS as usize + put_off);
    assert_eq!(count(command::CAPABILITIES_EXCHANGE), 1, "the association has survived");
    gateway.terminate();

    // A new association, with the first address silent and one of ours missing.
    let mut capture = Capture::start();
    let other = 3 - path;
    let peer = format!(
        "transport: sctp, address: [10.{path}.0.2, 10.{other}.0.2], \
         local_address: [10.9.0.1, 10.{other}.0.1]"
    );
    let mut gateway = gateway_with(&peer, "");
    gateway.await_peer(0, "open");
    gateway.await_log("without a local_address that this machine does not have");
    assert_eq!(host_addresses(&capture.messages()[0].1), [format!("10.{other}.0.1")]);
    gateway.terminate();

    let locals = format!("[10.{other}.0.1, 'fd00:{other}::1']");
    let peer = format!("transport: sctp, address: 'fd00:{other}::2', local_address: {locals}");
    gateway_with(&peer, "").await_peer(0, "open");
}

/// The DATA chunks that leave the gateway.
struct Capture {
    socket: Socket,
    /// By source port and TSN: the last destination, and the whole chunk.
    chunks: BTreeMap<(u16, u32), (Ipv4Addr, Vec<u8>)>,
}

impl Capture {
    fn start() -> Self {
        let every_protocol = Protocol::from(i32::from(3u16.to_be()));
        let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(every_protocol)).unwrap();
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))
            .unwrap();
        socket.set_nonblocking(true).unwrap();
        Self { socket, chunks: BTreeMap::new() }
    }

    /// Each SCTP message so far with its destination. It must be one Diameter message, with PPID 46.
    fn messages(&mut self) -> Vec<(Ipv4Addr, Message)> {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length) = self.socket.read(&mut buffer) {
            self.take(&buffer[..length]);
        }
        let (mut messages, mut bytes) = (Vec::new(), Vec::new());
        for (destination, chunk) in self.chunks.values() {
            let (flags, stream, ppid) = (chunk[1], &chunk[8..10], &chunk[12..16]);
            assert_eq!((flags & 4, stream, ppid), (0, &[0, 0][..], &[0, 0, 0, 46][..]));
            bytes.extend_from_slice(&chunk[16..]);
            if flags & 1 != 0 {
                assert_eq!(diameter::length(&bytes), bytes.len());
                messages.push((*destination, Message::read(&std::mem::take(&mut bytes))));
            }
        }
        messages
    }

    fn take(&mut self, packet: &[u8]) {
        let u16_at = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        if packet.len() < 32 || packet[0] != 0x45 || packet[9] != 132 || u16_at(packet, 22) != 3868
        {
            return;
        }
        let destination = Ipv4Addr::new(packet[16], packet[17], packet[18], packet[19]);
        let mut rest = &packet[32..];
        while rest.len() >= 4 {
            let length = usize::from(u16_at(rest, 2));
            if rest[0] == 0 {
                let tsn = u32::from_be_bytes(rest[4..8].try_into().unwrap());
                self.chunks.insert((u16_at(packet, 20), tsn), (destination, rest[..length].into()));
            }
            rest = &rest[length.next_multiple_of(4).min(rest.len())..];
        }
    }
}
