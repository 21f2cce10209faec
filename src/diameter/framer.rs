//! Cutting a byte stream into messages (RFC 6733 §2.1).

use bytes::{Bytes, BytesMut};

use super::message::HEADER_BYTES;

/// The protocol allows 16MiB, which no message of accounting or the base protocol needs.
pub const MESSAGE_BYTES_MAX: usize = 256 << 10;

/// After one of these the stream cannot be followed, and the connection must be reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("the peer does not speak Diameter version 1 (its first byte is {0})")]
    Version(u8),
    #[error("the peer sent a message length of {0}, outside 20 bytes to 256KiB")]
    Length(usize),
}

/// Holds at most one incomplete message, if `next_message` is called until it has none.
#[derive(Default)]
pub struct Framer(BytesMut);

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub fn next_message(&mut self) -> Result<Option<Bytes>, FramingError> {
        let &[version, high, middle, low, ..] = &self.0[..] else { return Ok(None) };
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if version != 1 {
            return Err(FramingError::Version(version));
        }
        if !(HEADER_BYTES..=MESSAGE_BYTES_MAX).contains(&length) {
            return Err(FramingError::Length(length));
        }
        Ok((self.0.len() >= length).then(|| self.0.split_to(length).freeze()))
    }
}
