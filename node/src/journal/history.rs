//! How a place in a replication stream is named, as in Redis's PSYNC.

use std::fmt;

use crate::store::DbIndex;

/// A number of bytes of the stream.
pub(crate) type Offset = u64;

/// Two servers at the same offset of the same history have the same data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HistoryId([u8; 40]);

impl HistoryId {
    pub(super) fn random() -> Self {
        let mut random = fastrand::Rng::with_seed(slotwise_common::process::random_seed());
        Self(std::array::from_fn(|_| random.digit(16) as u8))
    }

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_hexdigit)).map(Self)
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

/// All that it takes to go on from a place between two of the stream's commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) history: HistoryId,
    pub(crate) offset: Offset,
    /// `None` if the next command will be preceded by a SELECT.
    pub(crate) db: Option<DbIndex>,
}
