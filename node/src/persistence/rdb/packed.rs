//! What listpacks and ziplists have in common: a run of elements, checked before any is handed out.

use std::borrow::Cow;

use slotwise_common::number::parse_i64;

use super::{RdbError, Reader};

/// The last byte of both formats.
pub(super) const END: u8 = 0xFF;
/// What a header says when there are too many elements for it to count.
pub(super) const UNCOUNTED: u16 = u16::MAX;

/// One string, which is stored as an integer when it reads as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    pub(super) fn bytes(self) -> Cow<'a, [u8]> {
        match self {
            Self::Bytes(bytes) => Cow::Borrowed(bytes),
            Self::Integer(integer) => Cow::Owned(itoa::Buffer::new().format(integer).into()),
        }
    }

    pub(super) fn integer(self) -> Option<i64> {
        match self {
            Self::Bytes(bytes) => parse_i64(bytes),
            Self::Integer(integer) => Some(integer),
        }
    }
}

/// Takes one element of some format off the front.
type Decoder = for<'a> fn(&mut Reader<'a>) -> Result<Element<'a>, RdbError>;

/// The elements of a listpack or a ziplist that is known to be sound.
#[derive(Clone, Debug)]
pub(super) struct Elements<'a> {
    rest: Reader<'a>,
    len: usize,
    decode: Decoder,
}

impl<'a> Elements<'a> {
    /// The `len` elements that were found in `body`, if its header `declared` as many.
    pub(super) fn counted(
        body: Reader<'a>,
        len: usize,
        declared: u16,
        decode: Decoder,
    ) -> Result<Self, RdbError> {
        if declared != UNCOUNTED && usize::from(declared) != len {
            return Err(RdbError::Damaged("a packed list miscounts its elements"));
        }
        Ok(Self { rest: body, len, decode })
    }

    /// Two at a time: a field and its value, or a member and its score.
    pub(super) fn pairs(mut self) -> Result<impl Iterator<Item = (Element<'a>, Element<'a>)>, RdbError> {
        if !self.len.is_multiple_of(2) {
            return Err(RdbError::Damaged("half a pair in a packed list"));
        }
        Ok(std::iter::from_fn(move || self.next().zip(self.next())))
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    fn next(&mut self) -> Option<Element<'a>> {
        self.len = self.len.checked_sub(1)?;
        (self.decode)(&mut self.rest).ok()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for Elements<'_> {}

/// What lies between the total size, with which both formats begin, and the end mark.
pub(super) fn unframe(packed: &[u8]) -> Result<Reader<'_>, RdbError> {
    match packed.split_first_chunk() {
        Some((size, [inner @ .., END])) if u32::from_le_bytes(*size) as usize == packed.len() => {
            Ok(Reader::new(inner))
        }
        _ => Err(RdbError::Damaged("a packed list does not end where it says")),
    }
}

/// A little-endian, two's complement integer of 1 to 8 bytes.
pub(super) fn signed<'a>(reader: &mut Reader, width: usize) -> Result<Element<'a>, RdbError> {
    let mut word = [0; 8];
    word[8 - width..].copy_from_slice(reader.bytes(width)?);
    Ok(Element::Integer(i64::from_le_bytes(word) >> (64 - 8 * width)))
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// Strings and integers around every change of encoding.
    fn random_texts(random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        let lengths = [0, 1, 63, 64, 125, 126, 250, 251, 4095, 4096, 16377, 16378, 16379, 16383, 16384];
        (0..random.usize(..8))
            .map(|_| match random.u8(..4) {
                0 => vec![random.u8(b'a'..); lengths[random.usize(..lengths.len())]],
                1 => (i64::MIN >> random.u32(..64)).saturating_sub(random.i64(0..2)).to_string().into(),
                2 => (i64::MAX >> random.u32(..64)).saturating_add(random.i64(0..2)).to_string().into(),
                _ => random.i64(-2..15).to_string().into(),
            })
            .collect()
    }

    /// What `write` packs reads back, and once damaged is either refused or read to its stated length.
    pub(in crate::persistence::rdb) fn check_format(
        write: fn(&[Vec<u8>]) -> Vec<u8>,
        read: fn(&[u8]) -> Result<Elements<'_>, RdbError>,
    ) {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for _ in 0..5000 {
            let texts = random_texts(&mut random);
            let mut packed = write(&texts);
            assert_eq!(read(&packed).unwrap().map(Element::bytes).collect::<Vec<_>>(), texts);
            assert!(read(&packed[..random.usize(..packed.len())]).is_err());
            let damaged = random.usize(..packed.len().min(64));
            packed[damaged] ^= random.u8(1..);
            match read(&packed) {
                Ok(elements) => assert_eq!(elements.len(), elements.count()),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 1000);
        let many = vec![b"7".to_vec(); 70_001];
        assert_eq!(read(&write(&many)).unwrap().count(), many.len());
        assert!(read(&write(&many)).unwrap().pairs().is_err());
        assert_eq!(read(&write(&many[1..])).unwrap().pairs().unwrap().count(), 35_000);
    }
}
