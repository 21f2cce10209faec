//! What real equipment does, and what the gateway does about it.

mod duplicates;
mod exchange;
mod limits;
mod peers;
mod sessions;
mod values;
