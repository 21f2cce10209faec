//! Deciding whether a datagram is authentic, and making the response that it may earn.

use smallvec::SmallVec;

use super::authenticator::{ZEROS, same};
use super::packet::{HEADER_BYTES, Malformed, PACKET_BYTES_MAX};
use super::{Packet, Secret, attr, code};

/// How one client signs its packets and wants ours signed.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub secret: Secret,
    pub accept_zero_authenticator: bool,
    pub require_message_authenticator: bool,
    pub response_message_authenticator: Option<HmacField>,
}

/// What stands in the authenticator field while a response's Message-Authenticator is computed.
/// No RFC says so for accounting, and implementations differ.
#[derive(Clone, Copy, Debug)]
pub enum HmacField {
    Zeros,
    Request,
}

/// Why a datagram got silence. The text is the likely cause, for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Discard {
    #[error("unknown client: no entry in radius.clients covers this address")]
    UnknownClient,
    #[error("malformed packet: {0}")]
    Malformed(#[from] Malformed),
    #[error("an Access-Request: this port serves accounting, not authentication")]
    AccessRequest,
    #[error("packet code {0} is neither Accounting-Request nor Status-Server")]
    UnknownType(u8),
    #[error("bad Request Authenticator: most likely a wrong shared secret")]
    BadAuthenticator,
    #[error("all-zero Request Authenticator: for a very old NAS, see accept_zero_authenticator")]
    ZeroAuthenticator,
    #[error("bad Message-Authenticator: most likely a wrong shared secret")]
    BadMessageAuthenticator,
    #[error("no Message-Authenticator, which Status-Server and require_message_authenticator need")]
    NoMessageAuthenticator,
    #[error("the client is over its rate_limit")]
    RateLimited,
}

impl Discard {
    pub const REASONS: [&str; 8] = [
        "unknown_client",
        "malformed",
        "unknown_type",
        "bad_authenticator",
        "zero_authenticator",
        "bad_message_authenticator",
        "no_message_authenticator",
        "rate_limited",
    ];

    /// The name of the counter for this discard: one of `REASONS`.
    pub fn reason(self) -> &'static str {
        Self::REASONS[match self {
            Self::UnknownClient => 0,
            Self::Malformed(_) => 1,
            Self::AccessRequest | Self::UnknownType(_) => 2,
            Self::BadAuthenticator => 3,
            Self::ZeroAuthenticator => 4,
            Self::BadMessageAuthenticator => 5,
            Self::NoMessageAuthenticator => 6,
            Self::RateLimited => 7,
        }]
    }
}

/// A signed response. Nearly all are a bare header, which needs no allocation.
pub type Response = SmallVec<[u8; 24]>;

/// An authentic Accounting-Request or Status-Server.
pub struct Verified<'a> {
    pub packet: Packet<'a>,
    pub has_password: bool,
    pub response: Response,
}

pub fn verify<'a>(datagram: &'a [u8], client: &Credentials) -> Result<Verified<'a>, Discard> {
    let packet = Packet::parse(datagram)?;
    let (bytes, authenticator) = (packet.bytes(), packet.authenticator());
    let is_status_server = match packet.code() {
        code::ACCOUNTING_REQUEST => false,
        code::STATUS_SERVER => true,
        code::ACCESS_REQUEST => return Err(Discard::AccessRequest),
        other => return Err(Discard::UnknownType(other)),
    };
    // RFC 5997 §3: the authenticator of a Status-Server is random, and the HMAC covers it.
    let hmac_field = if is_status_server { authenticator } else { ZEROS };
    if !is_status_server {
        if authenticator == ZEROS {
            if !client.accept_zero_authenticator {
                return Err(Discard::ZeroAuthenticator);
            }
        } else if !client.secret.has_signed(bytes, &ZEROS) {
            return Err(Discard::BadAuthenticator);
        }
    }

    let (mut has_hmac, mut has_password, mut has_proxy_state) = (false, false, false);
    let mut at = HEADER_BYTES;
    for (kind, value) in packet.attributes() {
        if kind == attr::MESSAGE_AUTHENTICATOR {
            let is_sound = !has_hmac
                && value.len() == 16
                && same(&client.secret.message_authenticator(bytes, &hmac_field, at + 2), value);
            if !is_sound {
                return Err(Discard::BadMessageAuthenticator);
            }
            has_hmac = true;
        }
        has_password |= attr::is_password(kind);
        has_proxy_state |= kind == attr::PROXY_STATE;
        at += 2 + value.len();
    }
    if !has_hmac && (is_status_server || client.require_message_authenticator) {
        return Err(Discard::NoMessageAuthenticator);
    }

    let hmac = match client.response_message_authenticator {
        Some(_) if is_status_server => Some(HmacField::Request),
        chosen => chosen,
    };
    let response = respond(packet, has_proxy_state, hmac, &client.secret);
    Ok(Verified { packet, has_password, response })
}

/// RFC 2866 §2.1: the response holds every Proxy-State, unchanged and in order.
fn respond(
    request: Packet,
    has_proxy_state: bool,
    hmac: Option<HmacField>,
    secret: &Secret,
) -> Response {
    let mut response = Response::from_buf_and_len([0; 24], HEADER_BYTES);
    response[..2].copy_from_slice(&[code::ACCOUNTING_RESPONSE, request.identifier()]);
    if has_proxy_state {
        for (kind, value) in request.attributes().filter(|a| a.0 == attr::PROXY_STATE) {
            response.extend_from_slice(&[kind, value.len() as u8 + 2]);
            response.extend_from_slice(value);
        }
    }
    let hmac = hmac.filter(|_| response.len() + 18 <= PACKET_BYTES_MAX);
    if hmac.is_some() {
        response.insert_from_slice(HEADER_BYTES, &[attr::MESSAGE_AUTHENTICATOR, 18]);
        response.insert_from_slice(HEADER_BYTES + 2, &ZEROS);
    }
    let length = response.len() as u16;
    response[2..4].copy_from_slice(&length.to_be_bytes());
    if let Some(field) = hmac {
        let field = match field {
            HmacField::Zeros => ZEROS,
            HmacField::Request => request.authenticator(),
        };
        let value = secret.message_authenticator(&response, &field, HEADER_BYTES + 2);
        response[HEADER_BYTES + 2..][..16].copy_from_slice(&value);
    }
    secret.sign(&mut response, &request.authenticator());
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::hex;

    /// The exchange in RFC 5997 §6.2.
    #[test]
    fn status_server_example_of_the_rfc() {
        let mut request = [
            0x0cb3_0026_u32.to_be_bytes().as_slice(),
            &0x925f6b66_dd5fed57_1fcb1db7_ad388260_u128.to_be_bytes(),
            &[80, 18],
            &0xe8d6eabd_a910875c_d91fdade_26367858_u128.to_be_bytes(),
        ]
        .concat();
        let client = Credentials {
            secret: Secret::new("xyzzy5461"),
            accept_zero_authenticator: false,
            require_message_authenticator: false,
            response_message_authenticator: None,
        };
        let response = verify(&request, &client).unwrap().response;
        assert_eq!(hex(&response[4..]), "0f6f92145f107e2f504e860a4860669c");
        request[37] ^= 1;
        assert_eq!(verify(&request, &client).err(), Some(Discard::BadMessageAuthenticator));
    }
}
