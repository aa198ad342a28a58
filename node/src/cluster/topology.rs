//! The part of the cluster's state that outlasts a restart.

use std::collections::BTreeMap;

use slotwise_common::slot::Slot;

use super::contact::Contact;
use super::id::{Epoch, JobName, Millis, NodeId, ShardId};
use super::member::Member;
use super::roster::Roster;
use slotwise_common::slot_set::SlotSet;

/// A slot on its way out of this node or into it, key by key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Transfer {
    Migrating { to: NodeId },
    Importing { from: NodeId, since: Millis },
}

impl Transfer {
    pub(super) fn peer(self) -> NodeId {
        match self {
            Self::Migrating { to: peer } | Self::Importing { from: peer, .. } => peer,
        }
    }
}

/// Slots that a target may be told to take. Whoever has them serves them again only on its word that it has not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) name: JobName,
    pub(crate) target: NodeId,
    /// For finding the target's successor if the target has been forgotten.
    pub(super) shard: ShardId,
    pub(crate) slots: SlotSet,
    /// No running migration knows how far it has come.
    pub(crate) is_unsettled: bool,
}

/// This node's view of who is in the cluster and who has which slots: what nodes.conf holds.
#[derive(Clone, Debug)]
pub(super) struct Topology {
    pub(super) roster: Roster,
    pub(super) transfers: BTreeMap<Slot, Transfer>,
    pub(super) offers: Vec<Offer>,
    /// The greatest epoch seen anywhere.
    pub(super) current_epoch: Epoch,
    pub(super) last_vote: Epoch,
}

impl Topology {
    /// A cluster of one, without slots.
    pub(super) fn new(myself: Member) -> Self {
        let (roster, transfers) = (Roster::new(myself), BTreeMap::new());
        Self { roster, transfers, offers: Vec::new(), current_epoch: Epoch::ZERO, last_vote: Epoch::ZERO }
    }

    /// That of a node which has never run.
    pub(super) fn newborn(random: &mut fastrand::Rng) -> Self {
        Self::new(Member::new(NodeId::random(random), Contact::default(), ShardId::random(random)))
    }
}
