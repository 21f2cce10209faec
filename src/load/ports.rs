//! The source ports: connected UDP sockets that send and receive in batches.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, sendmmsg};
use socket2::{Domain, Socket, Type};

use super::BATCH;
use super::client::Outbox;
use crate::radius::packet::PACKET_BYTES_MAX;

/// Room for the datagrams of all 256 identifiers several times over, as the kernel counts them.
const SOCKET_BUFFER_BYTES: usize = 1 << 20;

pub fn open(target: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.connect(&target.into())?;
    Ok(socket)
}

pub struct Ports<'a> {
    sockets: &'a [Socket],
    send_headers: MultiHeaders<()>,
    receive_headers: MultiHeaders<()>,
    buffers: Vec<u8>,
    /// The sockets of the last `wait`, and their numbers.
    polled: Vec<PollFd<'a>>,
    polled_ports: Vec<usize>,
    /// The last error that the network reported, such as an ICMP port-unreachable. It ends
    /// nothing: the server may be restarting, and retries cover what was lost.
    pub error: Option<Errno>,
}

impl<'a> Ports<'a> {
    pub fn new(sockets: &'a [Socket]) -> Self {
        Self {
            sockets,
            send_headers: MultiHeaders::preallocate(BATCH, None),
            receive_headers: MultiHeaders::preallocate(BATCH, None),
            buffers: vec![0; BATCH * PACKET_BYTES_MAX],
            polled: Vec::new(),
            polled_ports: Vec::new(),
            error: None,
        }
    }

    pub fn send(&mut self, outbox: &Outbox) {
        let runs = outbox.packets.chunk_by(|a, b| a.0 == b.0);
        for batch in runs.flat_map(|run| run.chunks(BATCH)) {
            let mut slices = [[IoSlice::new(&[])]; BATCH];
            for (slice, (_, range)) in slices.iter_mut().zip(batch) {
                *slice = [IoSlice::new(&outbox.bytes[range.clone()])];
            }
            let fd = self.sockets[batch[0].0].as_raw_fd();
            let (mut unsent, mut failures) = (&slices[..batch.len()], 0);
            // One failure may only be the news of an earlier packet's fate.
            while !unsent.is_empty() && failures < 2 {
                let headers = &mut self.send_headers;
                match sendmmsg(fd, headers, unsent, [None; BATCH], [], MsgFlags::empty()) {
                    Ok(sent) => (unsent, failures) = (&unsent[sent.count()..], 0),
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
            let mut buffers = self.buffers.chunks_mut(PACKET_BYTES_MAX);
            let mut slices: [_; BATCH] =
                std::array::from_fn(|_| [IoSliceMut::new(buffers.next().unwrap_or_default())]);
            let (fd, headers) = (self.sockets[port].as_raw_fd(), &mut self.receive_headers);
            match recvmmsg(fd, headers, &mut slices, MsgFlags::MSG_DONTWAIT, None) {
                Ok(received) => {
                    handle(port, &mut received.map(|one| one.iovs().next().unwrap_or_default()));
                }
                Err(Errno::EAGAIN | Errno::EINTR) => {}
                Err(error) => self.error = Some(error),
            }
        }
    }
}
