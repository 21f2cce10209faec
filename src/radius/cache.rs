//! The retransmission cache (RFC 5080 §2.2.2).

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use foldhash::HashMap;

use crate::time::Now;

const GENERATION: Duration = Duration::from_secs(15);
/// Just under the point at which the table would double.
const GENERATION_ENTRIES_MAX: usize = 28_000;

/// Remembers what became of recent requests, for 15 to 30 seconds or at least 28,000 requests.
pub struct RetransmissionCache<T> {
    young: HashMap<u64, ([u8; 16], T)>,
    old: HashMap<u64, ([u8; 16], T)>,
    turnover_at: Duration,
    hasher: foldhash::quality::RandomState,
}

/// A request's place in the cache, and the authenticator that tells it from the place's last user.
#[derive(Clone, Copy)]
pub struct CacheKey {
    place: u64,
    authenticator: [u8; 16],
}

impl<T> Default for RetransmissionCache<T> {
    fn default() -> Self {
        Self {
            young: HashMap::default(),
            old: HashMap::default(),
            turnover_at: Duration::ZERO,
            hasher: Default::default(),
        }
    }
}

impl<T: Copy> RetransmissionCache<T> {
    /// `route` is the source address and port and the receiving socket. A request without an
    /// authenticator cannot be told from the next under its Identifier, so it has no key.
    pub fn key(&self, route: impl Hash, request: super::Packet) -> Option<CacheKey> {
        let authenticator = request.authenticator();
        (authenticator != super::authenticator::ZEROS).then(|| CacheKey {
            place: self.hasher.hash_one((route, request.identifier())),
            authenticator,
        })
    }

    pub fn get(&mut self, key: CacheKey, now: Now) -> Option<T> {
        if now.uptime >= self.turnover_at || self.young.len() >= GENERATION_ENTRIES_MAX {
            if now.uptime >= self.turnover_at + GENERATION {
                self.young.clear();
            }
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.turnover_at = now.uptime + GENERATION;
        }
        let (authenticator, value) =
            self.young.get(&key.place).or_else(|| self.old.get(&key.place))?;
        (*authenticator == key.authenticator).then_some(*value)
    }

    /// Call after `get`, which makes the room.
    pub fn insert(&mut self, key: CacheKey, value: T) {
        self.young.insert(key.place, (key.authenticator, value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::radius::Packet;

    #[test]
    fn an_entry_lasts_until_it_is_old_and_matches_only_its_own_request() {
        let at = |secs| Now { uptime: Duration::from_secs(secs), wall_ms: 0 };
        let mut cache = RetransmissionCache::default();
        let key = |cache: &RetransmissionCache<u8>, port: u16, authenticator: u8| {
            let bytes = [[4, 9, 0, 20].as_slice(), &[authenticator; 16]].concat();
            cache.key(port, Packet::parse(&bytes).unwrap())
        };
        let first = key(&cache, 1000, 1).unwrap();
        assert_eq!(cache.get(first, at(0)), None);
        cache.insert(first, 7);
        assert_eq!(cache.get(key(&cache, 1001, 1).unwrap(), at(1)), None);
        assert_eq!(cache.get(key(&cache, 1000, 2).unwrap(), at(1)), None);
        assert!(key(&cache, 1000, 0).is_none());
        assert_eq!(cache.get(first, at(20)), Some(7));
        assert_eq!(cache.get(first, at(60)), None);
    }
}
