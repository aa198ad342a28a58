//! Scores in replies.

use slotwise_common::number::DoubleText;
use slotwise_common::resp::{Protocol, encode};

use crate::request::{Outcome, Reply};
use crate::store::types::sorted_set::Scored;

impl Reply<'_> {
    #[inline]
    pub(crate) fn double(&mut self, value: f64) -> Outcome {
        self.double_text(&DoubleText::new(value))
    }

    /// A double that has been written out already. RESP2 has only bulk strings for it.
    #[inline]
    pub(crate) fn double_text(&mut self, text: &[u8]) -> Outcome {
        self.encode(|out, protocol| match protocol {
            Protocol::Resp2 => encode::bulk(out, text),
            Protocol::Resp3 => encode::line(out, b',', text),
        })
    }

    pub(super) fn double_or_null(&mut self, value: Option<f64>) -> Outcome {
        match value {
            Some(value) => self.double(value),
            None => self.null(),
        }
    }
}

/// How a reply lists members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    Members,
    /// Members and scores in turn.
    Flat,
    /// An array for each member and its score.
    Pairs,
}

impl Layout {
    /// What most commands use.
    pub(super) fn of(reply: &Reply, with_scores: bool) -> Self {
        match (with_scores, reply.protocol) {
            (false, _) => Self::Members,
            (true, Protocol::Resp2) => Self::Flat,
            (true, Protocol::Resp3) => Self::Pairs,
        }
    }

    pub(super) fn header(self, reply: &mut Reply, members: usize) -> Outcome {
        reply.array(if self == Self::Flat { 2 * members } else { members })
    }

    #[inline]
    pub(super) fn write(self, reply: &mut Reply, scored: Scored) -> Outcome {
        if self == Self::Pairs {
            reply.array(2)?;
        }
        reply.bulk(scored.member)?;
        if self == Self::Members { Ok(()) } else { reply.double(scored.score) }
    }

    pub(super) fn list<'a>(
        self,
        reply: &mut Reply,
        mut members: impl ExactSizeIterator<Item = Scored<'a>>,
    ) -> Outcome {
        self.header(reply, members.len())?;
        members.try_for_each(|scored| self.write(reply, scored))
    }
}
