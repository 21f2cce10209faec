//! Datagrams to and from a RADIUS server. The engine sees runs of whole packets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::{Error, Reporter};
use crate::diameter::peer::LinkEvent;
use crate::radius::Packet;
use crate::radius::packet::PACKET_BYTES_MAX;

/// The most datagrams in one event.
const BATCH: usize = 128;

/// A connected socket hears only from its server, and learns when nothing listens there.
pub async fn connect(remotes: &[SocketAddr], locals: &[IpAddr]) -> Result<UdpSocket, Error> {
    let local_for = |remote: &SocketAddr| match locals {
        [] if remote.is_ipv4() => Some(Ipv4Addr::UNSPECIFIED.into()),
        [] => Some(Ipv6Addr::UNSPECIFIED.into()),
        _ => locals.iter().copied().find(|local| local.is_ipv4() == remote.is_ipv4()),
    };
    let mut pairs = remotes.iter().filter_map(|remote| Some((local_for(remote)?, *remote)));
    let (local, remote) = pairs.next().ok_or(Error::NoLocal)?;
    let socket = UdpSocket::bind((local, 0)).await.map_err(|error| Error::Local(local, error))?;
    socket.connect(remote).await?;
    Ok(socket)
}

/// Ends only with an error.
pub async fn carry(
    socket: &UdpSocket,
    mut to_write: mpsc::Receiver<Vec<u8>>,
    reporter: &Reporter,
) -> io::Result<()> {
    reporter.report(LinkEvent::Connected(socket.local_addr()?.ip().into())).await;
    let write = async {
        while let Some(bytes) = to_write.recv().await {
            let mut rest = &bytes[..];
            while let Ok(packet) = Packet::parse(rest) {
                rest = &rest[packet.bytes().len()..];
                socket.send(packet.bytes()).await?;
            }
            reporter.report(LinkEvent::Written(bytes)).await;
        }
        std::future::pending().await
    };
    let read = async {
        let mut buffer = vec![0; PACKET_BYTES_MAX];
        loop {
            let (mut received, mut run) = (socket.recv(&mut buffer).await, Vec::new());
            for left in (0..BATCH).rev() {
                let Ok(length) = received else { break };
                run.extend(Packet::parse(&buffer[..length]).map_or(&[][..], Packet::bytes));
                if left > 0 {
                    received = socket.try_recv(&mut buffer);
                }
            }
            reporter.report(LinkEvent::Received(run.into())).await;
            match received {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
    };
    tokio::select! {
        outcome = write => outcome,
        outcome = read => outcome,
    }
}
