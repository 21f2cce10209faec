//! Which records of the log a copy takes up, and which it passes by.

use std::sync::Arc;

use crate::record::Record;
use crate::route::Routes;

pub struct Sieve {
    /// The main destination's routes, and those of them that are copied, unless all records are.
    pub chosen: Option<(Arc<Routes>, Vec<u16>)>,
    pub takes_made_up: bool,
    /// The spool cannot keep the records below this for the copy.
    pub keep_from: u64,
}

pub enum Passed {
    LeftOut,
    GivenUp,
}

impl Sieve {
    /// `None` for a record that the copy must deliver.
    pub fn judge(&self, seq: u64, payload: &[u8]) -> Option<Passed> {
        let is_wanted = Record::decode(seq, payload).is_none_or(|record| {
            let is_chosen = self.chosen.as_ref().is_none_or(|(routes, chosen)| {
                let way = routes.find(record.client, record.packet);
                way.is_some_and(|way| chosen.contains(&way.key.route))
            });
            is_chosen && (self.takes_made_up || !record.traits.is_made_up)
        });
        match is_wanted {
            true => (seq < self.keep_from).then_some(Passed::GivenUp),
            false => Some(Passed::LeftOut),
        }
    }
}
