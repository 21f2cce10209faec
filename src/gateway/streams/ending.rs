//! Why a connection was refused or has ended.

use std::io;

use crate::config::radius::Transport;
use crate::radius::verify::Discard;
use crate::tls;

/// The text is for the log.
#[derive(Debug, thiserror::Error)]
pub enum Ending {
    #[error("the client closed it")]
    ByClient,
    #[error("no request came within radius.connections.idle_timeout")]
    Idle,
    #[error("unknown client: no entry in radius.clients with `transport: {0}` covers this address")]
    UnknownClient(Transport),
    #[error("{0} connections are open: see radius.connections.max")]
    TooMany(usize),
    #[error("this address has as many connections as radius.connections.max_per_address allows")]
    TooManyFromAddress,
    #[error("the TLS handshake failed: {}", tls::describe_io(.0))]
    Handshake(io::Error),
    #[error("the TLS handshake took too long")]
    SlowHandshake,
    #[error("no client at this address has a certificate_name that fits: {}", tls::describe(.0))]
    WrongName(rustls::Error),
    #[error(transparent)]
    BadPacket(Discard),
    #[error("the rest of a packet did not come in time")]
    SlowPacket,
    #[error("the client does not read its responses")]
    NotReading,
    #[error("a request has earned no response, and the client can resend it only on a new one")]
    Unanswered,
    #[error("{}", tls::describe_io(.0))]
    Broken(io::Error),
    #[error("the gateway is stopping")]
    Stopping,
}

impl Ending {
    pub const REASONS: [&str; 13] = [
        "by_client",
        "idle",
        "unknown_client",
        "too_many",
        "too_many_from_address",
        "handshake_failed",
        "slow_handshake",
        "wrong_name",
        "bad_packet",
        "slow_packet",
        "not_reading",
        "unanswered",
        "broken",
    ];

    /// The name of the counter, which is one of `REASONS`. Nobody can ask after a stop.
    pub fn reason(&self) -> Option<&'static str> {
        let index = match self {
            Self::ByClient => 0,
            Self::Idle => 1,
            Self::UnknownClient(_) => 2,
            Self::TooMany(_) => 3,
            Self::TooManyFromAddress => 4,
            Self::Handshake(_) => 5,
            Self::SlowHandshake => 6,
            Self::WrongName(_) => 7,
            Self::BadPacket(_) => 8,
            Self::SlowPacket => 9,
            Self::NotReading => 10,
            Self::Unanswered => 11,
            Self::Broken(_) => 12,
            Self::Stopping => return None,
        };
        Some(Self::REASONS[index])
    }
}
