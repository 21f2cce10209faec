//! More requests than `radiam load` can make while it shares the cores with the gateway.
//!
//! The packets are made beforehand, padded to one size and sent 60 to a call, which the kernel
//! cuts apart. Responses are left unread.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use radiam::load::{Generator, Workload};
use radiam::radius::Secret;
use radiam::time::Clock;

use crate::rig::SECRET;

const DATAGRAM_BYTES: usize = 256;
const BURST: usize = 60;

pub struct Flood(Vec<u8>);

impl Flood {
    pub fn new(records: u64) -> Self {
        let workload = Workload {
            sessions: 100_000,
            interims: None,
            records: Some(records),
            nases: 8,
            seed: 0,
        };
        let (mut generator, secret) = (Generator::new(workload), Secret::new(SECRET));
        let (mut bytes, now_secs) = (Vec::new(), Clock::start().now().wall_secs());
        while let Some(record) = generator.take(now_secs) {
            let end = bytes.len() + DATAGRAM_BYTES;
            generator.write(&record, record.subscriber as u8, 0, &secret, &mut bytes);
            assert!(bytes.len() <= end);
            bytes.resize(end, 0);
            generator.finish(&record);
        }
        Self(bytes)
    }

    /// Returns how long it took.
    pub fn send(&self, target: SocketAddr, rate: f64) -> Duration {
        let sockets = [(); 16].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        for socket in &sockets {
            setsockopt(socket, sockopt::UdpGsoSegment, &(DATAGRAM_BYTES as i32)).unwrap();
        }
        let start = Instant::now();
        for (index, burst) in self.0.chunks(BURST * DATAGRAM_BYTES).enumerate() {
            std::thread::sleep(
                Duration::from_secs_f64((index * BURST) as f64 / rate)
                    .saturating_sub(start.elapsed()),
            );
            sockets[index % sockets.len()].send_to(burst, target).unwrap();
        }
        start.elapsed()
    }
}
