//! Requests in, ACRs out: the gateway's sessions and mappings, with no network and no spool.

use std::net::SocketAddr;
use std::sync::Arc;

use fastrand::Rng;

use crate::config::{self, Config};
use crate::diameter::base::Origin;
use crate::mapping::{Envelope, NoAcr, Plan, Translator, Translators};
use crate::radius::Packet;
use crate::record::Record;
use crate::session::{Digest, Facts, Kind, Limits, Place, Policy, Request, Sessions, Store};
use crate::time::SpoolTime;

const HISTORY_BYTES: usize = 8 << 20;
/// A closed session is remembered for at most about this many further records, so that memory
/// stays flat even if the file's time stands still.
const CLOSED_RECORDS_MAX: u64 = 100_000;
/// Time enough for a whole pass of the sweep, which goes in steps.
const SWEEP_LEAD_MS: u64 = 2000;

/// An Accounting-Request, as the gateway would have got it.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub packet: Packet<'a>,
    pub source: SocketAddr,
    pub client: &'a str,
    /// `counts_usage` need not be set for the mapping that the dry run itself was given.
    pub policy: Policy,
    /// Milliseconds since 1970.
    pub wall_ms: u64,
}

/// What becomes of a record.
pub enum Outcome<'a> {
    Sent {
        acr: &'a [u8],
        /// The one that has just written `acr`.
        translator: &'a Translator,
    },
    /// By a rule of the mapping.
    LeftOut,
    Rejected(String),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub duplicates: u64,
    /// Events, such as Accounting-On, are not counted.
    pub sessions: u64,
    pub made_up: u64,
    /// The sums of each session's latest input octets, output octets and Acct-Session-Time.
    pub usage: [u128; 3],
}

/// The records that were admitted and are yet to be translated.
#[derive(Default)]
struct Memory {
    next_seq: u64,
    records: Vec<(u64, Vec<u8>)>,
    last_serial: u64,
}

impl Store for Memory {
    fn next_ids(&self) -> (u64, u32) {
        (self.next_seq, self.next_seq as u32)
    }

    fn append(&mut self, record: &Record) {
        let mut bytes = Vec::new();
        record.encode(&mut bytes);
        self.records.push((record.seq, bytes));
        (self.next_seq, self.last_serial) = (record.seq + 1, record.serial);
    }
}

/// Where records would go.
struct Target {
    origin: Origin,
    diameter: Option<Arc<config::Diameter>>,
    /// Takes the place of the routes' mappings.
    mapping: Option<Arc<Plan>>,
    translators: Translators,
    acr: Vec<u8>,
}

/// Call `feed` for each request, and `finish` after the last. The same input gives the same ACRs.
pub struct DryRun {
    sessions: Sessions,
    memory: Memory,
    target: Target,
    totals: Totals,
    wall_ms: u64,
    prune_at_seq: u64,
}

impl DryRun {
    /// With one mapping, and defaults for all else.
    pub fn new(mapping: Arc<Plan>) -> Self {
        let origin = Origin { host: "radiam.example.net".into(), realm: "example.net".into() };
        Self::with(origin, Limits::default(), None, Some(mapping))
    }

    /// With a configuration's origin, routes and limits. `mapping` replaces all of its mappings.
    pub fn configured(config: &Config, mapping: Option<Arc<Plan>>) -> Self {
        let origin = config.diameter.settings.origin.clone();
        Self::with(origin, config.sessions, Some(config.diameter.clone()), mapping)
    }

    fn with(
        origin: Origin,
        limits: Limits,
        diameter: Option<Arc<config::Diameter>>,
        mapping: Option<Arc<Plan>>,
    ) -> Self {
        let translators = Translators::default();
        Self {
            sessions: Sessions::new(origin.host.clone(), limits, HISTORY_BYTES, Rng::with_seed(0)),
            memory: Memory::default(),
            target: Target { origin, diameter, mapping, translators, acr: Vec::new() },
            totals: Totals::default(),
            wall_ms: 0,
            prune_at_seq: CLOSED_RECORDS_MAX,
        }
    }

    /// Calls `each` for the request's record, unless it is a duplicate, and before that for any
    /// that the gateway would have made up by then.
    pub fn feed(&mut self, arrival: Arrival, mut each: impl FnMut(&Record, Outcome)) {
        let Arrival { source, client, mut policy, wall_ms, .. } = arrival;
        self.wall_ms = wall_ms;
        self.sweep(&mut each);

        policy.counts_usage |= self.target.mapping.as_ref().is_some_and(|plan| plan.uses_deltas);
        let mut bytes = Vec::with_capacity(arrival.packet.bytes().len());
        arrival.packet.copy_without_passwords(&mut bytes);
        let Some(packet) = Packet::parsed_earlier(&bytes) else { return };
        let source = SocketAddr::new(source.ip().to_canonical(), source.port());
        let facts = &Facts::read(packet);
        let digest = Digest::new(packet, facts, source.ip(), client, &policy);
        let time = SpoolTime { wall_ms, clock_ms: wall_ms };
        let request = Request { packet, facts, digest, source, client, policy: &policy, time };
        let Place::New(home) = self.sessions.place(&request, |_| false) else {
            self.totals.duplicates += 1;
            return self.sessions.note_retry(digest, time);
        };
        let before = self.sessions.latest_usage(digest.key);
        self.sessions.admit(&request, home, &mut self.memory);
        if facts.kind != Kind::Event {
            let own = |all: &[(u64, [u64; 3])]| {
                all.iter().find(|(serial, _)| *serial == self.memory.last_serial).map(|own| own.1)
            };
            let (before, after) = (own(&before), own(&self.sessions.latest_usage(digest.key)));
            self.totals.sessions += u64::from(before.is_none());
            let places = if policy.is_swapped { [1, 0, 2] } else { [0, 1, 2] };
            for (index, place) in places.into_iter().enumerate() {
                let reading = |all: Option<[u64; 3]>| u128::from(all.unwrap_or_default()[index]);
                let total = &mut self.totals.usage[place];
                *total = (*total + reading(after)).saturating_sub(reading(before));
            }
        }
        self.deliver(&mut each);
    }

    /// Calls `each` for the Stops that a last Accounting-On has left to be made up.
    pub fn finish(mut self, mut each: impl FnMut(&Record, Outcome)) -> Totals {
        self.sweep(&mut each);
        Totals { made_up: self.sessions.counters.made_up, ..self.totals }
    }

    fn sweep(&mut self, each: &mut impl FnMut(&Record, Outcome)) {
        while let Some(due_ms) = self.sessions.sweep_due_ms().filter(|&due| due <= self.wall_ms) {
            let clock_ms = due_ms.max(self.wall_ms.saturating_sub(SWEEP_LEAD_MS));
            let time = SpoolTime { wall_ms: clock_ms, clock_ms };
            self.sessions.sweep(time, Some(&mut self.memory), |_| false);
            self.deliver(each);
        }
        if self.memory.next_seq >= self.prune_at_seq {
            self.sessions.forget_closed_before(self.memory.next_seq - CLOSED_RECORDS_MAX);
            self.prune_at_seq = self.memory.next_seq + CLOSED_RECORDS_MAX / 4;
        }
    }

    fn deliver(&mut self, each: &mut impl FnMut(&Record, Outcome)) {
        for (seq, bytes) in self.memory.records.drain(..) {
            if let Some(record) = Record::decode(seq, &bytes) {
                each(&record, self.target.translate(&record));
            }
        }
    }
}

impl Target {
    fn translate(&mut self, record: &Record) -> Outcome<'_> {
        if let Some(unusable) = Facts::read(record.packet).unusable {
            return Outcome::Rejected(unusable.to_string());
        }
        let routes = self.diameter.as_ref().map(|diameter| &diameter.routes);
        let way = routes.and_then(|routes| routes.find(record.client, record.packet));
        let route = routes.zip(way).map(|(routes, way)| &routes.0[usize::from(way.key.route)]);
        let plan = self.mapping.as_ref().or(route.map(|route| route.mapping_of(record.client)));
        let Some(plan) = plan.filter(|_| route.is_some() || routes.is_none()) else {
            return Outcome::Rejected("no route matches it".into());
        };
        // No peer announces a realm here, so the gateway's own stands in for that.
        let realm = (way.and_then(|way| way.realm))
            .or(route.and_then(|route| route.destination_realm.as_deref()))
            .unwrap_or(&self.origin.realm);
        let envelope = Envelope {
            origin: &self.origin,
            is_from_nas: route.is_some_and(|route| route.is_from_nas),
            destination_realm: realm.as_bytes(),
            destination_host: route.and_then(|route| route.destination_host.as_deref()),
            supports_overload_control: (self.diameter.as_ref())
                .is_some_and(|diameter| diameter.has_overload_control),
            hop_by_hop: record.end_to_end,
            is_retransmission: false,
            held_secs: 0,
        };
        self.acr.clear();
        let translator = self.translators.of(plan);
        match translator.translate(record, &envelope, &mut self.acr) {
            Ok(_) => Outcome::Sent { acr: &self.acr, translator },
            Err(NoAcr::LeftOut) => Outcome::LeftOut,
            Err(missing) => Outcome::Rejected(missing.to_string()),
        }
    }
}
