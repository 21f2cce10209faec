//! Requests in, ACRs out: the gateway's sessions and mappings, with no network and no spool.

mod admissions;

use std::sync::Arc;

pub use admissions::{Admissions, Arrival, Totals, today_ms};

use crate::config::{self, Config};
use crate::diameter::base::Origin;
use crate::mapping::{Envelope, NoAcr, Plan, Translator, Translators};
use crate::record::Record;
use crate::session::{Facts, Limits};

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
    admissions: Admissions,
    counts_usage: bool,
    target: Target,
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
        let mut own = Self::with(origin, config.sessions, Some(config.diameter.clone()), mapping);
        own.counts_usage |= config.mappings.values().any(|plan| plan.uses_deltas);
        own
    }

    fn with(
        origin: Origin,
        limits: Limits,
        diameter: Option<Arc<config::Diameter>>,
        mapping: Option<Arc<Plan>>,
    ) -> Self {
        let translators = Translators::default();
        Self {
            admissions: Admissions::new(origin.host.clone(), limits),
            counts_usage: mapping.as_ref().is_some_and(|plan| plan.uses_deltas),
            target: Target { origin, diameter, mapping, translators, acr: Vec::new() },
        }
    }

    /// Calls `each` for the request's record, unless it is a duplicate, and before that for any
    /// that the gateway would have made up by then.
    pub fn feed(&mut self, mut arrival: Arrival, mut each: impl FnMut(&Record, Outcome)) {
        arrival.policy.counts_usage |= self.counts_usage;
        self.admissions.feed(arrival, |record| each(record, self.target.translate(record)));
    }

    /// Calls `each` for the Stops that a last Accounting-On has left to be made up.
    pub fn finish(mut self, mut each: impl FnMut(&Record, Outcome)) -> Totals {
        self.admissions.finish(|record| each(record, self.target.translate(record)))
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
        let translator = self.translators.find_or(plan, Translator::with_remarks);
        match translator.translate(record, &envelope, &mut self.acr) {
            Ok(_) => Outcome::Sent { acr: &self.acr, translator },
            Err(NoAcr::LeftOut) => Outcome::LeftOut,
            Err(missing) => Outcome::Rejected(missing.to_string()),
        }
    }
}
