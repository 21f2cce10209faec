//! From a record in a file to the request that stands for it.
//!
//! The gateway sees the replay's address and the present time, so the request itself must say
//! which NAS it is of and when it happened. It says so alike in every run.

use std::hash::Hasher;
use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::dry_run::{self, Admissions, Arrival};
use crate::formats::{Entry, Place};
use crate::radius::packet::PACKET_BYTES_MAX;
use crate::radius::{Packet, PacketWriter, attr, code};
use crate::record::{Record, SessionKey};
use crate::session::{Digest, Facts, KeyParts, Kind, Limits, Policy};
use crate::text::trim_nuls;

/// Sessions in each of the two generations of `Owners`.
const OWNERS_MAX: usize = 100_000;

/// A request without its Identifier and authenticators.
pub struct Request {
    pub place: Place,
    pub packet: Vec<u8>,
    /// What the journal knows it by.
    pub digest: u128,
    /// The same for any two records that the gateway might take to be of one session.
    pub lane: u128,
    /// An Accounting-On or -Off, which must neither overtake nor be overtaken.
    pub is_barrier: bool,
    /// The file does not say when it happened.
    pub is_timeless: bool,
    /// The gateway cannot tell its session from another that the file keeps apart.
    pub is_ambiguous: bool,
}

pub enum Prepared {
    Request(Request),
    /// The NAS's retry of an earlier record. With a time of its own added, it would look new.
    Duplicate,
    TooLong,
}

/// For each recent session as the gateway will see it, the session in the file that it is.
#[derive(Default)]
struct Owners {
    young: HashMap<u64, u64>,
    old: HashMap<u64, u64>,
}

impl Owners {
    /// Whether `seen_as` is free, or is `session`'s already.
    fn claim(&mut self, seen_as: SessionKey, session: SessionKey) -> bool {
        if self.young.len() >= OWNERS_MAX {
            self.old = std::mem::take(&mut self.young);
        }
        let earlier = || self.old.get(&seen_as[0]).copied().unwrap_or(session[0]);
        *self.young.entry(seen_as[0]).or_insert_with(earlier) == session[0]
    }
}

pub struct Preparer {
    admissions: Admissions,
    owners: Owners,
    wall_ms: u64,
}

impl Preparer {
    pub fn new(limits: Limits) -> Self {
        let admissions = Admissions::new(String::new(), limits);
        Self { admissions, owners: Owners::default(), wall_ms: dry_run::today_ms() }
    }

    /// `source`, `client` and `key` tell the record's session from others in the file.
    pub fn prepare(
        &mut self,
        entry: &Entry,
        source: SocketAddr,
        client: &str,
        key: KeyParts,
    ) -> Prepared {
        self.wall_ms = entry.wall_ms.unwrap_or(self.wall_ms);
        let policy = Policy { key, ..Policy::default() };
        let arrival =
            Arrival { packet: entry.packet(), source, client, policy, wall_ms: self.wall_ms };
        let mut prepared = Prepared::Duplicate;
        self.admissions.feed(arrival, |record| {
            prepared = request(entry, record, &mut self.owners);
        });
        prepared
    }
}

fn request(entry: &Entry, record: &Record, owners: &mut Owners) -> Prepared {
    let facts = Facts::read(record.packet);
    let stamp = (facts.stamp.is_none() && entry.wall_ms.is_some()).then_some(record.event_secs);
    let address = entry.source.filter(|_| entry.nas_address().is_none()).map(|own| own.ip());
    let mut packet = rewrite(record.packet, stamp, address);

    let mut claim = |bytes: &[u8]| {
        Packet::parsed_earlier(bytes).is_some_and(|packet| {
            let anywhere = IpAddr::from([0; 4]);
            let digest = Digest::new(packet, &facts, anywhere, "", &Policy::default());
            owners.claim(digest.key, record.session_key)
        })
    };
    let mut is_ambiguous = !claim(&packet);
    // Behind a proxy, NASes share the source, and the gateway would let it outrank their names.
    if is_ambiguous && record.packet.attributes().first(attr::NAS_IDENTIFIER).is_some() {
        let by_name = rewrite(record.packet, stamp, None);
        if claim(&by_name) {
            (packet, is_ambiguous) = (by_name, false);
        }
    }
    if packet.len() > PACKET_BYTES_MAX {
        return Prepared::TooLong;
    }
    let session_id = record.packet.attributes().first(attr::ACCT_SESSION_ID).unwrap_or_default();
    Prepared::Request(Request {
        place: entry.place,
        packet,
        digest: entry.text_digest.unwrap_or_else(|| packet_digest(record, stamp)),
        lane: SipHasher13::new().hash(trim_nuls(session_id)).as_u128(),
        is_barrier: facts.is_reboot(),
        is_timeless: facts.stamp.or(stamp).is_none(),
        is_ambiguous: is_ambiguous && facts.kind != Kind::Event,
    })
}

/// Journals keep this hash.
fn packet_digest(record: &Record, stamp: Option<u32>) -> u128 {
    let mut hasher = SipHasher13::new();
    hasher.write(&record.fingerprint.to_le_bytes());
    hasher.write(&stamp.unwrap_or(0).to_le_bytes());
    hasher.write(record.source.ip().to_string().as_bytes());
    hasher.finish128().as_u128()
}

/// Leaves out what belonged to the original's last hop.
fn rewrite(original: Packet, stamp: Option<u32>, address: Option<IpAddr>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(original.bytes().len() + 48);
    let mut writer = PacketWriter::new(&mut bytes, code::ACCOUNTING_REQUEST, 0);
    for (kind, value) in original.attributes() {
        match kind {
            attr::MESSAGE_AUTHENTICATOR | attr::PROXY_STATE => {}
            // One of another length is text, which a mapping may read.
            attr::EVENT_TIMESTAMP if stamp.is_some() && value.len() == 4 => {}
            _ => _ = writer.put(kind, value),
        }
    }
    match address.map(|address| address.to_canonical()) {
        Some(IpAddr::V4(address)) => _ = writer.put(attr::NAS_IP_ADDRESS, &address.octets()),
        Some(IpAddr::V6(address)) => _ = writer.put(attr::NAS_IPV6_ADDRESS, &address.octets()),
        None => {}
    }
    if let Some(secs) = stamp {
        writer.put_integer(attr::EVENT_TIMESTAMP, secs);
    }
    bytes
}
