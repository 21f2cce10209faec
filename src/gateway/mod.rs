//! Wires the stages together: `engine` decides, and `daemon` owns the sockets, threads and clock.

mod clients;
pub mod daemon;
mod discovery;
pub mod engine;
pub mod handle;
mod history;
pub mod intake;
mod link;
pub mod reload;
mod replies;
pub mod status;
pub mod streams;
mod udp;
pub mod verdict;
