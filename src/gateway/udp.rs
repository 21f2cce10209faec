//! The RADIUS sockets: batches in, batches out, and each reply from the address that was asked.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::libc;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tracing::warn;

use super::intake::{Intake, Path, Reply};
use crate::config::Config;
use crate::datagram::{BATCH, Sender};
use crate::radius::packet::PACKET_BYTES_MAX;
use crate::time::{Clock, Throttle};

/// Some thousands of requests: enough for a slow sync, too few to outlast a NAS's patience.
pub const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

/// `siblings` are all the addresses listened on. `is_shared` lets several sockets have this one.
pub fn bind(address: SocketAddr, siblings: &[SocketAddr], is_shared: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_port(is_shared)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
    }
    match address.ip() {
        ip if !ip.is_unspecified() => {}
        IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        IpAddr::V6(_) => {
            socket.set_only_v6(
                siblings.iter().any(|other| other.is_ipv4() && other.port() == address.port()),
            )?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

pub struct Listener {
    index: u32,
    socket: UdpSocket,
    is_wildcard: bool,
    pub send_failures: AtomicU64,
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::V4(v4.into()));
    v4.or_else(|| address.as_sockaddr_in6().map(|&v6| SocketAddr::V6(v6.into())))
}

fn asked_address(message: ControlMessageOwned) -> Option<IpAddr> {
    match message {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    }
}

impl Listener {
    pub fn new(index: u32, socket: Socket) -> io::Result<Self> {
        let is_wildcard =
            socket.local_addr()?.as_socket().is_some_and(|local| local.ip().is_unspecified());
        Ok(Self {
            index,
            socket: UdpSocket::from_std(socket.into())?,
            is_wildcard,
            send_failures: AtomicU64::new(0),
        })
    }

    /// Verifies what arrives and passes it on, until nobody takes it.
    pub async fn receive(
        self: Arc<Self>,
        configs: watch::Receiver<Arc<Config>>,
        intakes: mpsc::Sender<Intake>,
    ) {
        let mut buffers = vec![0; BATCH * PACKET_BYTES_MAX];
        while let (Ok(()), Ok(permit)) = (self.socket.readable().await, intakes.reserve().await) {
            let _ = self.socket.try_io(Interest::READABLE, || {
                let config = configs.borrow().clone();
                let intake = self.receive_batch(&config, &mut buffers)?;
                let is_drained = intake.authentic.len() + intake.discarded.len() < BATCH;
                permit.send(intake);
                // Saying so now saves the call that would find the socket empty.
                if is_drained { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
        }
    }

    fn receive_batch(&self, config: &Arc<Config>, buffers: &mut [u8]) -> nix::Result<Intake> {
        let mut buffers = buffers.chunks_mut(PACKET_BYTES_MAX);
        let mut slices: [_; BATCH] =
            std::array::from_fn(|_| [IoSliceMut::new(buffers.next().unwrap_or_default())]);
        // The kernel overwrites the lengths in the headers, so they are made anew.
        let control = self.is_wildcard.then(|| nix::cmsg_space!(libc::in6_pktinfo));
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, control);
        let received = recvmmsg(
            self.socket.as_raw_fd(),
            &mut headers,
            &mut slices,
            MsgFlags::MSG_DONTWAIT,
            None,
        )?;
        let mut intake = Intake::new(config.clone(), BATCH);
        for datagram in received {
            let Some(nas) = datagram.address.as_ref().and_then(socket_address) else { continue };
            let local =
                datagram.cmsgs().ok().and_then(|mut messages| messages.find_map(asked_address));
            let bytes = datagram.iovs().next().unwrap_or_default();
            intake.add(&config.radius, Path { socket: self.index, nas, local }, bytes);
        }
        Ok(intake)
    }

    /// Sends replies until no more can come.
    pub async fn send(self: Arc<Self>, mut batches: mpsc::Receiver<Vec<Reply>>, clock: Clock) {
        let (mut sender, mut complaints) = (Sender::new(&self.socket), Throttle::default());
        while let Some(mut batch) = batches.recv().await {
            // Replies that are alike can share the way through the network stack.
            batch.sort_by_key(|Reply { path, response }| {
                (path.local, response.len(), path.nas.port(), path.nas.ip())
            });
            let mut unsent = &batch[..];
            while let Some(first) = unsent.first() {
                let local = first.path.local;
                let run = unsent.iter().take_while(move |reply| reply.path.local == local);
                let datagrams = run.map(|reply| (Some(reply.path.nas), &reply.response[..]));
                let send = || Ok(sender.send(&self.socket, local, datagrams.clone())?);
                match self.socket.async_io(Interest::WRITABLE, send).await {
                    Ok(count) => unsent = &unsent[count..],
                    Err(cause) => {
                        self.send_failures.fetch_add(1, Ordering::Relaxed);
                        if let Some(suppressed) = complaints.pass(clock.now()) {
                            warn!(nas = %first.path.nas, suppressed, "cannot send an Accounting-Response: {cause}");
                        }
                        unsent = &unsent[1..];
                    }
                }
            }
        }
    }

    /// The datagrams that the kernel has dropped for want of room, where it says so.
    pub fn kernel_drops(&self) -> Option<u64> {
        const INODE_COLUMN: usize = 9;
        let inode = nix::sys::stat::fstat(&self.socket).ok()?.st_ino.to_string();
        ["/proc/net/udp", "/proc/net/udp6"].into_iter().find_map(|table| {
            let text = std::fs::read_to_string(table).ok()?;
            let row = text
                .lines()
                .find(|row| row.split_whitespace().nth(INODE_COLUMN) == Some(&inode))?;
            row.split_whitespace().next_back()?.parse().ok()
        })
    }
}
