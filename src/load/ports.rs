//! The source ports: connected UDP sockets that send and receive in batches.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, recvmmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

use super::BATCH;
use super::client::Outbox;
use crate::datagram::Sender;

/// The most that the kernel hands over at once.
const BUFFER_BYTES: usize = 64 << 10;

/// Room for the datagrams of all 256 identifiers several times over, as the kernel counts them.
const SOCKET_BUFFER_BYTES: usize = 1 << 20;

pub fn open(target: SocketAddr, offloads: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    // Responses that were sent together may then be read together. It only saves time.
    let _ = setsockopt(&socket, sockopt::UdpGroSegment, &offloads);
    socket.connect(&target.into())?;
    Ok(socket)
}

pub struct Ports<'a> {
    sockets: &'a [Socket],
    sender: Sender,
    buffers: Vec<u8>,
    /// The sockets of the last `wait`, and their numbers.
    polled: Vec<PollFd<'a>>,
    polled_ports: Vec<usize>,
    /// The last error that the network reported, such as an ICMP port-unreachable. It ends
    /// nothing: the server may be restarting, and retries cover what was lost.
    pub error: Option<Errno>,
}

impl<'a> Ports<'a> {
    pub fn new(sockets: &'a [Socket], offloads: bool) -> Self {
        Self {
            sockets,
            sender: if offloads { Sender::new(&sockets[0]) } else { Sender::default() },
            buffers: vec![0; BATCH * BUFFER_BYTES],
            polled: Vec::new(),
            polled_ports: Vec::new(),
            error: None,
        }
    }

    pub fn send(&mut self, outbox: &Outbox) {
        for mut unsent in outbox.packets.chunk_by(|a, b| a.0 == b.0) {
            let (socket, mut failures) = (&self.sockets[unsent[0].0], 0);
            // One failure may only be the news of an earlier packet's fate.
            while !unsent.is_empty() && failures < 2 {
                let datagrams =
                    unsent.iter().map(|(_, range)| (None, &outbox.bytes[range.clone()]));
                match self.sender.send(socket, None, datagrams) {
                    Ok(count) => (unsent, failures) = (&unsent[count..], 0),
                    Err(error) => (self.error, failures) = (Some(error), failures + 1),
                }
            }
        }
    }

    /// Sleeps until one of the ports that `is_wanted` has input, for at most `limit`.
    pub fn wait(&mut self, limit: Duration, is_wanted: impl Fn(usize) -> bool) -> io::Result<()> {
        let sockets = self.sockets;
        self.polled_ports.clear();
        self.polled_ports.extend((0..sockets.len()).filter(|port| is_wanted(*port)));
        self.polled.clear();
        let interest = |port: &usize| PollFd::new(sockets[*port].as_fd(), PollFlags::POLLIN);
        self.polled.extend(self.polled_ports.iter().map(interest));
        // Unlike poll and epoll_wait, ppoll can sleep for less than a millisecond.
        match ppoll(&mut self.polled, Some(limit.into()), None) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Reads a batch from each port that `wait` found ready.
    pub fn receive(&mut self, mut handle: impl FnMut(usize, &mut dyn Iterator<Item = &[u8]>)) {
        for (polled, &port) in self.polled.iter().zip(&self.polled_ports) {
            if polled.any() == Some(false) {
                continue;
            }
            let mut buffers = self.buffers.chunks_mut(BUFFER_BYTES);
            let mut slices: [_; BATCH] =
                std::array::from_fn(|_| [IoSliceMut::new(buffers.next().unwrap_or_default())]);
            let mut headers = MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(i32)));
            match recvmmsg(
                self.sockets[port].as_raw_fd(),
                &mut headers,
                &mut slices,
                MsgFlags::MSG_DONTWAIT,
                None,
            ) {
                Ok(received) => {
                    handle(port, &mut received.flat_map(datagrams));
                }
                Err(Errno::EAGAIN | Errno::EINTR) => {}
                Err(error) => self.error = Some(error),
            }
        }
    }
}

fn datagrams<'a>(received: RecvMsg<'_, 'a, ()>) -> impl Iterator<Item = &'a [u8]> {
    let segment_bytes = received.cmsgs().into_iter().flatten().find_map(|message| match message {
        ControlMessageOwned::UdpGroSegments(bytes @ 1..) => Some(bytes as usize),
        _ => None,
    });
    let bytes = received.iovs().next().unwrap_or_default();
    bytes.chunks(segment_bytes.unwrap_or(BUFFER_BYTES)).chain(bytes.is_empty().then_some(bytes))
}
