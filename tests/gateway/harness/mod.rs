//! A gateway process, with a NAS on one side and a Diameter server on the other.

pub mod diameter;
pub mod fleet;
pub mod gateway;
pub mod nas;
pub mod outside;
pub mod pki;
pub mod server;

use std::time::{Duration, Instant, SystemTime};

pub use diameter::{Avp, Message, avp, command, flag, record_type};
pub use gateway::{Gateway, Process, Setup};
pub use nas::{Nas, Record, SECRET, attr};
pub use server::{Reaction, Server};

/// Only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(2));
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(pause);
        pause = Duration::from_millis(50).min(pause * 2);
    }
}

/// Seconds since 1970.
pub fn now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32
}

pub fn contains(bytes: &[u8], part: impl AsRef<[u8]>) -> bool {
    memchr::memmem::find(bytes, part.as_ref()).is_some()
}

/// The value of an attribute or an AVP.
pub trait Data {
    fn bytes(self) -> Vec<u8>;
}

impl Data for u32 {
    fn bytes(self) -> Vec<u8> {
        self.to_be_bytes().into()
    }
}

impl<T: AsRef<[u8]> + ?Sized> Data for &T {
    fn bytes(self) -> Vec<u8> {
        self.as_ref().into()
    }
}

pub struct Rig {
    pub gateway: Gateway,
    pub server: Server,
    pub nas: Nas,
    /// How many of the server's records the test has seen.
    seen: usize,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(Setup::default())
    }

    /// `options` are keys of the client's entry.
    pub fn with_client(options: &str) -> Self {
        Self::with(Setup { client: options, ..Setup::default() })
    }

    pub fn with(setup: Setup) -> Self {
        let rig = Self::around(Server::up(), setup);
        rig.gateway.await_peer(0, "open");
        rig
    }

    /// Does not wait for the gateway to connect.
    pub fn around(server: Server, setup: Setup) -> Self {
        let gateway = Gateway::start(setup, &[server.address]);
        Self { nas: Nas::new(gateway.address()), gateway, server, seen: 0 }
    }

    /// Kills the gateway with SIGKILL and starts it again.
    pub fn crash(&mut self) {
        self.gateway.kill();
        self.start_again();
    }

    pub fn start_again(&mut self) {
        self.gateway.start_again();
        self.nas.gateway = self.gateway.address();
    }

    /// The next ACR that is not a resend.
    #[track_caller]
    pub fn next_acr(&mut self) -> Message {
        self.seen += 1;
        self.server.await_record(self.seen - 1)
    }

    /// Has the record answered, and returns the ACR that it became.
    #[track_caller]
    pub fn forward(&mut self, record: &Record) -> Message {
        self.nas.account(record);
        self.next_acr()
    }

    /// The same, from another address of the loopback network.
    #[track_caller]
    pub fn forward_from(&mut self, source: &str, record: &Record) -> Message {
        Nas::at(source, self.gateway.address()).account(record);
        self.next_acr()
    }

    /// The gateway has stored and delivered the records that the test has seen, and no other.
    #[track_caller]
    pub fn assert_nothing_more(&self) {
        self.gateway.assert_settles(self.seen, 0);
        assert_eq!(self.server.records().len(), self.seen);
        self.server.assert_identities_are_sound();
    }
}

/// The ACRs have one Session-Id, and the numbers 0, 1, 2 …
#[track_caller]
pub fn assert_one_session<'a>(acrs: impl IntoIterator<Item = &'a Message>) {
    let found: Vec<_> = acrs.into_iter().map(Message::identity).collect();
    let wanted: Vec<_> = (0..found.len() as u32).map(|number| (found[0].0, number)).collect();
    assert_eq!(found, wanted);
}

/// Each ACR is the first of a Session-Id of its own.
#[track_caller]
pub fn assert_separate_sessions<'a>(acrs: impl IntoIterator<Item = &'a Message>) {
    let mut seen = std::collections::HashSet::new();
    for (session, number) in acrs.into_iter().map(Message::identity) {
        assert!(seen.insert(session) && number == 0, "record {number} of {session} opens nothing");
    }
}
