//! Duplicate detection by Session-Id and Accounting-Record-Number (RFC 6733 §9.4).
//!
//! A session whose numbers leave no gap costs one 24-byte entry, however many records it has.

use std::collections::BTreeMap;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use siphasher::sip128::SipHasher13;

/// Just under what tables of 400MiB in all can hold.
const SESSIONS_MAX: usize = 14_000_000;
const GAPS_MAX: usize = 1_000_000;
/// One table would stall every answer for tens of milliseconds each time it doubled.
const SHARDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    New,
    /// New, but a higher number of its session came first.
    OutOfOrder,
    Duplicate,
    /// Taken for new, and not remembered because a table is full.
    Unchecked,
}

/// A keyed 128-bit hash of the Session-Id. Among `SESSIONS_MAX`, two agree once in 10^24 runs.
type Key = (u64, u64);

/// A session's highest run of consecutive numbers.
struct Session {
    key: Key,
    first: u32,
    last: u32,
}

pub struct Seen {
    hasher: SipHasher13,
    shards: Vec<HashTable<Session>>,
    /// The runs below a gap, from session and first number to last number.
    lower_runs: BTreeMap<(Key, u32), u32>,
    sessions: usize,
    sessions_max: usize,
    gaps_max: usize,
}

impl Default for Seen {
    fn default() -> Self {
        Self {
            hasher: SipHasher13::new_with_keys(fastrand::u64(..), fastrand::u64(..)),
            shards: (0..SHARDS).map(|_| HashTable::new()).collect(),
            lower_runs: BTreeMap::new(),
            sessions: 0,
            sessions_max: SESSIONS_MAX,
            gaps_max: GAPS_MAX,
        }
    }
}

impl Seen {
    pub fn sessions(&self) -> usize {
        self.sessions
    }

    pub fn insert(&mut self, session_id: &[u8], number: u32) -> Verdict {
        let key = self.hasher.hash(session_id).as_u64();
        let shard = &mut self.shards[key.1 as usize % SHARDS];
        let session = match shard.entry(key.0, |other| other.key == key, |other| other.key.0) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if self.sessions >= self.sessions_max => return Verdict::Unchecked,
            Entry::Vacant(entry) => {
                entry.insert(Session { key, first: number, last: number });
                self.sessions += 1;
                return Verdict::New;
            }
        };
        let runs = &mut self.lower_runs;
        let is_full = runs.len() >= self.gaps_max;
        if number > session.last {
            if number - session.last > 1 {
                if is_full {
                    return Verdict::Unchecked;
                }
                runs.insert((key, session.first), session.last);
                session.first = number;
            }
            session.last = number;
            return Verdict::New;
        }
        if number >= session.first {
            return Verdict::Duplicate;
        }

        let first = match runs.range((key, 0)..=(key, number)).next_back() {
            Some((_, &last)) if number <= last => return Verdict::Duplicate,
            Some((&(_, first), &last)) if last + 1 == number => first,
            _ => number,
        };
        if number + 1 == session.first {
            runs.remove(&(key, first));
            session.first = first;
        } else {
            let last = runs.remove(&(key, number + 1)).unwrap_or(number);
            if is_full && first == last {
                return Verdict::Unchecked;
            }
            runs.insert((key, first), last);
        }
        Verdict::OutOfOrder
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_full_table_says_so_and_still_knows_what_it_holds() {
        let mut seen = Seen { sessions_max: 1, gaps_max: 1, ..Seen::default() };
        let verdicts = [("a", 0), ("b", 0), ("a", 5), ("a", 9), ("a", 2), ("a", 0), ("a", 1)]
            .map(|(session, number)| seen.insert(session.as_bytes(), number));
        use Verdict::*;
        assert_eq!(verdicts, [New, Unchecked, New, Unchecked, Unchecked, Duplicate, OutOfOrder]);
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(500))]
        #[test]
        fn it_agrees_with_a_plain_set_and_stores_only_gaps(
            records in prop::collection::vec((0..3u8, prop_oneof![0..12u32, u32::MAX - 3..]), 0..80)
        ) {
            let (mut seen, mut set) = (Seen::default(), BTreeSet::new());
            for (session, number) in records {
                let is_late = set.range((session, number)..=(session, u32::MAX)).next().is_some();
                let expected = match set.insert((session, number)) {
                    false => Verdict::Duplicate,
                    true if is_late => Verdict::OutOfOrder,
                    true => Verdict::New,
                };
                prop_assert_eq!(seen.insert(&[session], number), expected);
            }
            let pairs = set.iter().zip(set.iter().skip(1));
            let gaps = pairs.filter(|(a, b)| a.0 == b.0 && b.1 - a.1 > 1).count();
            prop_assert_eq!(seen.lower_runs.len(), gaps);
        }
    }
}
