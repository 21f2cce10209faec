//! Where redirect agents have sent records, and for how long that holds (RFC 6733 §6.12-6.14).

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::peers::HopId;
use crate::diameter::Message;
use crate::diameter::codes::avp;
use crate::radius::attr;
use crate::record::Record;
use crate::spool::progress::FlowKey;
use crate::time::Now;

/// Redirects in a row, after which a record backs off and begins again with its route's peers.
pub const REDIRECTS_MAX: u8 = 4;
const ENTRIES_MAX: usize = 65_536;
const CACHE_TIME_MAX: Duration = Duration::from_secs(86_400);

/// A record's way since it last began with its route's peers.
#[derive(Clone, Copy, Default)]
pub struct Detour {
    pub target: Option<HopId>,
    pub redirects: u8,
}

/// Redirect-Host-Usage, in the order of precedence of §6.13. A route has one application.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Usage {
    Session,
    User,
    RealmAndApplication,
    Realm,
    Application,
    Host,
}

const USAGES: [Usage; 6] = [
    Usage::Session,
    Usage::User,
    Usage::RealmAndApplication,
    Usage::Realm,
    Usage::Application,
    Usage::Host,
];

/// What a request can be known by in the cache.
pub struct Request<'a> {
    pub record: &'a Record<'a>,
    pub flow: FlowKey,
    pub session: u64,
    /// The hop that it would go to without a redirect.
    pub hop: Option<usize>,
}

/// An entry holds for one route, so that an agent cannot draw another's records away.
type Key = (u16, Usage, u64);

impl Request<'_> {
    fn key(&self, usage: Usage) -> Option<Key> {
        let scope = match usage {
            Usage::Session => self.session,
            Usage::User => FixedState::default()
                .hash_one(self.record.packet.attributes().first(attr::USER_NAME)?),
            Usage::RealmAndApplication | Usage::Realm => self.flow.realm,
            Usage::Application => 0,
            Usage::Host => self.hop? as u64,
        };
        Some((self.flow.route, usage, scope))
    }
}

#[derive(Default)]
pub struct RedirectCache {
    entries: HashMap<Key, (HopId, Duration)>,
    /// When every entry has expired.
    last_expiry: Duration,
}

impl RedirectCache {
    pub fn learn(&mut self, answer: &Message, request: &Request, target: HopId, now: Now) {
        let number = |code| answer.find(code)?.unsigned32();
        let usage = match number(avp::REDIRECT_HOST_USAGE) {
            Some(1) => Usage::Session,
            Some(2) => Usage::Realm,
            Some(3) => Usage::RealmAndApplication,
            Some(4) => Usage::Application,
            Some(5) => Usage::Host,
            Some(6) => Usage::User,
            _ => return,
        };
        let Some((key, secs)) = request.key(usage).zip(number(avp::REDIRECT_MAX_CACHE_TIME)) else {
            return;
        };
        if self.entries.len() >= ENTRIES_MAX {
            // Forgetting costs one more redirect for each.
            self.entries.clear();
        }
        let expiry = now.uptime + Duration::from_secs(secs.into()).min(CACHE_TIME_MAX);
        self.entries.insert(key, (target, expiry));
        self.last_expiry = self.last_expiry.max(expiry);
    }

    #[inline]
    pub fn find(
        &self,
        request: &Request,
        now: Now,
        is_usable: impl Fn(HopId) -> bool,
    ) -> Option<HopId> {
        if now.uptime >= self.last_expiry {
            return None;
        }
        let entries = USAGES.into_iter().filter_map(|usage| self.entries.get(&request.key(usage)?));
        entries
            .filter(|entry| now.uptime < entry.1)
            .map(|entry| entry.0)
            .find(|&target| is_usable(target))
    }

    pub fn forget(&mut self, request: &Request) {
        for key in USAGES.into_iter().filter_map(|usage| request.key(usage)) {
            self.entries.remove(&key);
        }
    }
}
