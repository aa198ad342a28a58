//! Claims to slots: the greater epoch wins, and open transfers follow.

use slotwise_common::slot::Slot;

use super::Machine;
use super::inbox::Arrival;
use crate::cluster::id::{Epoch, NodeId};
use crate::cluster::member::{LinkId, Member};
use crate::cluster::message::{Body, Message};
use crate::cluster::topology::Transfer;
use slotwise_common::slot_set::SlotSet;

impl Machine {
    /// Takes in the slots that a primary says it has.
    pub(super) fn hear_claims(&mut self, arrival: Arrival) {
        let Message { sender, config_epoch, ref slots, .. } = *arrival.message;
        if let Some(winner) = self.weigh_claims(sender, config_epoch, slots) {
            self.send_update(arrival.link, winner);
        }
        if self.is_primary() {
            self.confirm_handovers(arrival);
            self.finish_abandoned_imports(arrival);
        }
    }

    /// A replica may be unable to hear from the node that has replaced its primary.
    pub(super) fn correct_replica(&mut self, arrival: Arrival) {
        let Some(primary) = arrival.message.primary().and_then(|id| self.roster().get(id)) else { return };
        let gone = arrival.message.slots.without(&primary.slots);
        if let Some(owner) = self.newer_claimant(&gone, arrival.message.config_epoch) {
            self.send_update(arrival.link, owner);
        }
    }

    /// A node that has won any of the slots with a greater epoch.
    pub(super) fn newer_claimant(&self, slots: &SlotSet, epoch: Epoch) -> Option<NodeId> {
        slots
            .iter()
            .filter_map(|slot| self.claimant(slot))
            .find(|owner| owner.epoch > epoch)
            .map(|owner| owner.id)
    }

    pub(super) fn hear_update(&mut self, owner: NodeId, epoch: Epoch, slots: &SlotSet) {
        if self.topology.roster.peer_mut(owner).is_some_and(|member| member.epoch < epoch) {
            self.promote(owner, epoch, !slots.is_empty());
            self.weigh_claims(owner, epoch, slots);
        }
    }

    pub(super) fn send_update(&mut self, link: LinkId, owner: NodeId) {
        if let Some(member) = self.roster().get(owner) {
            let slots = member.slots.without(&member.disowned);
            self.send(link, Body::Update { owner, epoch: member.epoch, slots });
        }
    }

    /// The owner of a slot, if it still lays claim to it.
    pub(super) fn claimant(&self, slot: Slot) -> Option<&Member> {
        self.roster().owner(slot).filter(|owner| !owner.disowned.contains(slot))
    }

    /// Gives a peer what it has the best claim to. Returns a node that has a better claim to the rest.
    fn weigh_claims(&mut self, peer: NodeId, epoch: Epoch, claimed: &SlotSet) -> Option<NodeId> {
        self.follow_source(peer, epoch);
        let member = self.topology.roster.peer_mut(peer)?;
        member.disowned = member.slots.without(claimed);
        let (mut winner, mut lost, mut has_gained) = (None, Vec::new(), false);
        for slot in claimed.without(&member.slots).iter() {
            match self.claimant(slot) {
                Some(rival) if rival.epoch > epoch => winner = Some(rival.id),
                // The collision has to be resolved first.
                Some(rival) if rival.epoch == epoch => {}
                _ if self.is_primary() && self.is_handed_over_by(peer, slot) => {}
                _ => {
                    lost.extend(self.roster().is_mine(slot).then_some(slot));
                    has_gained = true;
                    self.hand_to(slot, peer, epoch);
                }
            }
        }
        // A successor has the same keys, so they are kept for a partial sync.
        let is_replaced = has_gained && self.follow_successor(peer);
        if !is_replaced && !lost.is_empty() {
            tracing::debug!(node = %peer, %epoch, slots = lost.len(), "slots have passed to a greater epoch");
            if self.roster().share_a_shard(self.my_id(), peer) {
                self.replaced_at.get_or_insert(self.now);
            }
            for slot in lost {
                self.slot_news.lost.insert(slot);
                self.set_transfer(slot, None);
            }
        }
        if self.is_primary() {
            self.outbid(peer, epoch);
        } else if self.head().id == peer {
            self.handovers.retain(|slot, _| !claimed.contains(*slot));
        }
        self.follow_failover(peer, epoch);
        winner
    }

    fn hand_to(&mut self, slot: Slot, owner: NodeId, epoch: Epoch) {
        let is_taken_back = self.is_handed_over_by(owner, slot);
        self.assign(slot, Some(owner));
        let transfer = match self.transfer(slot) {
            // This replica has the keys, whether or not its primary gets to claim the slot.
            None if is_taken_back => Some(Transfer::Importing { from: owner, since: self.now }),
            transfer if self.roster().share_a_shard(self.my_id(), owner) => {
                transfer.filter(|transfer| matches!(transfer, Transfer::Migrating { .. }))
            }
            // The claim has won for want of another, and may date from before the source had the slot.
            Some(Transfer::Importing { from, .. })
                if self.roster().get(from).is_some_and(|source| source.epoch > epoch) =>
            {
                return;
            }
            Some(Transfer::Importing { from, .. }) if self.roster().share_a_shard(from, owner) => {
                Some(Transfer::Importing { from: owner, since: self.now })
            }
            _ => None,
        };
        self.set_transfer(slot, transfer);
    }

    /// Points the transfers with a shard at the primary that has taken it over.
    pub(super) fn follow_failover(&mut self, primary: NodeId, epoch: Epoch) {
        let is_replaced = |peer: NodeId| {
            let is_older = || self.roster().get(peer).is_some_and(|peer| peer.epoch < epoch);
            peer != primary && self.roster().share_a_shard(peer, primary) && is_older()
        };
        let transfers = self.topology.transfers.iter().filter(|(_, transfer)| is_replaced(transfer.peer()));
        let followed = transfers.map(|(slot, transfer)| match transfer {
            Transfer::Migrating { .. } => (*slot, Transfer::Migrating { to: primary }),
            Transfer::Importing { .. } => (*slot, Transfer::Importing { from: primary, since: self.now }),
        });
        for (slot, transfer) in followed.collect::<Vec<_>>() {
            self.set_transfer(slot, Some(transfer));
        }
    }
}
