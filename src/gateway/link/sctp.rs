//! An SCTP association of the kernel's, in the one-to-one style (RFC 6458 §4).

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use nix::libc;
use nix::sys::socket::setsockopt;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};
use tracing::warn;

use super::{Error, dial};

/// The payload protocol identifier of Diameter in clear (RFC 6733 §2.1.1).
const PPID: u32 = 46;

mod option {
    use nix::libc::{self, IPPROTO_SCTP, SCTP_DEFAULT_SNDINFO, SCTP_NODELAY};
    use nix::sys::socket::{SockaddrIn, SockaddrIn6};
    use nix::{setsockopt_impl, sockopt_impl};

    /// What `sctp_bindx` calls, from linux/sctp.h.
    const BINDX_ADD: libc::c_int = 100;

    sockopt_impl!(NoDelay, SetOnly, IPPROTO_SCTP, SCTP_NODELAY, bool);
    // `struct sctp_sndinfo`: stream and flags, PPID, context, association.
    sockopt_impl!(SendInfo, SetOnly, IPPROTO_SCTP, SCTP_DEFAULT_SNDINFO, [u32; 4]);
    sockopt_impl!(BindV4, SetOnly, IPPROTO_SCTP, BINDX_ADD, SockaddrIn);
    sockopt_impl!(BindV6, SetOnly, IPPROTO_SCTP, BINDX_ADD, SockaddrIn6);
}

/// tokio's TCP type serves to wait on any stream socket. Its own reading does not: it takes a short
/// read to mean that nothing is left, and SCTP hands over one message a call.
pub struct Association(TcpStream);

/// Returns our addresses too. One of `remotes` is enough: the peer's INIT ACK lists all of its own.
pub async fn connect(
    remotes: &[SocketAddr],
    configured: &[IpAddr],
) -> Result<(Association, Vec<IpAddr>), Error> {
    let locals = if configured.is_empty() { sources(remotes)? } else { present(configured)? };
    let stream = dial::race(remotes, |remote| open(remote, &locals)).await?;
    Ok((Association(stream), locals))
}

/// The addresses from which the routing table reaches `remotes`. An unbound socket would offer the
/// peer every address of this machine, also those that it cannot reach.
fn sources(remotes: &[SocketAddr]) -> Result<Vec<IpAddr>, Error> {
    keep_usable(remotes.iter().map(|&remote| {
        // Connecting a UDP socket sends nothing.
        let probe = Socket::new(Domain::for_address(remote), Type::DGRAM, None)?;
        probe.connect(&remote.into())?;
        Ok(UdpSocket::from(probe).local_addr()?.ip())
    }))
}

/// An interface that has lost its address must not take the other paths with it.
fn present(configured: &[IpAddr]) -> Result<Vec<IpAddr>, Error> {
    let locals = keep_usable(configured.iter().map(|&local| {
        UdpSocket::bind((local, 0)).map(|_| local).map_err(|error| Error::Local(local, error))
    }))?;
    for address in configured.iter().filter(|address| !locals.contains(address)) {
        warn!(%address, "SCTP goes on without a local_address that this machine does not have");
    }
    Ok(locals)
}

/// Fails only if every one did.
fn keep_usable(all: impl Iterator<Item = Result<IpAddr, Error>>) -> Result<Vec<IpAddr>, Error> {
    let (mut usable, mut failure) = (Vec::new(), None);
    for outcome in all {
        match outcome {
            Ok(address) if usable.contains(&address) => {}
            Ok(address) => usable.push(address),
            Err(error) => failure = Some(error),
        }
    }
    failure.filter(|_| usable.is_empty()).map_or(Ok(usable), Err)
}

fn open(remote: SocketAddr, locals: &[IpAddr]) -> Result<TcpSocket, Error> {
    if !locals.iter().any(|local| local.is_ipv4() == remote.is_ipv4()) {
        return Err(Error::NoLocal);
    }
    // An IPv6 socket takes addresses of both versions.
    let domain = if locals.iter().any(IpAddr::is_ipv6) { Domain::IPV6 } else { Domain::IPV4 };
    let socket =
        Socket::new(domain, Type::STREAM.nonblocking(), Some(Protocol::SCTP)).map_err(|error| {
            match error.raw_os_error() {
                Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => Error::NoSctp,
                _ => error.into(),
            }
        })?;
    setsockopt(&socket, option::NoDelay, &true).map_err(io::Error::from)?;
    // Everything goes in order on stream 0: other streams could overtake a session's records.
    setsockopt(&socket, option::SendInfo, &[0, PPID.to_be(), 0, 0]).map_err(io::Error::from)?;
    for &local in locals {
        match SocketAddr::new(local, 0) {
            SocketAddr::V4(address) => setsockopt(&socket, option::BindV4, &address.into()),
            SocketAddr::V6(address) => setsockopt(&socket, option::BindV6, &address.into()),
        }
        .map_err(|errno| Error::Local(local, errno.into()))?;
    }
    Ok(TcpSocket::from_std_stream(socket.into()))
}

impl AsyncRead for &Association {
    /// Takes all the messages that wait and fit, so that the engine gets them as one batch.
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        loop {
            let has_some = buffer.filled().len() > before;
            if !has_some {
                ready!(self.0.poll_read_ready(cx))?;
            }
            match self.0.try_read_buf(buffer) {
                Ok(1..) if buffer.remaining() > 0 => {}
                Err(error) if !has_some && error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if !has_some => return Poll::Ready(Err(error)),
                // After an error, the next read finds the association gone.
                _ => return Poll::Ready(Ok(())),
            }
        }
    }
}

impl AsyncWrite for &Association {
    /// Sends the first Diameter message of `bytes` as one SCTP message, which is all or nothing.
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let message = match *bytes {
            [_, a, b, c, ..] => bytes.get(..u32::from_be_bytes([0, a, b, c]) as usize),
            _ => None,
        };
        loop {
            ready!(self.0.poll_write_ready(cx))?;
            match self.0.try_write(message.unwrap_or(bytes)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(socket2::SockRef::from(&self.0).shutdown(std::net::Shutdown::Write))
    }
}
