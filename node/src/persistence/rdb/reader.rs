//! Reads RDB's lengths and strings. Nothing is allocated on the word of a length alone.

use std::borrow::Cow;

use super::{RdbError, lzf};

pub(super) const TRUNCATED: RdbError = RdbError::Damaged("a length runs past the end");

/// The unread rest of some RDB data.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reader<'a>(&'a [u8]);

/// What stands where a length is expected.
enum Prefix {
    Length(u64),
    /// A string in a special form.
    Form(u8),
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn bytes(&mut self, len: usize) -> Result<&'a [u8], RdbError> {
        self.0.split_off(..len).ok_or(TRUNCATED)
    }

    pub(super) fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN], RdbError> {
        self.bytes(LEN)?.try_into().map_err(|_| TRUNCATED)
    }

    pub(super) fn byte(&mut self) -> Result<u8, RdbError> {
        self.array().map(|[byte]| byte)
    }

    fn prefix(&mut self) -> Result<Prefix, RdbError> {
        Ok(match self.byte()? {
            first @ ..0x40 => Prefix::Length(first.into()),
            first @ 0x40..0x80 => Prefix::Length(u16::from_be_bytes([first & 0x3F, self.byte()?]).into()),
            0x80 => Prefix::Length(u32::from_be_bytes(self.array()?).into()),
            0x81 => Prefix::Length(u64::from_be_bytes(self.array()?)),
            first @ 0xC0.. => Prefix::Form(first & 0x3F),
            _ => return Err(RdbError::Damaged("an unknown length encoding")),
        })
    }

    /// A number in the length encoding.
    pub(super) fn number(&mut self) -> Result<u64, RdbError> {
        match self.prefix()? {
            Prefix::Length(number) => Ok(number),
            Prefix::Form(_) => Err(RdbError::Damaged("a string where a length belongs")),
        }
    }

    /// The number of things that follow, each of which takes at least a byte.
    pub(super) fn count(&mut self) -> Result<usize, RdbError> {
        usize::try_from(self.number()?).ok().filter(|&count| count <= self.0.len()).ok_or(TRUNCATED)
    }

    pub(super) fn string(&mut self) -> Result<Cow<'a, [u8]>, RdbError> {
        let integer: i32 = match self.prefix()? {
            Prefix::Length(len) => {
                return self.bytes(len.try_into().map_err(|_| TRUNCATED)?).map(Cow::Borrowed);
            }
            Prefix::Form(0) => i8::from_le_bytes(self.array()?).into(),
            Prefix::Form(1) => i16::from_le_bytes(self.array()?).into(),
            Prefix::Form(2) => i32::from_le_bytes(self.array()?),
            Prefix::Form(3) => {
                let (compressed_len, len) = (self.count()?, self.number()?);
                let text = lzf::decompress(self.bytes(compressed_len)?, len);
                return text.map(Cow::Owned).ok_or(RdbError::Damaged("a compressed string does not unpack"));
            }
            Prefix::Form(_) => return Err(RdbError::Damaged("an unknown string encoding")),
        };
        Ok(Cow::Owned(integer.to_string().into_bytes()))
    }
}
