//! Usage since the session's previous record.
//!
//! It is worked out when a record arrives and stored with it, so every resend bills the same.

use super::facts::{Facts, Kind};
use crate::codec::{Fields, Put};
use crate::radius::{Packet, attr, integer};
use crate::record::Record;

/// The attributes that count up through a session, as the NAS sent them. Octets include Gigawords.
pub const COUNTERS: [u8; 5] = [
    attr::ACCT_INPUT_OCTETS,
    attr::ACCT_OUTPUT_OCTETS,
    attr::ACCT_INPUT_PACKETS,
    attr::ACCT_OUTPUT_PACKETS,
    attr::ACCT_SESSION_TIME,
];
/// A counter that loses less than this share has slipped. To call it a reset would bill it again.
const SLIP_DIVISOR: u64 = 10;

/// A value for each of `COUNTERS` that the record has.
pub type Readings = [Option<u64>; COUNTERS.len()];

pub(super) fn readings(packet: Packet, facts: &Facts, gigawords: Option<[u32; 2]>) -> Readings {
    let octets = |side: usize| {
        let high = gigawords.map(|highs| highs[side]).or(facts.gigawords[side]).unwrap_or(0);
        facts.octets[side].map(|low| u64::from(high) << 32 | u64::from(low))
    };
    let packets = |wanted| {
        let own = packet.attributes().filter(|(kind, _)| *kind == wanted);
        own.filter_map(|(_, value)| integer(value)).next().map(u64::from)
    };
    match facts.kind {
        Kind::Start => Readings::default(),
        _ => [
            octets(0),
            octets(1),
            packets(attr::ACCT_INPUT_PACKETS),
            packets(attr::ACCT_OUTPUT_PACKETS),
            facts.session_secs.map(u64::from),
        ],
    }
}

/// What the record adds to each counter that it has.
///
/// A record that was stored while no mapping asked for this has none. Nor have those before it,
/// so it leaves its usage to the next, unless it is the last.
pub fn deltas(record: &Record) -> Readings {
    let facts = Facts::read(record.packet);
    let readings = readings(record.packet, &facts, record.traits.gigawords);
    let mut stored = Fields(record.deltas);
    match facts.kind {
        Kind::Interim if stored.is_empty() => readings.map(|reading| reading.and(Some(0))),
        _ if stored.is_empty() => readings,
        _ => readings.map(|reading| reading.and(stored.varint())),
    }
}

/// The reading of each counter up to which its usage has been given out.
#[derive(Clone, Copy, Default)]
pub(super) struct Marks([u64; COUNTERS.len()]);

impl Marks {
    /// Moves on to these readings, and returns the usage between.
    pub fn advance(&mut self, readings: Readings) -> Self {
        Self(std::array::from_fn(|index| {
            let mark = &mut self.0[index];
            match readings[index] {
                Some(reading) if reading >= *mark => reading - std::mem::replace(mark, reading),
                Some(reading) if *mark - reading >= *mark / SLIP_DIVISOR => {
                    *mark = reading;
                    reading
                }
                _ => 0,
            }
        }))
    }

    pub fn rises(&self, readings: Readings) -> Readings {
        std::array::from_fn(|index| readings[index].filter(|&reading| reading > self.0[index]))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|&count| _ = out.varint(count));
    }

    pub fn decode(fields: &mut Fields) -> Option<Self> {
        let mut marks = Self::default();
        for mark in &mut marks.0 {
            *mark = fields.varint()?;
        }
        Some(marks)
    }
}
