//! Sessions.
mod policy;
pub use policy::{KeyParts, Limits, Policy, RebootScope};
