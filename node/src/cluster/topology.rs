//! The part of the cluster's state that outlasts a restart.

use std::collections::BTreeMap;

use slotwise_common::slot::Slot;

use super::contact::Contact;
use super::id::{Epoch, Millis, NodeId, ShardId};
use super::member::Member;
use super::roster::Roster;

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

/// This node's view of who is in the cluster and who has which slots: what nodes.conf holds.
#[derive(Clone, Debug)]
pub(super) struct Topology {
    pub(super) roster: Roster,
    pub(super) transfers: BTreeMap<Slot, Transfer>,
    /// The greatest epoch seen anywhere.
    pub(super) current_epoch: Epoch,
    pub(super) last_vote: Epoch,
}

impl Topology {
    /// A cluster of one, without slots.
    pub(super) fn new(myself: Member) -> Self {
        let (roster, transfers) = (Roster::new(myself), BTreeMap::new());
        Self { roster, transfers, current_epoch: Epoch::ZERO, last_vote: Epoch::ZERO }
    }

    /// That of a node which has never run.
    pub(super) fn newborn(random: &mut fastrand::Rng) -> Self {
        Self::new(Member::new(NodeId::random(random), Contact::default(), ShardId::random(random)))
    }
}
