//! The little-endian fields that the spool's files are made of.

/// Takes fields off the front of a slice. Every method gives `None` if the bytes run out.
pub struct Fields<'a>(pub &'a [u8]);

macro_rules! integers {
    ($($int:ident),*) => {
        impl Fields<'_> {
            $(#[inline] pub fn $int(&mut self) -> Option<$int> { self.array().map($int::from_le_bytes) })*
        }

        /// Appends fields to a buffer.
        pub trait Put {
            $(fn $int(&mut self, value: $int) -> &mut Self;)*
            /// Up to 65,535 bytes after their length. More is cut.
            fn bytes(&mut self, bytes: &[u8]) -> &mut Self;
            /// LEB128.
            fn varint(&mut self, value: u64) -> &mut Self;
        }

        impl Put for Vec<u8> {
            $(#[inline] fn $int(&mut self, value: $int) -> &mut Self {
                self.extend_from_slice(&value.to_le_bytes());
                self
            })*

            #[inline]
            fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
                let length = u16::try_from(bytes.len()).unwrap_or(u16::MAX);
                self.u16(length).extend_from_slice(&bytes[..length.into()]);
                self
            }

            fn varint(&mut self, mut value: u64) -> &mut Self {
                while value >= 0x80 {
                    self.push(value as u8 | 0x80);
                    value >>= 7;
                }
                self.u8(value as u8)
            }
        }
    };
}
integers!(u8, u16, u32, u64);

impl<'a> Fields<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }

    #[inline]
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.u16()?;
        self.0.split_off(..usize::from(length))
    }

    pub fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    pub fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }
}
