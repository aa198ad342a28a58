//! What this node knows about one node of its cluster.

use std::collections::BTreeMap;

use slotwise_common::address::Address;

use super::contact::{Contact, Profile};
use super::id::{Epoch, Millis, NodeId, ShardId};
use super::message::{Liveness, Role};
use slotwise_common::slot_set::SlotSet;

/// Names one bus connection. No number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LinkId(pub(super) u64);

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub(crate) id: NodeId,
    pub(super) contact: Contact,
    pub(crate) profile: Profile,
    pub(crate) role: Role,
    /// Made up here for a peer that sends none. See `Roster::shard_of`.
    pub(super) shard: ShardId,
    /// Zero for a replica. See `Roster::epoch_of`.
    pub(super) epoch: Epoch,
    pub(super) epoch_learned: Millis,
    /// Changed only by `Roster::assign`.
    pub(super) slots: SlotSet,
    /// Those of `slots` that it has stopped claiming. They keep pointing at it, so that clients are
    /// redirected rather than refused, but go to whoever claims them next.
    pub(super) disowned: SlotSet,
    pub(crate) replication_offset: u64,
    pub(crate) never_fails_over: bool,
    pub(super) reads_extensions: bool,
    pub(crate) liveness: Liveness,
    pub(super) failed_at: Millis,
    /// Who last said that it is unreachable, and when.
    pub(super) failure_reports: BTreeMap<NodeId, Millis>,
    pub(super) pulse: Pulse,
}

/// The state of the conversation with a member. None of it outlasts a restart.
#[derive(Clone, Debug, Default)]
pub(super) struct Pulse {
    /// Carries this node's pings and their answers.
    pub(super) outbound: Option<LinkId>,
    pub(super) inbound: Option<LinkId>,
    pub(super) next_dial: Millis,
    /// When the oldest unanswered ping was sent, or would have been if there were a link.
    pub(super) ping_sent: Option<Millis>,
    /// The last answer that this node, or by hearsay another, had from it.
    pub(super) pong_received: Millis,
    pub(super) has_answered: bool,
    /// Whether it is to be pinged at the next tick, out of turn.
    pub(super) is_awaited: bool,
    /// When anything last came from it.
    pub(super) heard: Millis,
    /// When to repeat the MEET, as long as it has not dialled back since the handshake.
    pub(super) next_meet: Option<Millis>,
}

impl Member {
    pub(super) fn new(id: NodeId, contact: Contact, shard: ShardId) -> Self {
        Self {
            id,
            contact,
            profile: Profile::default(),
            role: Role::Primary,
            shard,
            epoch: Epoch::ZERO,
            epoch_learned: 0,
            slots: SlotSet::default(),
            disowned: SlotSet::default(),
            replication_offset: 0,
            never_fails_over: false,
            reads_extensions: false,
            liveness: Liveness::Alive,
            failed_at: 0,
            failure_reports: BTreeMap::new(),
            pulse: Pulse::default(),
        }
    }

    pub(crate) fn slots(&self) -> &SlotSet {
        &self.slots
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    /// Only primaries with slots count in a majority.
    pub(crate) fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }

    pub(crate) fn primary(&self) -> Option<NodeId> {
        match self.role {
            Role::Primary => None,
            Role::Replica(primary) => primary,
        }
    }

    /// Where other nodes reach its client port.
    pub(crate) fn peer_address(&self) -> Option<Address> {
        self.contact.ip.as_ref().map(|ip| Address::new(ip.as_str(), self.contact.port))
    }

    pub(crate) fn client_address(&self) -> Address {
        self.profile.client_address(&self.contact)
    }
}
