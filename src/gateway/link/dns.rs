//! Questions to DNS. No answer outlives its `Resolver`, so each connection asks anew.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, Record, RecordType};

use crate::text::printable;

const ANSWER_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it has no address")]
    NoAddress,
    #[error("{0}")]
    System(#[from] io::Error),
    #[error("{}", printable(.0.to_string().as_bytes()))]
    Query(#[from] NetError),
}

pub struct Resolver(TokioResolver);

impl Resolver {
    /// Asks `servers`, or else those of /etc/resolv.conf.
    pub fn new(servers: &[SocketAddr]) -> Result<Self, Error> {
        if servers.is_empty() {
            return Ok(Self(TokioResolver::builder_tokio()?.build()?));
        }
        let servers = servers.iter().map(|address| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            for connection in &mut server.connections {
                connection.port = address.port();
            }
            server
        });
        let config = ResolverConfig::from_name_servers(servers.collect());
        let mut builder =
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        builder.options_mut().use_hosts_file = ResolveHosts::Never;
        builder.options_mut().timeout = ANSWER_WAIT;
        Ok(Self(builder.build()?))
    }

    /// That there is no such name or record is an answer too: an empty one.
    pub async fn records(&self, name: &str, kind: RecordType) -> Result<Vec<Record>, Error> {
        let mut name = Name::from_ascii(name).map_err(NetError::from)?;
        name.set_fqdn(true);
        match self.0.lookup(name, kind).await {
            Ok(found) => Ok(found.answers().to_vec()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }
}

/// At least one address. Without `servers` the C library answers, as for any other program.
pub async fn addresses(
    host: &str,
    port: u16,
    servers: &[SocketAddr],
) -> Result<Vec<SocketAddr>, Error> {
    let literal =
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let found = if let Ok(address) = literal.parse() {
        vec![address]
    } else if servers.is_empty() {
        tokio::net::lookup_host((host, port)).await?.collect()
    } else {
        match Resolver::new(servers)?.0.lookup_ip(host).await {
            Ok(found) => found.iter().map(|ip| SocketAddr::new(ip, port)).collect(),
            Err(error) if error.is_no_records_found() => Vec::new(),
            Err(error) => return Err(error.into()),
        }
    };
    if found.is_empty() { Err(Error::NoAddress) } else { Ok(found) }
}
