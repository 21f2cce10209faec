//! Wires the stages together: `engine` decides, and `daemon` owns the sockets, threads and clock.

mod clients;
pub mod daemon;
mod discovery;
pub mod engine;
pub mod handle;
pub mod intake;
mod link;
mod replies;
pub mod status;
pub mod streams;
mod udp;
