//! What the two kinds of TLS connection share.

use std::io;

use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{AlertDescription, CertificateError, Error, InvalidMessage};

use crate::text::printable;

/// Whether a subjectAltName of `certificate` is `name`, a host name or an IP address.
pub fn check_name(certificate: &CertificateDer, name: &ServerName) -> Result<(), Error> {
    rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
}

/// An error of a stream that may be TLS, in an operator's words.
pub fn describe_io(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(error) => describe(error),
        None => error.to_string(),
    }
}

/// "It" is the other side. One fault always gives the same text, so that a log can skip repeats.
pub fn describe(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(fault) => format!("its certificate {}", describe_fault(fault)),
        Error::NoCertificatesPresented => "it presented no certificate".into(),
        Error::AlertReceived(alert) => {
            format!("it {} (TLS alert {alert:?})", describe_alert(*alert))
        }
        Error::InvalidMessage(
            InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
        ) => "it does not speak TLS".into(),
        Error::PeerIncompatible(why) => {
            format!("it shares no TLS version or cipher with us ({why:?})")
        }
        other => format!("TLS failed: {}", printable(other.to_string().as_bytes())),
    }
}

fn describe_fault(fault: &CertificateError) -> String {
    use CertificateError::*;
    match fault {
        UnknownIssuer => "has an unknown issuer: no authority in ca_file signed it".into(),
        // rustls gives the same error for a short key as for a wrong signature.
        BadSignature => "fails a signature check: either an RSA key in its chain has under 2048 \
                         bits, or the authority of that name in ca_file did not sign it"
            .into(),
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "is signed with an unsupported algorithm, such as SHA-1 or P-521".into()
        }
        ExpiredContext { not_after, .. } => format!("expired at {}", date(*not_after)),
        Expired => "has expired".into(),
        NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}", date(*not_before))
        }
        NotValidYet => "is not valid yet".into(),
        NotValidForNameContext { expected, presented } if presented.is_empty() => {
            format!("is not valid for {}: it has no subjectAltName", expected.to_str())
        }
        NotValidForNameContext { expected, presented } => {
            // They come as `DnsName("a.example")` and `IpAddress(192.0.2.1)`.
            let names = presented.iter().map(|name| {
                name.split_once('(').map_or(&name[..], |(_, name)| name.trim_matches(['"', ')']))
            });
            let names = printable(Vec::from_iter(names).join(", ").as_bytes());
            format!("is not valid for {}, only for {names}", expected.to_str())
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "has an extended key usage that does not allow this side of a connection".into()
        }
        other => match printable(other.to_string().as_bytes()) {
            // rustls has no variants of its own for these two.
            text if text.contains("CaUsedAsEndEntity") => {
                "is that of an authority (CA:TRUE)".into()
            }
            text if text.contains("UnsupportedCertVersion") => "is older than X.509 v3".into(),
            text => format!("cannot be used: {text}"),
        },
    }
}

fn describe_alert(alert: AlertDescription) -> &'static str {
    use AlertDescription::*;
    match alert {
        CertificateRequired | NoCertificate => "requires a certificate from us",
        UnknownCA => "does not know the issuer of our certificate",
        CertificateExpired => "says that our certificate has expired",
        BadCertificate | UnsupportedCertificate | CertificateRevoked | CertificateUnknown => {
            "refused our certificate"
        }
        ProtocolVersion => "speaks neither TLS 1.2 nor TLS 1.3",
        // OpenSSL also sends the first when a client of TLS 1.2 has no certificate.
        HandshakeFailure | InsufficientSecurity => {
            "refused the handshake: it may share no cipher or key type with us, \
             or require a certificate"
        }
        _ => "refused the connection",
    }
}

fn date(time: UnixTime) -> String {
    let time =
        i64::try_from(time.as_secs()).ok().and_then(|s| jiff::Timestamp::from_second(s).ok());
    time.unwrap_or(jiff::Timestamp::MAX).to_string()
}
