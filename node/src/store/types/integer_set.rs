//! The packed form of a set whose members are all integers.

use std::cmp::Ordering;

/// Ascending little-endian integers, each as wide as the widest has needed.
#[derive(Clone, Debug)]
pub(crate) struct IntegerSet {
    bytes: Box<[u8]>,
    width: usize,
}

impl Default for IntegerSet {
    fn default() -> Self {
        Self { bytes: Box::default(), width: 1 }
    }
}

impl IntegerSet {
    pub(super) fn len(&self) -> usize {
        self.bytes.len() / self.width
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(super) fn at(&self, index: usize) -> i64 {
        let bytes = self.bytes[index * self.width..][..self.width].iter();
        bytes.fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56).cast_signed() >> (64 - 8 * self.width)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.at(index))
    }

    /// Where an integer is, or else where it belongs.
    pub(super) fn search(&self, integer: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.at(middle).cmp(&integer) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }

    /// `index` is where `search` says that the integer belongs.
    pub(super) fn insert_at(&mut self, index: usize, integer: i64) {
        let bits_with_sign = 65 - (integer ^ integer >> 63).leading_zeros() as usize;
        let width = bits_with_sign.div_ceil(8);
        if width > self.width {
            let bytes = self.iter().flat_map(|integer| integer.to_le_bytes().into_iter().take(width));
            *self = Self { bytes: bytes.collect(), width };
        }
        let (mut bytes, start) = (std::mem::take(&mut self.bytes).into_vec(), index * self.width);
        bytes.reserve_exact(self.width);
        bytes.splice(start..start, integer.to_le_bytes()[..self.width].iter().copied());
        self.bytes = bytes.into();
    }

    pub(super) fn remove_at(&mut self, index: usize) {
        let mut bytes = std::mem::take(&mut self.bytes).into_vec();
        bytes.drain(index * self.width..(index + 1) * self.width);
        self.bytes = bytes.into();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn matches_a_model_at_the_edges_of_every_width() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut set, mut model) = (IntegerSet::default(), BTreeSet::new());
            for step in 0..64 {
                let edge = random.choice([i64::MIN, i64::MAX]).unwrap() >> (8 * random.u32(7 - step / 8..8));
                let integer = edge.saturating_add(random.i64(-1..=1));
                match set.search(integer) {
                    Ok(index) => {
                        set.remove_at(index);
                        assert!(model.remove(&integer));
                    }
                    Err(index) => {
                        set.insert_at(index, integer);
                        assert!(model.insert(integer));
                    }
                }
                assert!(set.iter().eq(model.iter().copied()));
            }
        }
    }
}
