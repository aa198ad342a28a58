//! What nodes say to each other.

use super::contact::{Contact, Profile};
use super::id::{Epoch, Millis, NodeId, ShardId};
use slotwise_common::slot_set::SlotSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    /// Gossip names a replica without naming its primary.
    Replica(Option<NodeId>),
}

/// Every message describes its sender in full, so any one of them can stand in for those that were lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) sender: NodeId,
    pub(super) role: Role,
    /// Has an IP address only if the sender announces one.
    pub(super) contact: Contact,
    pub(super) current_epoch: Epoch,
    /// A replica sends its primary's epoch and slots.
    pub(super) config_epoch: Epoch,
    pub(super) slots: SlotSet,
    pub(super) replication_offset: u64,
    pub(super) cluster_is_up: bool,
    /// It has paused writes for a manual failover, and its offset is final.
    pub(super) is_paused: bool,
    pub(super) never_fails_over: bool,
    /// Whether it knows shard ids and bans.
    pub(super) reads_extensions: bool,
    pub(super) body: Body,
}

impl Message {
    pub(super) fn primary(&self) -> Option<NodeId> {
        if let Role::Replica(primary) = self.role { primary } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Body {
    Heartbeat(Beat, Gossip),
    /// A majority has found this node unreachable.
    Fail(NodeId),
    /// Corrects a receiver that claims slots which have passed to `owner`.
    Update {
        owner: NodeId,
        epoch: Epoch,
        slots: SlotSet,
    },
    /// A replica stands for election. In a manual failover it is `forced`: its primary may be well.
    VoteRequest {
        forced: bool,
    },
    Vote,
    /// A replica asks its primary to pause writes for a manual failover.
    PauseRequest,
    Publish(Publication),
}

/// What a client has published.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Publication {
    pub(super) is_sharded: bool,
    pub(super) channel: Vec<u8>,
    pub(super) payload: Vec<u8>,
}

impl Publication {
    /// Of channel and payload together: twice the largest string that peers take by default.
    pub(super) const MAX_LEN: usize = 1 << 30;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Beat {
    Ping,
    /// The answer to a ping, or news that nobody asked for.
    Pong,
    /// A ping that also asks the receiver to take the sender into its cluster.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Gossip {
    pub(super) rumors: Vec<Rumor>,
    pub(super) extensions: Option<Box<Extensions>>,
}

/// The sender's view of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rumor {
    pub(super) id: NodeId,
    pub(super) contact: Contact,
    pub(super) is_replica: bool,
    pub(super) liveness: Liveness,
    /// Both travel as whole seconds, with 0 for none.
    pub(super) ping_sent: Millis,
    pub(super) pong_received: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Liveness {
    Alive,
    /// PFAIL: one node's opinion.
    Suspected,
    /// FAIL: the opinion of a majority of the primaries that have slots.
    Failed,
}

/// The parts of a heartbeat that only newer peers understand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Extensions {
    pub(super) shard: Option<ShardId>,
    pub(super) profile: Profile,
    /// Nodes that an operator has removed, each with the seconds for which it stays banned.
    pub(super) forgotten: Vec<(NodeId, u64)>,
}
