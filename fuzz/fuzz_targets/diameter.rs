//! A server's bytes, silences and failures through the framer, the message reader and the peer.
#![no_main]

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use radiam::diameter::Message;
use radiam::diameter::peer::{LinkCommand, LinkEvent, Peer, PeerEvent, Settings};
use radiam::time::Now;
use radiam_fuzz::{origin, wire};

struct Link {
    peer: Peer,
    now: Now,
    is_up: bool,
    last_request: Option<wire::Message>,
}

impl Link {
    fn settle(&mut self) {
        while let Some(event) = self.peer.poll_event(self.now) {
            if let PeerEvent::Answer(bytes) = event {
                let answer = Message::parse(&bytes).unwrap();
                assert!(!answer.header.is_request());
                assert!(!answer.describe_result().contains(char::is_control));
            }
        }
        while let Some(command) = self.peer.poll_command() {
            match command {
                LinkCommand::Connect => {
                    assert!(!std::mem::replace(&mut self.is_up, true));
                    let local = std::net::IpAddr::from([127, 0, 0, 1]);
                    self.peer.handle_link(LinkEvent::Connected(local.into()), self.now);
                }
                LinkCommand::Write(bytes) => {
                    assert!(self.is_up);
                    let sent = wire::Message::decode_all(&bytes);
                    let request = sent.into_iter().rfind(|message| message.flags & 0x80 != 0);
                    self.last_request = request.or(self.last_request.take());
                    self.peer.handle_link(LinkEvent::Written(bytes), self.now);
                }
                LinkCommand::Close => self.is_up = false,
            }
        }
        assert!(self.peer.is_stopped() || self.peer.deadline().is_some());
    }

    fn receive(&mut self, bytes: Vec<u8>) {
        self.peer.handle_link(LinkEvent::Received(Bytes::from(bytes)), self.now);
    }

    /// Answers our last request with `avps` and then `rest`, under the right header.
    fn answer(&mut self, avps: Vec<wire::Avp>, rest: &[u8]) {
        if let Some(request) = self.last_request.clone() {
            self.receive(framed(
                &[&wire::Message { flags: 0, avps, ..request }.encode()[4..], rest].concat(),
            ));
        }
    }
}

fn framed(body: &[u8]) -> Vec<u8> {
    [&(1 << 24 | (4 + body.len() as u32)).to_be_bytes(), body].concat()
}

// The input is a run of steps: a byte for the kind, a byte for the length, and that many bytes.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let settings = Settings {
        origin: origin(),
        applications: vec![3.into()],
        watchdog: Duration::from_secs(30),
        answer_timeout: Duration::from_secs(10),
        reconnect: Duration::from_secs(30),
    };
    let peer = Peer::new("fuzz".into(), Arc::new(settings), fastrand::Rng::with_seed(1));
    let now = Now { uptime: Duration::ZERO, wall_ms: 0 };
    let mut link = Link { peer, now, is_up: false, last_request: None };
    let mut rest = data;
    while let [kind, length, after @ ..] = rest {
        let bytes;
        (bytes, rest) = after.split_at(after.len().min(usize::from(*length)));
        match kind % 7 {
            0 => {
                link.now.uptime = link.peer.deadline().unwrap_or_default().max(link.now.uptime);
                link.peer.handle_timeout(link.now);
            }
            1 => link.receive(bytes.to_vec()),
            2 => link.receive(framed(bytes)),
            3 => link.answer(Vec::new(), bytes),
            4 => {
                let names = [wire::mandatory(264, "aaa"), wire::mandatory(296, "example.net")];
                link.answer(
                    [[wire::number(268, 2001), wire::number(259, 3)], names].concat(),
                    bytes,
                );
            }
            5 => link.peer.handle_link(LinkEvent::Failed("reset".into()), link.now),
            _ => link.peer.stop(link.now),
        }
        link.settle();
    }
});
