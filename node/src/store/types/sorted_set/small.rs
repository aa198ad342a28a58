//! The packed form of a sorted set: members and scores in turn, in order.

use std::ops::Range;

use super::member::Scored;
use crate::store::types::packed::{Limits, Packed, Pairs, Span};

const DOUBLE_BYTES: usize = size_of::<f64>();

#[derive(Clone, Default)]
pub(super) struct Small(Packed);

/// A whole number in as few bytes as it needs, or else all eight of the double. As in Valkey's packed
/// form, -0 becomes 0.
#[inline]
fn encode(score: f64) -> ([u8; DOUBLE_BYTES], usize) {
    let whole = score as i64;
    let width = (i64::BITS + 1 - (whole ^ whole >> 63).leading_zeros()).div_ceil(8) as usize;
    if whole as f64 == score && width < DOUBLE_BYTES {
        (whole.to_le_bytes(), width)
    } else {
        (score.to_le_bytes(), DOUBLE_BYTES)
    }
}

#[inline]
pub(super) fn decode<'a>((member, score): (&'a [u8], &[u8])) -> Scored<'a> {
    let score = score.try_into().map(f64::from_le_bytes).unwrap_or_else(|_| {
        let sign = score.last().map_or(0, |top| i64::from(top.cast_signed() >> 7));
        score.iter().rfold(sign, |whole, &byte| whole << 8 | i64::from(byte)) as f64
    });
    Scored { member, score }
}

impl Small {
    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    #[inline]
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = Scored<'_>> + ExactSizeIterator {
        self.0.pairs().map(decode)
    }

    fn span(&self, ranks: Range<usize>) -> Span {
        self.0.span(2 * ranks.start..2 * ranks.end)
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> Pairs<'_> {
        Pairs(self.0.within(self.span(ranks)))
    }

    /// Where a member is, and its score.
    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<(Span, f64)> {
        let span = self.0.find::<2>(member)?;
        Some((span, decode(Pairs(self.0.within(span)).next()?).score))
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (rank, pair) = self.0.pairs().enumerate().find(|(_, pair)| pair.0 == member)?;
        Some((rank, decode(pair).score))
    }

    pub(super) fn has_room(&self, member: &[u8], limits: Limits) -> bool {
        limits.admit(&self.0, self.len() + 1, &[member])
    }

    /// Adds a member that is not there. The search starts at the end, as scores tend to be times.
    pub(super) fn insert(&mut self, new: Scored) {
        let rank = self.iter().rposition(|other| other.order(new).is_lt()).map_or(0, |before| before + 1);
        let (score, width) = encode(new.score);
        self.0.splice(self.span(rank..rank), &[new.member, &score[..width]]);
    }

    pub(super) fn remove(&mut self, span: Span) {
        self.0.splice(span, &[]);
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.remove(self.span(ranks));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_score_reads_back_and_small_ones_are_short() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (0..70).flat_map(|bit| [-1.0, 0.0, 0.5, 1.0].map(|offset| 2f64.powi(bit) + offset));
        let others = (0..1000).map(|_| f64::from_bits(random.u64(..))).filter(|score| !score.is_nan());
        for score in edges.chain(others).chain([f64::INFINITY]).flat_map(|score| [score, -score]) {
            let (bytes, width) = encode(score);
            assert_eq!(decode((b"", &bytes[..width])).score, score);
        }
        assert_eq!([-128.0, 127.0, 128.0, 1.7e12, 0.5].map(|score| encode(score).1), [1, 1, 2, 6, 8]);
    }
}
