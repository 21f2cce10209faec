//! The least that any durable responder must do: receive, verify, append, sync and answer.
//!
//! One thread receives and verifies while a second syncs and answers the batch before. The file
//! is written in full beforehand, so that a sync has no metadata to flush.

use std::fs::File;
use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Condvar, Mutex};

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, setsockopt, sockopt};
use radiam::datagram::{BATCH, Sender};
use radiam::radius::Secret;
use radiam::radius::authenticator::ZEROS;

use crate::rig::SECRET;

const FILE_BYTES: u64 = 256 << 20;

#[derive(Default)]
struct Batch {
    packets: Vec<u8>,
    responses: Vec<(Option<SocketAddr>, [u8; 20])>,
}

pub fn serve(address: SocketAddr, dir: &Path) -> ! {
    let file = File::create(dir.join("log")).unwrap();
    for offset in (0..FILE_BYTES).step_by(4096) {
        file.write_all_at(&[0; 4096], offset).unwrap();
    }
    file.sync_all().unwrap();
    let socket = UdpSocket::bind(address).unwrap();
    setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
    let (filling, filled) = (Mutex::new(Batch::default()), Condvar::new());
    std::thread::scope(|scope| {
        scope.spawn(|| receive(&socket, &filling, &filled));
        let (mut batch, mut offset) = (Batch::default(), 0);
        let mut sender = Sender::new(&socket);
        loop {
            let waited =
                filled.wait_while(filling.lock().unwrap(), |next| next.responses.is_empty());
            std::mem::swap(&mut batch, &mut *waited.unwrap());
            file.write_all_at(&batch.packets, offset).unwrap();
            file.sync_data().unwrap();
            offset = (offset + batch.packets.len() as u64) % (FILE_BYTES - (8 << 20));
            let mut unsent = &batch.responses[..];
            while !unsent.is_empty() {
                let datagrams = unsent.iter().map(|(to, response)| (*to, &response[..]));
                unsent = &unsent[sender.send(&socket, None, datagrams).unwrap()..];
            }
            batch.packets.clear();
            batch.responses.clear();
        }
    })
}

fn receive(socket: &UdpSocket, filling: &Mutex<Batch>, filled: &Condvar) {
    let secret = Secret::new(SECRET);
    let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
    let (mut buffers, mut verified) = (vec![0; BATCH * 4096], Batch::default());
    loop {
        let mut slices: Vec<_> =
            buffers.chunks_mut(4096).map(|buffer| [IoSliceMut::new(buffer)]).collect();
        for datagram in
            recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::MSG_WAITFORONE, None)
                .unwrap()
        {
            let Some(packet) = datagram.iovs().next().filter(|packet| packet.len() >= 20) else {
                continue;
            };
            if secret.has_signed(packet, &ZEROS) {
                let mut response = [0; 20];
                response[..4].copy_from_slice(&[5, packet[1], 0, 20]);
                secret.sign(&mut response, packet[4..20].try_into().unwrap());
                verified.packets.extend_from_slice(packet);
                verified.responses.push((datagram.address.map(SocketAddr::from), response));
            }
        }
        let mut next = filling.lock().unwrap();
        next.packets.append(&mut verified.packets);
        next.responses.append(&mut verified.responses);

        drop(next);
        filled.notify_one();
    }
}
