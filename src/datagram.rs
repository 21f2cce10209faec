//! Sending UDP datagrams in batches.
//!
//! Datagrams of one size to one address pass through the network stack as one buffer, which the
//! kernel or the network card cuts apart (`UDP_SEGMENT`). On the wire they are the same.

use std::io::IoSlice;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, cmsg_space, getsockopt, sendmmsg,
    sockopt,
};

/// Buffers in one system call, and datagrams in one buffer.
pub const BATCH: usize = 64;
/// A datagram that might need fragments cannot be a segment.
const SEGMENT_BYTES_MAX: usize = 1000;

/// Its destination, unless the socket is connected, and its bytes.
pub type Datagram<'a> = (Option<SocketAddr>, &'a [u8]);

struct Buffer {
    to: Option<SocketAddr>,
    range: Range<usize>,
    datagrams: usize,
}

/// The default one never segments.
#[derive(Default)]
pub struct Sender {
    can_segment: bool,
    bytes: Vec<u8>,
    buffers: Vec<Buffer>,
}

impl Sender {
    pub fn new(socket: &impl AsFd) -> Self {
        // A kernel without the option would ignore the request, and send one long datagram.
        let can_segment = getsockopt(socket, sockopt::UdpGsoSegment).is_ok();
        Self { can_segment, ..Self::default() }
    }

    /// Sends the first of `datagrams` from `source`, and returns how many. An error is the first's.
    pub fn send<'a>(
        &mut self,
        socket: &impl AsFd,
        source: Option<IpAddr>,
        datagrams: impl Iterator<Item = Datagram<'a>> + Clone,
    ) -> nix::Result<usize> {
        let segment_bytes = self.pack(datagrams.clone(), self.can_segment);
        match self.transmit(socket, source, segment_bytes) {
            Err(Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE) if segment_bytes.is_some() => {
                // Some routes cannot segment, such as those through IPsec.
                self.pack(datagrams, false);
                self.transmit(socket, source, None).inspect(|_| self.can_segment = false)
            }
            outcome => outcome,
        }
    }

    /// Returns the size at which the buffers must be cut. One size serves a whole call.
    fn pack<'a>(
        &mut self,
        datagrams: impl Iterator<Item = Datagram<'a>>,
        may_segment: bool,
    ) -> Option<u16> {
        self.bytes.clear();
        self.buffers.clear();
        let (mut longest, mut is_segmented) = (0, false);
        for (to, bytes) in datagrams {
            let (start, end) = (self.bytes.len(), self.bytes.len() + bytes.len());
            let is_alike = |last: &&mut Buffer| {
                last.to == to && last.range.len() == last.datagrams * bytes.len()
            };
            let is_full = self.buffers.len() == BATCH;
            let last = self.buffers.last_mut().filter(is_alike);
            match last.filter(|last| {
                may_segment && last.datagrams < BATCH && bytes.len() <= SEGMENT_BYTES_MAX
            }) {
                Some(last) if bytes.len() == longest => {
                    (last.range.end, last.datagrams, is_segmented) =
                        (end, last.datagrams + 1, true);
                }
                Some(_) => break,
                None if is_full || is_segmented && bytes.len() > longest => {
                    break;
                }
                None => self.buffers.push(Buffer { to, range: start..end, datagrams: 1 }),
            }
            longest = longest.max(bytes.len());
            self.bytes.extend_from_slice(bytes);
        }
        is_segmented.then_some(longest as u16)
    }

    fn transmit(
        &self,
        socket: &impl AsFd,
        source: Option<IpAddr>,
        segment_bytes: Option<u16>,
    ) -> nix::Result<usize> {
        let (v4, v6, mut messages, mut space) =
            (source_v4(source), source_v6(source), Vec::new(), 0);
        if let Some(info) = &v4 {
            messages.push(ControlMessage::Ipv4PacketInfo(info));
            space += cmsg_space::<libc::in_pktinfo>();
        }
        if let Some(info) = &v6 {
            messages.push(ControlMessage::Ipv6PacketInfo(info));
            space += cmsg_space::<libc::in6_pktinfo>();
        }
        if let Some(bytes) = &segment_bytes {
            messages.push(ControlMessage::UdpGsoSegments(bytes));
            space += cmsg_space::<u16>();
        }
        let parts = |buffer: &Buffer| {
            (
                [IoSlice::new(&self.bytes[buffer.range.clone()])],
                buffer.to.map(SockaddrStorage::from),
            )
        };
        let (slices, addresses): (Vec<_>, Vec<_>) = self.buffers.iter().map(parts).unzip();
        let mut headers =
            MultiHeaders::preallocate(slices.len(), (space > 0).then(|| vec![0; space]));
        let sent = sendmmsg(
            socket.as_fd().as_raw_fd(),
            &mut headers,
            &slices,
            addresses,
            messages,
            MsgFlags::empty(),
        )?;
        Ok(self.buffers.iter().take(sent.count()).map(|buffer| buffer.datagrams).sum())
    }
}

fn source_v4(source: Option<IpAddr>) -> Option<libc::in_pktinfo> {
    let IpAddr::V4(ip) = source? else { return None };
    let ipi_spec_dst = libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
    Some(libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: libc::in_addr { s_addr: 0 } })
}

fn source_v6(source: Option<IpAddr>) -> Option<libc::in6_pktinfo> {
    let IpAddr::V6(ip) = source? else { return None };
    Some(libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr: ip.octets() }, ipi6_ifindex: 0 })
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(200))]
        #[test]
        fn each_datagram_arrives_by_itself_and_from_the_chosen_address(
            runs in prop::collection::vec((0..2_usize, prop::sample::select(vec![20, 38, 1200]), 1..70_usize), 1..5)
        ) {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            let receivers = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
            for receiver in &receivers {
                receiver.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            }
            let each = runs.iter().flat_map(|&(to, length, count)| (0..count).map(move |n| (to, vec![n as u8; length])));
            let all: Vec<_> = each.collect();
            let (mut sender, mut unsent, source) = (Sender::new(&socket), &all[..], IpAddr::from([127, 0, 0, 9]));
            while !unsent.is_empty() {
                // No more at once than a default receive buffer holds.
                let datagrams = unsent.iter().take(70).map(|(to, bytes)| (receivers[*to].local_addr().ok(), &bytes[..]));
                let count = sender.send(&socket, Some(source), datagrams).unwrap();
                for (to, bytes) in unsent.split_off(..count).unwrap() {
                    let mut buffer = [0; 4096];
                    let (length, from) = receivers[*to].recv_from(&mut buffer).unwrap();
                    prop_assert_eq!((&buffer[..length], from.ip()), (&bytes[..], source));
                }
            }
        }
    }
}
