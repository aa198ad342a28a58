//! Becoming a replica, following a shard's new primary, and taking a primary's place.

use slotwise_common::slot::Slot;

use super::{Machine, Refusal};
use crate::cluster::id::{Epoch, Millis, NodeId, ShardId};
use crate::cluster::member::Member;
use crate::cluster::message::Role;

/// In node timeouts: how long a replaced primary waits to hear that its remaining slots have moved too.
const SPLIT_DELAY: u64 = 2;

/// What a replica has of its shard's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replica {
    /// Nothing that it has had from a primary in this run.
    Empty,
    /// It has met something that it cannot apply.
    Faulty,
    Linked,
    Unlinked {
        since: Millis,
    },
}

/// What the link to a primary can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkNews {
    Up,
    Down,
    /// The data is about to be replaced.
    Reloading,
    Fault,
}

impl Machine {
    pub(crate) fn my_primary(&self) -> Option<&Member> {
        self.roster().get(self.roster().myself().primary()?)
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.roster().myself().is_primary()
    }

    /// Whether it is a replica whose data is whole, however old.
    pub(crate) fn has_copy(&self) -> bool {
        !self.is_primary() && matches!(self.replica, Replica::Linked | Replica::Unlinked { .. })
    }

    pub(crate) fn hear_of_link(&mut self, primary: NodeId, news: LinkNews) {
        if self.roster().myself().primary() != Some(primary) {
            return;
        }
        self.replica = match (news, self.replica) {
            (LinkNews::Up, _) => Replica::Linked,
            (LinkNews::Down, Replica::Linked) => Replica::Unlinked { since: self.now },
            (LinkNews::Down, other) | (LinkNews::Reloading, other @ Replica::Faulty) => other,
            (LinkNews::Reloading, _) => Replica::Empty,
            (LinkNews::Fault, _) => Replica::Faulty,
        };
        self.is_in_step = self.has_copy() && (self.is_in_step || news == LinkNews::Up);
        if matches!(news, LinkNews::Reloading | LinkNews::Fault) {
            (self.election, self.manual_failover) = (None, None);
        }
        self.announce_candidacy();
    }

    /// A replica's offset means nothing to its siblings until it is one of their primary's stream.
    pub(in crate::cluster) fn set_offset(&mut self, offset: u64) {
        let is_primary = self.is_primary();
        let offset = if is_primary || self.is_in_step { offset } else { 0 };
        let old = std::mem::replace(&mut self.topology.roster.myself_mut().replication_offset, offset);
        self.has_news |= !is_primary && (old == 0) != (offset == 0);
    }

    /// Siblings wait for no replica that says it never fails over.
    pub(super) fn announce_candidacy(&mut self) {
        let abstains = self.config.never_fails_over || self.replica == Replica::Faulty;
        let abstained = std::mem::replace(&mut self.topology.roster.myself_mut().never_fails_over, abstains);
        self.has_news |= abstained != abstains;
    }

    /// CLUSTER REPLICATE. Nothing may add a key between the reading of `holds_keys` and the change taking effect.
    pub(crate) fn replicate(&mut self, name: &[u8], holds_keys: bool) -> Result<(), Refusal> {
        let primary = self.member_named(name)?;
        let (id, myself) = (primary.id, self.roster().myself());
        if id == myself.id {
            return Err(Refusal::ReplicatesMyself);
        } else if !primary.is_primary() {
            return Err(Refusal::ReplicatesReplica);
        } else if myself.is_primary() && (myself.is_voter() || holds_keys) {
            return Err(Refusal::NotEmpty);
        } else if myself.primary() != Some(id) {
            self.follow(id);
        }
        Ok(())
    }

    /// Makes a replica an empty primary in a shard of its own. Its keys are for the caller to remove.
    pub(crate) fn leave_shard(&mut self) {
        if !self.is_primary() {
            self.topology.transfers.clear();
            self.topology.offers.clear();
            self.handovers.clear();
            self.topology.roster.myself_mut().shard = ShardId::random(&mut self.random);
            self.change_role(Role::Primary);
        }
    }

    fn change_role(&mut self, role: Role) {
        self.topology.roster.myself_mut().role = role;
        (self.election, self.manual_failover, self.abdication, self.replaced_at) = (None, None, None, None);
        (self.is_in_step, self.has_news) = (false, true);
        self.health.forget_absence();
        self.topology.offers.iter_mut().for_each(|offer| offer.is_unsettled = true);
        self.replica = match self.replica {
            _ if role == Role::Primary => Replica::Empty,
            Replica::Linked => Replica::Unlinked { since: self.now },
            other => other,
        };
        self.announce_candidacy();
        self.slot_news.changed = Slot::all().collect();
        self.slot_news.has_new_role = true;
        self.revise();
    }

    /// This node has no slots.
    fn follow(&mut self, primary: NodeId) {
        tracing::info!(%primary, "this node is now a replica");
        if !self.roster().share_a_shard(self.my_id(), primary) {
            self.replica = Replica::Empty;
            self.topology.transfers.clear();
            self.topology.offers.clear();
        }
        self.handovers.clear();
        self.topology.roster.myself_mut().epoch = Epoch::ZERO;
        self.change_role(Role::Replica(Some(primary)));
        self.topology.roster.myself_mut().shard = self.roster().shard_of(self.roster().myself());
        self.set_offset(0);
    }

    /// Follows a primary of this shard that has taken the place of this node, or of its primary.
    /// Returns whether it has.
    pub(super) fn follow_successor(&mut self, peer: NodeId) -> bool {
        let head = self.head();
        let is_successor = self.roster().get(peer).is_some_and(|peer| {
            peer.is_primary()
                && peer.id != head.id
                && !head.is_voter()
                && (peer.is_voter() || peer.epoch > head.epoch)
        });
        let is_successor = is_successor && self.roster().share_a_shard(self.my_id(), peer);
        if is_successor {
            self.follow(peer);
        }
        is_successor
    }

    pub(super) fn tend_role(&mut self) {
        // A replica has no replicas of its own.
        let grandparent = self.my_primary().and_then(|primary| self.roster().get(primary.primary()?));
        if let Some(primary) = grandparent.filter(|member| member.is_primary()) {
            self.follow(primary.id);
        }
        let is_split = |since| self.since(since) > SPLIT_DELAY * self.config.node_timeout && self.is_up();
        if self.replaced_at.is_some_and(is_split) && self.roster().myself().is_voter() {
            tracing::warn!(
                "this node's successor lacks some of its slots, so it goes on in a shard of its own"
            );
            self.topology.roster.myself_mut().shard = ShardId::random(&mut self.random);
            (self.replaced_at, self.has_news) = (None, true);
            self.revise();
        }
    }

    /// Takes the primary's slots, with an epoch that no other node has.
    pub(super) fn take_over(&mut self, epoch: Epoch) {
        let Some(primary) = self.my_primary() else { return };
        tracing::warn!(primary = %primary.id, %epoch, "this node takes its primary's place");
        // The primary may have finished an import without getting to say so.
        let is_claimed = |slot: &Slot| !primary.disowned.contains(*slot) || self.handovers.contains_key(slot);
        let slots: Vec<_> = primary.slots.iter().filter(is_claimed).collect();
        self.topology.roster.myself_mut().shard = self.roster().shard_of(self.roster().myself());
        self.change_role(Role::Primary);
        self.take_epoch(epoch);
        let handovers = std::mem::take(&mut self.handovers);
        slots.into_iter().for_each(|slot| self.assign(slot, Some(self.my_id())));
        self.handovers = handovers;
        self.promotions += 1;
        for slot in std::mem::take(&mut self.departed).iter() {
            if !self.is_in_shard_of(slot, self.my_id()) && !self.is_open(slot) {
                self.slot_news.lost.insert(slot);
            }
        }
    }
}
