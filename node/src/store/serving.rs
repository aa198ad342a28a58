//! The mark on a slot that says who serves it.

use std::sync::Arc;

use slotwise_common::address::Address;

/// Kept under the slot's lock, so that no command can fall between a check and a handover.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Serving {
    Unassigned,
    Owned,
    Migrating {
        to: Arc<Address>,
    },
    Importing {
        owner: Option<Arc<Address>>,
    },
    Elsewhere {
        owner: Arc<Address>,
    },
    /// This node is a replica of the owner.
    Replicated {
        owner: Arc<Address>,
        migrating_to: Option<Arc<Address>>,
    },
    /// It has been offered to a node that has not said whether it took it.
    Unsettled,
}

impl Serving {
    pub(crate) const NAMES: [&str; 7] =
        ["unassigned", "owned", "migrating", "importing", "elsewhere", "replicated", "unsettled"];

    /// Its place in `NAMES`.
    pub(super) fn index(&self) -> usize {
        match self {
            Self::Unassigned => 0,
            Self::Owned => 1,
            Self::Migrating { .. } => 2,
            Self::Importing { .. } => 3,
            Self::Elsewhere { .. } => 4,
            Self::Replicated { .. } => 5,
            Self::Unsettled => 6,
        }
    }

    pub(crate) fn is_owned(&self) -> bool {
        matches!(self, Self::Owned | Self::Migrating { .. })
    }

    /// Whether some commands on the slot's keys run here.
    pub(crate) fn is_local(&self) -> bool {
        !matches!(self, Self::Unassigned | Self::Unsettled | Self::Elsewhere { .. })
    }
}
