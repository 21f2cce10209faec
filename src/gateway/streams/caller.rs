//! Whose a connection is.

use std::net::IpAddr;

use rustls::pki_types::CertificateDer;

use super::Ending;
use crate::config::Radius;
use crate::config::radius::Transport;
use crate::tls;

pub struct Caller {
    pub transport: Transport,
    pub address: IpAddr,
    /// As verified in the handshake.
    pub certificate: Option<CertificateDer<'static>>,
}

impl Caller {
    /// The index of its client. An entry that names the certificate goes before one that takes any.
    pub fn identify(&self, radius: &Radius) -> Result<usize, Ending> {
        let clients = radius.clients_at(self.transport, self.address);
        let mut otherwise = Err(Ending::UnknownClient(self.transport));
        let certificate = match &self.certificate {
            Some(certificate) => certificate,
            None if self.transport == Transport::Tls => {
                return Err(Ending::WrongName(rustls::Error::NoCertificatesPresented));
            }
            None => return clients.first().copied().map_or(otherwise, Ok),
        };
        for &client in clients {
            let name = radius.clients[client].certificate_name.as_ref();
            match name.map(|name| tls::check_name(certificate, name)) {
                Some(Ok(())) => return Ok(client),
                Some(Err(mismatch)) => otherwise = otherwise.or(Err(Ending::WrongName(mismatch))),
                None => otherwise = Ok(client),
            }
        }
        otherwise
    }
}
