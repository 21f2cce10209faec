//! Finding sessions for an operator.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::label::{Part, Parts, Subject};
use super::state::{Moment, Session};
use super::table::{Body, Entry, Slot};
use super::{Cursor, Sessions, facts};
use crate::record::SessionKey;
use crate::time::{SpoolTime, format_utc, secs};

/// The work of one step, during which no request is served.
const STEP_SLOTS: Slot = 2048;
const STEP_FINDS_MAX: usize = 64;

/// A session as `radiam session` shows it.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub session_id: String,
    pub state: String,
    pub user: Option<String>,
    pub acct_session_id: Option<String>,
    pub client: Option<String>,
    pub source: Option<IpAddr>,
    pub nas_address: Option<IpAddr>,
    pub nas_identifier: Option<String>,
    pub framed_ip_address: Option<IpAddr>,
    pub framed_ipv6_address: Option<IpAddr>,
    pub framed_ipv6_prefix: Option<String>,
    pub delegated_ipv6_prefix: Option<String>,
    pub next_record_number: u32,
    pub has_start: bool,
    pub began: String,
    pub last_event: String,
    pub last_heard: String,
    pub session_seconds: u64,
    pub input_octets: u64,
    pub output_octets: u64,
}

/// The session that a request is of.
pub struct Acquaintance<'a> {
    pub serial: u64,
    pub parts: Parts<'a>,
    pub session_id: String,
}

impl Sessions {
    /// Adds those of the next few sessions that match. Returns whether any are left to look at.
    pub fn search(
        &self,
        subject: &Subject,
        cursor: &mut Cursor,
        time: SpoolTime,
        found: &mut Vec<Summary>,
    ) -> bool {
        let end = self.table.slot_end().min(cursor.0.saturating_add(STEP_SLOTS));
        let found_max = found.len() + STEP_FINDS_MAX;
        while cursor.0 < end && found.len() < found_max {
            if let Some(entry) = self.table.get(cursor.0)
                && let Some(session) = entry.session()
                && subject.matches(&session.label.parts(), |id| self.has_id(session, id))
            {
                found.push(self.summarise(entry, session, time));
            }
            cursor.0 += 1;
        }
        cursor.0 < self.table.slot_end()
    }

    /// The session under `key` that a record has gone to last.
    pub fn acquaintance(&self, key: SessionKey) -> Option<Acquaintance<'_>> {
        let (_, _, session) = self.generations(key).into_iter().max_by_key(|found| found.1)?;
        let session_id = self.id_of(session);
        Some(Acquaintance { serial: session.serial, parts: session.label.parts(), session_id })
    }

    fn id_of(&self, session: &Session) -> String {
        let made = || format!("{};{};{}", self.host, session.serial >> 32, session.serial as u32);
        session.given_id().map_or_else(made, str::to_owned)
    }

    fn has_id(&self, session: &Session, id: &str) -> bool {
        // This spares nearly every session the making of its Session-Id.
        let may_have = session.given_id().is_some()
            || id.ends_with(itoa::Buffer::new().format(session.serial as u32));
        may_have && self.id_of(session) == id
    }

    fn summarise(&self, entry: &Entry, session: &Session, time: SpoolTime) -> Summary {
        let offset_secs = (time.wall_ms as i64 - time.clock_ms as i64) as f64 / 1000.0;
        let by_clock = |clock: u32| {
            let wall_secs = i64::from(clock) + offset_secs.round() as i64;
            format_utc(wall_secs.min(secs(time.wall_ms).into()))
        };
        let by_nas = |moment: Moment| match moment.stamp {
            0 => by_clock(moment.clock),
            stamp => format_utc(stamp.into()),
        };
        let shared_number = session.given_id().and_then(|id| {
            self.table.find(facts::key_of_given_id(id)).find_map(|(_, entry)| match entry.body {
                Body::Numbers { next } => Some(next),
                _ => None,
            })
        });
        let state = match self.rebooted_at(session) {
            _ if session.is_closed => "closed",
            Some(_) => "nas_rebooted",
            None => "open",
        };
        let parts = session.label.parts();
        let prefix = |part| parts.prefix(part).map(|prefix| prefix.to_string());
        let [input_octets, output_octets, session_seconds] = session.latest_usage();
        Summary {
            session_id: self.id_of(session),
            state: state.into(),
            user: parts.text(Part::User),
            acct_session_id: parts.text(Part::AcctSessionId),
            client: parts.text(Part::Client),
            source: parts.address(Part::Source),
            nas_address: parts.address(Part::NasAddress),
            nas_identifier: parts.text(Part::NasIdentifier),
            framed_ip_address: parts.address(Part::FramedIpAddress),
            framed_ipv6_address: parts.address(Part::FramedIpv6Address),
            framed_ipv6_prefix: prefix(Part::FramedIpv6Prefix),
            delegated_ipv6_prefix: prefix(Part::DelegatedIpv6Prefix),
            next_record_number: shared_number.unwrap_or(session.next_number),
            has_start: session.has_start(),
            began: by_nas(session.began),
            last_event: by_nas(session.latest),
            last_heard: by_clock(entry.touched_secs),
            session_seconds,
            input_octets,
            output_octets,
        }
    }
}
