//! Writing messages straight into an output buffer.

use std::net::IpAddr;

use super::message::{Header, MANDATORY_BIT, PROTECTED_BIT, VENDOR_BIT};

/// What comes before an AVP's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AvpHead {
    pub code: u32,
    /// 0 for none.
    pub vendor: u32,
    pub is_mandatory: bool,
}

impl AvpHead {
    pub const fn optional(code: u32) -> Self {
        Self { code, vendor: 0, is_mandatory: false }
    }
}

/// A bare code stands for a base AVP with the M bit, which nearly all of them have.
impl From<u32> for AvpHead {
    fn from(code: u32) -> Self {
        Self { code, vendor: 0, is_mandatory: true }
    }
}

/// The data of an AVP of type Address, which starts with the address family (RFC 6733 §4.3.1).
pub fn address_data(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => [&[0, 1][..], &v4.octets()].concat(),
        IpAddr::V6(v6) => [&[0, 2][..], &v6.octets()].concat(),
    }
}

/// Appends one message to a buffer. The message's length is filled in when this is dropped.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
}

/// A group that must be passed to `end_group` or `cancel_group`.
#[must_use]
pub struct OpenGroup {
    start: usize,
    members_at: usize,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>, header: Header) -> Self {
        let start = out.len();
        let command = u32::from(header.flags) << 24 | header.command;
        let words = [1 << 24, command, header.application, header.hop_by_hop, header.end_to_end];
        out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
        Self { out, start }
    }

    #[inline]
    fn head(&mut self, head: AvpHead, data_bytes: usize) {
        let flags = if head.is_mandatory { MANDATORY_BIT } else { 0 };
        let word = |flags: u8, head_bytes: usize| {
            u32::from(flags) << 24 | (head_bytes + data_bytes) as u32
        };
        if head.vendor == 0 {
            self.out.extend_from_slice(
                [head.code, word(flags, 8)].map(u32::to_be_bytes).as_flattened(),
            );
        } else {
            let words = [head.code, word(flags | VENDOR_BIT, 12), head.vendor];
            self.out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
        }
    }

    #[inline]
    pub fn put(&mut self, head: impl Into<AvpHead>, data: &[u8]) -> &mut Self {
        self.head(head.into(), data.len());
        let end = self.out.len() + data.len().next_multiple_of(4);
        self.out.extend_from_slice(data);
        // A write of fixed size and a cut are cheaper than padding of variable size.
        self.out.extend_from_slice(&[0; 4]);
        self.out.truncate(end);
        self
    }

    /// Puts the first `length` of `bytes`. If more follow, a short value is copied at a fixed size.
    #[inline(always)]
    pub fn put_prefix(&mut self, head: AvpHead, bytes: &[u8], length: usize) {
        let (Some(window), ..=28, 0) = (bytes.first_chunk::<32>(), length, head.vendor) else {
            self.put(head, &bytes[..length]);
            return;
        };
        let start = self.out.len();
        self.put_short(head, length, window);
        self.out[start + 8 + length..][..4].fill(0);
        self.out.truncate(start + 8 + length.next_multiple_of(4));
    }

    /// The head of an AVP without a vendor, and `data`, for one check of the buffer's room.
    #[inline(always)]
    fn put_short<const N: usize>(&mut self, head: AvpHead, data_bytes: usize, data: &[u8; N]) {
        let flags = if head.is_mandatory { MANDATORY_BIT } else { 0 };
        let words = u64::from(head.code) << 32 | u64::from(flags) << 24 | (8 + data_bytes) as u64;
        let mut bytes = [0; 40];
        bytes[..8].copy_from_slice(&words.to_be_bytes());
        bytes[8..8 + N].copy_from_slice(data);
        self.out.extend_from_slice(&bytes[..8 + N]);
    }

    #[inline(always)]
    fn put_words<const N: usize>(&mut self, head: AvpHead, data: [u8; N]) -> &mut Self {
        if head.vendor != 0 {
            return self.put(head, &data);
        }
        self.put_short(head, N, &data);
        self
    }

    #[inline(always)]
    pub fn put_u32(&mut self, head: impl Into<AvpHead>, value: u32) -> &mut Self {
        self.put_words(head.into(), value.to_be_bytes())
    }

    #[inline(always)]
    pub fn put_u64(&mut self, head: impl Into<AvpHead>, value: u64) -> &mut Self {
        self.put_words(head.into(), value.to_be_bytes())
    }

    pub fn put_address(&mut self, head: impl Into<AvpHead>, address: IpAddr) -> &mut Self {
        self.put(head, &address_data(address))
    }

    pub fn begin_group(&mut self, head: impl Into<AvpHead>) -> OpenGroup {
        let start = self.out.len();
        self.head(head.into(), 0);
        OpenGroup { start, members_at: self.out.len() }
    }

    pub fn has_members(&self, group: &OpenGroup) -> bool {
        self.out.len() > group.members_at
    }

    pub fn end_group(&mut self, group: OpenGroup) {
        self.set_length(group.start, 5);
    }

    pub fn cancel_group(&mut self, group: OpenGroup) {
        self.out.truncate(group.start);
    }

    /// Of the message so far.
    pub fn length(&self) -> usize {
        self.out.len() - self.start
    }

    /// Sets the P bit of the AVPs that were written since the message had this length.
    pub fn protect_from(&mut self, length: usize) {
        let mut rest = &mut self.out[self.start + length..];
        while let [_, _, _, _, flags, high, middle, low, ..] = rest {
            *flags |= PROTECTED_BIT;
            let length = u32::from_be_bytes([0, *high, *middle, *low]) as usize;
            rest = &mut rest[length.next_multiple_of(4)..];
        }
    }

    fn set_length(&mut self, start: usize, field_offset: usize) {
        let length = (self.out.len() - start) as u32;
        self.out[start + field_offset..][..3].copy_from_slice(&length.to_be_bytes()[1..]);
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.set_length(self.start, 1);
    }
}
