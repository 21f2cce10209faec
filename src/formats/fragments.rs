//! Putting fragmented IP packets together, in bounded memory.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::network::{Fragment, IpPacket};

const PENDING_MAX: usize = 1024;
/// RFC 8200 §4.5.
const WAIT_MS: u64 = 60_000;
/// No RADIUS packet with its headers is longer.
const PAYLOAD_BYTES_MAX: usize = 8192;
/// Offsets count in these.
const UNIT_BYTES: usize = 8;

struct Pending {
    key: (IpAddr, IpAddr, u8, u32),
    began_ms: u64,
    bytes: Vec<u8>,
    has_unit: Vec<bool>,
    length: Option<usize>,
    /// The frame with the first fragment, if that is of a request which must not go missing.
    wanted_frame: Option<u64>,
    /// A capture on several interfaces has each fragment more than once.
    was_whole: bool,
}

#[derive(Default)]
pub struct Fragments {
    /// Oldest first.
    pending: VecDeque<Pending>,
}

impl Fragments {
    /// The whole payload, if this was the last part that it lacked.
    pub fn add(
        &mut self,
        packet: &IpPacket,
        fragment: &Fragment,
        wall_ms: u64,
        wanted_frame: Option<u64>,
    ) -> Option<Vec<u8>> {
        let key = (packet.source, packet.destination, packet.protocol, fragment.id);
        let index = self.pending.iter().rposition(|own| own.key == key).unwrap_or_else(|| {
            self.pending.push_back(Pending {
                key,
                began_ms: wall_ms,
                bytes: Vec::new(),
                has_unit: Vec::new(),
                length: None,
                wanted_frame: None,
                was_whole: false,
            });
            self.pending.len() - 1
        });
        let own = &mut self.pending[index];
        own.wanted_frame = own.wanted_frame.or(wanted_frame);
        let (start, end) = (fragment.offset, fragment.offset + packet.payload.len());
        if packet.is_cut || end > PAYLOAD_BYTES_MAX || !fragment.is_last && end % UNIT_BYTES != 0 {
            return None;
        }
        own.bytes.resize(own.bytes.len().max(end), 0);
        own.has_unit.resize(own.bytes.len().div_ceil(UNIT_BYTES), false);
        own.bytes[start..end].copy_from_slice(packet.payload);
        own.has_unit[start / UNIT_BYTES..end.div_ceil(UNIT_BYTES)].fill(true);
        own.length = own.length.or(fragment.is_last.then_some(end));
        let length = own.length.take_if(|_| !own.has_unit.contains(&false))?;
        own.has_unit.clear();
        own.was_whole = true;
        own.bytes.truncate(length);
        Some(std::mem::take(&mut own.bytes))
    }

    /// Gives up on packets that have waited too long, or on all if the capture has ended. Returns
    /// at the first that was wanted, with its frame.
    pub fn expire(&mut self, wall_ms: Option<u64>) -> Option<u64> {
        loop {
            let began_ms = self.pending.front()?.began_ms;
            let is_old = wall_ms.is_none_or(|now_ms| now_ms.abs_diff(began_ms) > WAIT_MS);
            if !is_old && self.pending.len() < PENDING_MAX {
                return None;
            }
            let lost = self.pending.pop_front().filter(|own| !own.was_whole);
            if let Some(frame) = lost.and_then(|own| own.wanted_frame) {
                return Some(frame);
            }
        }
    }
}
