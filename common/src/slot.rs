//! Hash slots, and which one a key belongs to.

use std::fmt;

use crc::{CRC_16_XMODEM, Crc, Table};

static KEY_CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// One of the cluster's 16,384 hash slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16384;
    pub const BITS: u32 = 14;

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    /// The slot named by the low 14 bits.
    pub const fn from_low_bits(bits: u64) -> Self {
        Self((bits % Self::COUNT as u64) as u16)
    }

    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        Self::from_low_bits(KEY_CRC.checksum(hashed_part(key)).into())
    }

    /// The one slot that holds every key matching a glob pattern, where the pattern fixes it.
    pub fn of_pattern(pattern: &[u8]) -> Option<Self> {
        let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next()?;
        let has_tag = hashed_part(literal).len() < literal.len();
        (has_tag || literal.len() == pattern.len()).then(|| Self::of_key(literal))
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..Self::COUNT as u16).map(Self)
    }

    #[inline]
    pub const fn index(self) -> usize {
        // The remainder changes nothing, and spares every table lookup its bounds check.
        self.0 as usize % Self::COUNT
    }

    pub const fn number(self) -> u16 {
        self.0
    }

    pub fn next(self) -> Option<Self> {
        Self::new(self.0 + 1)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The text between the first `{` and the next `}` when there is any, else the whole key.
#[inline]
fn hashed_part(key: &[u8]) -> &[u8] {
    let Some(open) = memchr::memchr(b'{', key) else { return key };
    let rest = &key[open + 1..];
    match memchr::memchr(b'}', rest) {
        Some(close) if close > 0 => &rest[..close],
        _ => key,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_keys_have_their_documented_slots() {
        assert_eq!(Slot::of_key(b"123456789").number(), 0x31C3);
        assert_eq!(Slot::of_key(b"foo").number(), 12182);
        assert_eq!(Slot::of_key(b"{foo}.bar"), Slot::of_key(b"foo"));
        assert_eq!(Slot::of_key(b"foo{{bar}}zap"), Slot::of_key(b"{bar"));
        assert_ne!(Slot::of_key(b"foo{}{bar}"), Slot::of_key(b"bar"));
    }

    #[test]
    fn agrees_with_redis_protocol() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let key: Vec<u8> =
                (0..random.usize(..40)).map(|_| b"{}abcxyz\0\xff"[random.usize(..10)]).collect();
            assert_eq!(Slot::of_key(&key).number(), redis_protocol::redis_keyslot(&key), "{key:?}");
        }
    }

    #[test]
    fn a_pattern_fixes_a_slot_only_before_its_first_wildcard() {
        assert_eq!(Slot::of_pattern(b"user:{foo}:*"), Some(Slot::of_key(b"foo")));
        assert_eq!(Slot::of_pattern(b"foo"), Some(Slot::of_key(b"foo")));
        for pattern in ["*{foo}", "{f?o}", "{}{foo}*", "foo*", "\\{foo}"] {
            assert_eq!(Slot::of_pattern(pattern.as_bytes()), None, "{pattern}");
        }
    }

    #[test]
    fn numbers_out_of_range_are_no_slots() {
        assert_eq!(Slot::new(16383).map(Slot::number), Some(16383));
        assert_eq!(Slot::new(16384), None);
        assert_eq!(Slot::new(-1), None);
    }
}
