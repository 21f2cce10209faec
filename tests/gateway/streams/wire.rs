//! A client's end of a connection.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};
use socket2::{Domain, Socket, Type};

use crate::harness::nas::is_response_to;
use crate::harness::pki::{Authority, Leaf};
use crate::harness::{PATIENCE, Record, SECRET};

pub const RADSEC: &str = "radsec";

pub trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub struct Wire {
    pub stream: Box<dyn Stream>,
    /// What is under `stream`.
    pub socket: TcpStream,
    pub secret: &'static str,
}

impl Wire {
    pub fn tcp(source: &str, gateway: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(gateway), Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&gateway.into()).unwrap();
        let socket = TcpStream::from(socket);
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream: Box::new(socket.try_clone().unwrap()), socket, secret: SECRET }
    }

    /// The handshake happens at the first use.
    pub fn secured(
        self,
        trusted: &Authority,
        own: Option<&Leaf>,
        version: &'static SupportedProtocolVersion,
    ) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(&trusted.ca_file).unwrap()).unwrap();
        #[allow(deprecated, reason = "ring is the only provider in the build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots);
        let config = match own {
            Some(own) => {
                let chain = vec![CertificateDer::from_pem_file(&own.cert_file).unwrap()];
                let key = PrivateKeyDer::from_pem_file(&own.key_file).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let name = "gw.example.net".try_into().unwrap();
        let connection = ClientConnection::new(Arc::new(config), name).unwrap();
        let stream = Box::new(StreamOwned::new(connection, self.socket.try_clone().unwrap()));
        Self { stream, socket: self.socket, secret: RADSEC }
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
        self.stream.flush().unwrap();
    }

    pub fn half_close(&self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> Vec<u8> {
        let mut packet = vec![0; 4];
        self.stream.read_exact(&mut packet).expect("no response came");
        packet.resize(u16::from_be_bytes([packet[2], packet[3]]).into(), 0);
        self.stream.read_exact(&mut packet[4..]).unwrap();
        packet
    }

    /// The next packets must be the responses to these, in any order.
    #[track_caller]
    pub fn await_responses(&mut self, requests: &[Vec<u8>]) {
        let mut open = Vec::from_iter(requests);
        while !open.is_empty() {
            let response = self.receive();
            let at = open.iter().position(|asked| is_response_to(asked, &response, self.secret));
            open.remove(at.expect("a response to no request"));
        }
    }

    #[track_caller]
    pub fn exchange(&mut self, requests: &[Vec<u8>]) {
        self.send(&requests.concat());
        self.await_responses(requests);
    }

    #[track_caller]
    pub fn account(&mut self, record: &Record) {
        self.exchange(&[record.request(fastrand::u8(..), self.secret)]);
    }

    /// The gateway closes in good order, and sends nothing first.
    #[track_caller]
    pub fn await_close(mut self) {
        let mut rest = Vec::new();
        assert_eq!(self.stream.read_to_end(&mut rest).unwrap(), 0);
    }

    /// A sound request gets no response, and the connection ends. Returns how, if by an error.
    #[track_caller]
    pub fn assert_refused(mut self) -> String {
        let request = Record::start("refused").request(1, self.secret);
        match self.stream.write_all(&request).and_then(|()| self.stream.read(&mut [0; 20])) {
            Ok(0) => String::new(),
            Ok(_) => panic!("a response came"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("it stays open"),
            Err(error) => error.to_string(),
        }
    }
}
