//! Which records an operator means.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::rejected::Rejection;
use crate::diameter::Message;
use crate::radius::attr;
use crate::record::Record;
use crate::text::{to_utf8, trim_nuls};

/// A record must pass all that is set. A gateway refuses a key that it does not know, as ignoring
/// it would choose more records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    pub user: Option<String>,
    /// A Session-Id or an Acct-Session-Id.
    pub session: Option<String>,
    pub client: Option<String>,
    pub result_code: Option<u32>,
    /// These two are of the arrival, and the second is the first that is too late.
    pub since_ms: Option<u64>,
    pub until_ms: Option<u64>,
    pub sequences: Vec<RangeInclusive<u64>>,
}

impl Filter {
    pub fn takes(&self, record: &Record, rejection: Option<&Rejection>) -> bool {
        let has = |kind, wanted: &str| {
            let value = record.packet.attributes().first(kind);
            value.is_some_and(|value| to_utf8(trim_nuls(value)) == wanted)
        };
        let is_of_session = |wanted: &str| {
            let mut id = Vec::new();
            record.write_session_id(&mut id);
            id == wanted.as_bytes() || has(attr::ACCT_SESSION_ID, wanted)
        };
        let result_code = || Message::parse(rejection?.answer)?.result_code();
        (self.sequences.is_empty() || self.sequences.iter().any(|seqs| seqs.contains(&record.seq)))
            && self.since_ms.is_none_or(|since| record.arrival_wall_ms >= since)
            && self.until_ms.is_none_or(|until| record.arrival_wall_ms < until)
            && self.client.as_ref().is_none_or(|client| client == record.client)
            && self.user.as_ref().is_none_or(|user| has(attr::USER_NAME, user))
            && self.session.as_deref().is_none_or(is_of_session)
            && self.result_code.is_none_or(|code| result_code() == Some(code))
    }
}
