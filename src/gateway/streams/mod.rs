//! RADIUS over TCP (RFC 6613) and TLS (RFC 6614): a task for each listener and each connection.

mod caller;
mod connection;
mod ending;
mod listener;
mod switchboard;

pub use ending::Ending;
pub use listener::{Listener, bind};
pub use switchboard::Switchboard;

/// For the spool, peers from DNS and redirects, the runtime, name look-ups and `radiam status`.
const DESCRIPTORS_KEPT: usize = 256;

/// How many connections the limit on open files has room for, beside `sockets` of other kinds.
/// `None` if there is no limit, or the kernel does not tell.
pub fn room_for_connections(sockets: usize) -> Option<usize> {
    let limits = std::fs::read_to_string("/proc/self/limits").ok()?;
    let row = limits.lines().find_map(|row| row.strip_prefix("Max open files"))?;
    let soft_limit: usize = row.split_whitespace().next()?.parse().ok()?;
    Some(soft_limit.saturating_sub(DESCRIPTORS_KEPT + sockets))
}
