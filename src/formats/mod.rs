//! Files of RADIUS records: captures, detail files, radclient's text and ADIF.

pub mod attributes;
pub mod dates;
mod values;
