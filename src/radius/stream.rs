//! What differs when packets come in a stream of bytes (RFC 6613, RFC 6614).

use super::authenticator::ZEROS;
use super::packet::{HEADER_BYTES, Malformed, PACKET_BYTES_MAX};
use super::verify::Discard;
use super::{Packet, PacketWriter, Secret, attr, code};

/// RFC 6614 §2.3. Everybody knows it, so it proves nothing outside TLS.
pub const TLS_SECRET: &str = "radsec";
/// A value of Error-Cause (RFC 5176 §3.5).
const UNSUPPORTED_EXTENSION: u32 = 406;

/// The packet that `bytes` begin with, once all of it is there.
pub fn first_packet(bytes: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let &[_, _, high, low, ..] = bytes else { return Ok(None) };
    match usize::from(u16::from_be_bytes([high, low])) {
        length @ HEADER_BYTES..=PACKET_BYTES_MAX => Ok(bytes.get(..length)),
        _ => Err(Malformed::BadLength),
    }
}

/// RFC 6613 §2.6.4: after anything but a sound packet of an unwanted type, neither the sender nor
/// the place where the next packet starts can be trusted.
pub fn ends_connection(cause: Discard) -> bool {
    !matches!(cause, Discard::AccessRequest | Discard::UnknownType(_))
}

/// Appends the NAK that RFC 6614 §2.5 asks for, if this is a CoA-Request or Disconnect-Request.
pub fn decline(request: &[u8], secret: &Secret, out: &mut Vec<u8>) -> Result<(), Discard> {
    let request = Packet::parse(request)?;
    let nak = match request.code() {
        code::DISCONNECT_REQUEST => code::DISCONNECT_NAK,
        code::COA_REQUEST => code::COA_NAK,
        _ => return Ok(()),
    };
    if !secret.has_signed(request.bytes(), &ZEROS) {
        return Err(Discard::BadAuthenticator);
    }
    let mut writer = PacketWriter::new(out, nak, request.identifier());
    for (kind, value) in request.attributes().filter(|a| a.0 == attr::PROXY_STATE) {
        writer.put(kind, value);
    }
    if writer.bytes_mut().len() + 6 <= PACKET_BYTES_MAX {
        writer.put_integer(attr::ERROR_CAUSE, UNSUPPORTED_EXTENSION);
    }
    secret.sign(writer.bytes_mut(), &request.authenticator());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_cut_at_its_length_and_a_bad_length_is_seen_at_once() {
        let bytes = [&[4, 1, 0, 22][..], &[0; 30]].concat();
        for known in 0..22 {
            assert_eq!(first_packet(&bytes[..known]), Ok(None));
        }
        assert_eq!(first_packet(&bytes), Ok(Some(&bytes[..22])));
        assert_eq!(first_packet(&[4, 1, 0, 19]), Err(Malformed::BadLength));
        assert_eq!(first_packet(&[4, 1, 16, 0]), Ok(None));
        assert_eq!(first_packet(&[4, 1, 16, 1]), Err(Malformed::BadLength));
    }

    #[test]
    fn a_nak_never_outgrows_a_packet() {
        let (secret, mut request, mut nak) = (Secret::new(TLS_SECRET), Vec::new(), Vec::new());
        let mut writer = PacketWriter::new(&mut request, code::COA_REQUEST, 1);
        for length in [253; 15].into_iter().chain([249]) {
            writer.put(attr::PROXY_STATE, &vec![7; length]);
        }
        secret.sign(&mut request, &ZEROS);
        decline(&request, &secret, &mut nak).unwrap();
        assert_eq!((nak[0], nak.len()), (code::COA_NAK, PACKET_BYTES_MAX));
    }
}
