//! A member with its score, and the order of such pairs.

use std::cmp::Ordering;

use triomphe::ThinArc;

use crate::store::table::Keyed;

/// A member and its score, which is never NaN.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Scored<'a> {
    pub(crate) member: &'a [u8],
    pub(crate) score: f64,
}

impl Scored<'_> {
    /// By score, and then by the member's bytes.
    #[inline]
    pub(crate) fn order(self, other: Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| self.member.cmp(other.member))
    }
}

/// A member of a large set: one allocation, which the table and the tree share through a pointer each.
#[derive(Clone)]
pub(crate) struct Member(ThinArc<f64, u8>);

impl Member {
    pub(super) fn new(scored: Scored) -> Self {
        Self(ThinArc::from_header_and_slice(scored.score, scored.member))
    }

    #[inline]
    pub(super) fn score(&self) -> f64 {
        self.0.header.header
    }

    #[inline]
    pub(crate) fn scored(&self) -> Scored<'_> {
        Scored { member: self.key(), score: self.score() }
    }

    /// Whether both are the same allocation, which takes no look at it.
    #[inline]
    pub(super) fn is(&self, other: &Self) -> bool {
        self.0.as_ptr() == other.0.as_ptr()
    }

    /// The bytes follow a reference count, the score and a length.
    pub(super) fn memory_usage(&self) -> usize {
        (3 * size_of::<u64>() + self.key().len()).next_multiple_of(16)
    }
}

impl Keyed for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.0.slice
    }
}
