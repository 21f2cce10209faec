//! A NAS, written from RFC 2866, RFC 3579 §3.2 and RFC 5997.

use std::net::{SocketAddr, UdpSocket};

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

use super::{Data, PATIENCE};

pub const SECRET: &str = "tr0ub4dor-and-3";
pub const ZEROS: [u8; 16] = [0; 16];

pub mod attr {
    pub const USER_NAME: u8 = 1;
    pub const USER_PASSWORD: u8 = 2;
    pub const CHAP_PASSWORD: u8 = 3;
    pub const NAS_IP_ADDRESS: u8 = 4;
    pub const NAS_PORT: u8 = 5;
    pub const FRAMED_IP_ADDRESS: u8 = 8;
    pub const CLASS: u8 = 25;
    pub const VENDOR_SPECIFIC: u8 = 26;
    pub const CALLED_STATION_ID: u8 = 30;
    pub const NAS_IDENTIFIER: u8 = 32;
    pub const PROXY_STATE: u8 = 33;
    pub const STATUS_TYPE: u8 = 40;
    pub const DELAY_TIME: u8 = 41;
    pub const INPUT_OCTETS: u8 = 42;
    pub const OUTPUT_OCTETS: u8 = 43;
    pub const SESSION_ID: u8 = 44;
    pub const SESSION_TIME: u8 = 46;
    pub const INPUT_PACKETS: u8 = 47;
    pub const OUTPUT_PACKETS: u8 = 48;
    pub const TERMINATE_CAUSE: u8 = 49;
    pub const INPUT_GIGAWORDS: u8 = 52;
    pub const OUTPUT_GIGAWORDS: u8 = 53;
    pub const EVENT_TIMESTAMP: u8 = 55;
    pub const TUNNEL_PASSWORD: u8 = 69;
    pub const MESSAGE_AUTHENTICATOR: u8 = 80;
    pub const NAS_IPV6_ADDRESS: u8 = 95;
}

/// The attributes of a request.
#[derive(Clone, Default)]
pub struct Record(Vec<(u8, Vec<u8>)>);

impl Record {
    pub fn status(status: u32) -> Self {
        Self::default().and(attr::STATUS_TYPE, status).and(attr::NAS_IP_ADDRESS, &[192, 0, 2, 1])
    }

    pub fn start(session: &str) -> Self {
        Self::status(1).and(attr::SESSION_ID, session).and(attr::USER_NAME, "alice")
    }

    pub fn interim(session: &str, seconds: u32) -> Self {
        Self::start(session).with(attr::STATUS_TYPE, 3).and(attr::SESSION_TIME, seconds)
    }

    pub fn stop(session: &str, seconds: u32) -> Self {
        Self::interim(session, seconds).with(attr::STATUS_TYPE, 2)
    }

    /// Adds an attribute at the end.
    pub fn and(mut self, kind: u8, value: impl Data) -> Self {
        self.0.push((kind, value.bytes()));
        self
    }

    /// Changes an attribute where it stands, or adds it.
    pub fn with(mut self, kind: u8, value: impl Data) -> Self {
        let Some(known) = self.0.iter_mut().find(|known| known.0 == kind) else {
            return self.and(kind, value);
        };
        known.1 = value.bytes();
        self
    }

    pub fn without(mut self, kind: u8) -> Self {
        self.0.retain(|known| known.0 != kind);
        self
    }

    pub fn at(self, event_timestamp: u32) -> Self {
        self.with(attr::EVENT_TIMESTAMP, event_timestamp)
    }

    pub fn delayed(self, seconds: u32) -> Self {
        self.with(attr::DELAY_TIME, seconds)
    }

    pub fn octets(self, input: u32, output: u32) -> Self {
        self.with(attr::INPUT_OCTETS, input).with(attr::OUTPUT_OCTETS, output)
    }

    /// A packet with this in its authenticator field. A Message-Authenticator of zeros is filled in.
    pub fn packet(&self, code: u8, identifier: u8, field: [u8; 16], secret: &str) -> Vec<u8> {
        let mut packet = [&[code, identifier, 0, 0], &field[..]].concat();
        let mut hmac_at = None;
        for (kind, value) in &self.0 {
            packet.extend([*kind, u8::try_from(value.len() + 2).unwrap()]);
            if *kind == attr::MESSAGE_AUTHENTICATOR && *value == ZEROS {
                hmac_at = Some(packet.len());
            }
            packet.extend(value);
        }
        let length = packet.len() as u16;
        packet[2..4].copy_from_slice(&length.to_be_bytes());
        if let Some(at) = hmac_at {
            let hmac = hmac(&packet, secret);
            packet[at..at + 16].copy_from_slice(&hmac);
        }
        packet
    }

    /// A signed Accounting-Request.
    pub fn request(&self, identifier: u8, secret: &str) -> Vec<u8> {
        let mut packet = self.packet(4, identifier, ZEROS, secret);
        let authenticator = md5(&packet, &ZEROS, secret);
        packet[4..20].copy_from_slice(&authenticator);
        packet
    }
}

fn md5(packet: &[u8], field: &[u8], secret: &str) -> [u8; 16] {
    Md5::digest([&packet[..4], field, &packet[20..], secret.as_bytes()].concat()).into()
}

pub fn hmac(packet: &[u8], secret: &str) -> [u8; 16] {
    let mac = Hmac::<Md5>::new_from_slice(secret.as_bytes()).unwrap();
    mac.chain_update(packet).finalize().into_bytes().into()
}

pub fn is_response_to(request: &[u8], response: &[u8], secret: &str) -> bool {
    let [high, low] = (response.len() as u16).to_be_bytes();
    response.len() >= 20
        && response[..4] == [5, request[1], high, low]
        && response[4..20] == md5(response, &request[4..20], secret)
}

pub struct Nas {
    pub gateway: SocketAddr,
    pub secret: &'static str,
    socket: UdpSocket,
    identifier: u8,
}

impl Nas {
    pub fn new(gateway: SocketAddr) -> Self {
        Self::at(if gateway.is_ipv4() { "127.0.0.1" } else { "::1" }, gateway)
    }

    pub fn at(source: &str, gateway: SocketAddr) -> Self {
        let socket = UdpSocket::bind((source, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { gateway, secret: SECRET, socket, identifier: 0 }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub fn sign(&mut self, record: &Record) -> Vec<u8> {
        self.identifier = self.identifier.wrapping_add(1);
        record.request(self.identifier, self.secret)
    }

    pub fn status_server(&mut self) -> Vec<u8> {
        self.identifier = self.identifier.wrapping_add(1);
        let record = Record::default().and(attr::MESSAGE_AUTHENTICATOR, &ZEROS);
        record.packet(12, self.identifier, fastrand::u128(..).to_be_bytes(), self.secret)
    }

    pub fn send_bytes(&self, datagram: &[u8]) {
        self.socket.send_to(datagram, self.gateway).unwrap();
    }

    /// Returns the request, and does not wait for its response.
    pub fn send(&mut self, record: &Record) -> Vec<u8> {
        let request = self.sign(record);
        self.send_bytes(&request);
        request
    }

    /// The next datagram, which must come from the address that was asked.
    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        let mut buffer = [0; 4096];
        let (length, source) = loop {
            match self.socket.recv_from(&mut buffer) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                received => break received.expect("no response came"),
            }
        };
        assert_eq!(source, self.gateway, "the response's source");
        buffer[..length].into()
    }

    /// The next datagram, which must be the authentic response to `request`.
    #[track_caller]
    pub fn await_response(&self, request: &[u8]) -> Vec<u8> {
        let response = self.receive();
        assert!(is_response_to(request, &response, self.secret), "not the response: {response:?}");
        response
    }

    #[track_caller]
    pub fn exchange(&self, request: &[u8]) -> Vec<u8> {
        self.send_bytes(request);
        self.await_response(request)
    }

    #[track_caller]
    pub fn account(&mut self, record: &Record) -> Vec<u8> {
        let request = self.sign(record);
        self.exchange(&request)
    }

    /// Responses leave in order, so if a Status-Server's is the next, no other was on its way.
    #[track_caller]
    pub fn assert_unanswered(&mut self) {
        let request = self.status_server();
        self.exchange(&request);
    }

    /// For a NAS whose Status-Server would get no response either.
    #[track_caller]
    pub fn assert_nothing_came(&self) {
        self.socket.set_nonblocking(true).unwrap();
        assert!(self.socket.recv(&mut [0; 20]).is_err(), "a response came");
        self.socket.set_nonblocking(false).unwrap();
    }
}
