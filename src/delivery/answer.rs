//! What an ACA means for its record (RFC 6733 §7.1).

use crate::diameter::Message;
use crate::diameter::codes::{avp, command, flag, result};
use crate::record::Record;

#[derive(Debug, PartialEq, Eq)]
pub enum Meaning {
    Delivered,
    TryAgain,
    Refused,
}

pub fn meaning(answer: &Message) -> Meaning {
    match answer.result_code() {
        Some(2000..3000) if !answer.header.has(flag::ERROR) => Meaning::Delivered,
        Some(result::COMMAND_UNSUPPORTED | result::INVALID_HDR_BITS | result::INVALID_AVP_BITS) => {
            Meaning::Refused
        }
        None | Some(2000..5000) => Meaning::TryAgain,
        Some(_) => Meaning::Refused,
    }
}

/// Whether nothing in the answer speaks of another record. An error answer may lack these AVPs.
pub fn is_for(answer: &Message, record: &Record, scratch: &mut Vec<u8>) -> bool {
    record.write_session_id(scratch);
    answer.header.command == command::ACCOUNTING
        && answer.header.end_to_end == record.end_to_end
        && answer.avps().filter(|found| found.vendor == 0).all(|found| match found.code {
            avp::SESSION_ID => found.data == scratch,
            avp::ACCOUNTING_RECORD_NUMBER => found.unsigned32() == Some(record.number),
            _ => true,
        })
}
