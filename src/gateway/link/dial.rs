//! From a peer's names to a connection with the first of its addresses that answers.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Error, dns};
use crate::config::endpoint::Endpoint;

const ADDRESSES_MAX: usize = 16;
/// How long an attempt runs alone before the next address is tried beside it (RFC 8305 §5).
const HEAD_START: Duration = Duration::from_millis(250);

/// At least one address, in the order in which to try them.
pub async fn addresses(endpoint: &Endpoint, is_retry: bool) -> Result<Vec<SocketAddr>, Error> {
    let (mut all, mut failure) = (Vec::new(), None);
    for host in std::iter::once(&endpoint.host).chain(&endpoint.other_hosts) {
        match dns::addresses(host, endpoint.port, &endpoint.access.dns_servers).await {
            Ok(mut found) => {
                // The first address may accept connections and then be of no use.
                if is_retry {
                    fastrand::shuffle(&mut found);
                }
                all.extend(found);
            }
            Err(error) => failure = Some(Error::Resolve(host.clone(), error.to_string())),
        }
    }
    all.truncate(ADDRESSES_MAX);
    failure.filter(|_| all.is_empty()).map_or(Ok(all), Err)
}

pub async fn tcp(remotes: &[SocketAddr], locals: &[IpAddr]) -> Result<TcpStream, Error> {
    race(remotes, |remote| {
        let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_nodelay(true)?;
        match locals.iter().find(|local| local.is_ipv4() == remote.is_ipv4()) {
            Some(&local) => socket.bind((local, 0).into()).map_err(|e| Error::Local(local, e))?,
            None if locals.is_empty() => {}
            None => return Err(Error::NoLocal),
        }
        Ok(socket)
    })
    .await
}

/// Connects a socket from `open` to each address in turn, and keeps the first that succeeds.
/// The peer's state machine bounds the time.
pub async fn race(
    remotes: &[SocketAddr],
    open: impl Fn(SocketAddr) -> Result<TcpSocket, Error>,
) -> Result<TcpStream, Error> {
    let (mut waiting, mut attempts, mut failures) = (remotes.iter(), JoinSet::new(), Vec::new());
    loop {
        if let Some(&remote) = waiting.next() {
            let socket = open(remote);
            attempts
                .spawn(async move { (remote, async { Ok(socket?.connect(remote).await?) }.await) });
        }
        let ended = match waiting.len() {
            0 => Ok(attempts.join_next().await),
            _ => timeout(HEAD_START, attempts.join_next()).await,
        };
        match ended {
            Ok(Some(Ok((_, Ok(stream))))) => return Ok(stream),
            Ok(Some(Ok((remote, Err(error))))) => failures.push((remote, error)),
            Ok(None) => break,
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
    // The same one whatever the order, so that the log does not take it for news.
    Err(match failures.into_iter().min_by_key(|failure| failure.0) {
        Some((remote, error)) if remotes.len() > 1 => Error::At(remote, Box::new(error)),
        Some((_, error)) => error,
        None => Error::Io(std::io::ErrorKind::AddrNotAvailable.into()),
    })
}
