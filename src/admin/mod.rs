//! What an operator can ask of the running gateway.

pub mod control;
mod inspect;
mod repair;
