//! From elements to ranks, and from ranks to a count. Both have to agree with Redis to the last bit.

use super::{INDEX_BITS, REGISTER_COUNT, Registers};

const SEED: u64 = 0xADC8_3B19;
/// The bits of a hash that are left for its rank.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// The register that an element belongs to, and its rank there.
pub(super) fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur_64a(element);
    let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
    (hash as usize % REGISTER_COUNT, rank as u8)
}

/// Austin Appleby's MurmurHash64A.
fn murmur_64a(bytes: &[u8]) -> u64 {
    let scramble = |word: u64| word.wrapping_mul(0xC6A4_A793_5BD1_E995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ scramble(bytes.len() as u64), |hash, word| {
        scramble(hash ^ scramble(fold(scramble(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = scramble(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scramble(fold(hash)))
}

/// How many registers have each rank.
pub(super) struct Histogram([u32; 64]);

impl Histogram {
    pub(super) fn empty() -> Self {
        Self([0; 64])
    }

    pub(super) fn of(registers: &Registers) -> Self {
        let mut histogram = Self::empty();
        registers.iter().for_each(|&rank| histogram.add(rank, 1));
        histogram
    }

    pub(super) fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank) % 64] += registers as u32;
    }

    /// Otmar Ertl's improved estimator, which needs no correction for small or large counts.
    pub(super) fn cardinality(&self) -> i64 {
        let (counts, total) = (self.0.map(f64::from), REGISTER_COUNT as f64);
        let saturated = total * tau(1.0 - counts[RANK_BITS + 1] / total);
        let ranked = counts[1..=RANK_BITS].iter().rfold(saturated, |sum, count| (sum + count) / 2.0);
        let denominator = ranked + total * sigma(counts[0] / total);
        (0.5 / std::f64::consts::LN_2 * total * total / denominator).round() as i64
    }
}

/// Adds terms to `sum` until they no longer change it.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// What the share of empty registers contributes.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// What the registers at the greatest rank contribute, given the share of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimates_stay_within_four_standard_errors() {
        let mut registers = [0; REGISTER_COUNT];
        assert_eq!(Histogram::of(&registers).cardinality(), 0);
        for count in 1..=1u32 << 18 {
            let (index, rank) = observe(&count.to_le_bytes());
            registers[index] = registers[index].max(rank);
            if count.is_power_of_two() {
                let error = Histogram::of(&registers).cardinality() as f64 / f64::from(count) - 1.0;
                assert!(error.abs() < 4.0 * 0.0081, "{error} at {count}");
            }
        }
    }
}
