//! The ownership of slots at the end of an atomic migration.

use crate::cluster::ShardId;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::Machine;
use crate::cluster::id::{Epoch, JobName, NodeId};
use crate::cluster::member::Member;
use crate::cluster::message::Liveness;
use crate::cluster::topology::{Offer, Transfer};

impl Machine {
    pub(crate) fn offers(&self) -> &[Offer] {
        &self.topology.offers
    }

    pub(crate) fn offer(&self, name: JobName) -> Option<&Offer> {
        self.offers().iter().find(|offer| offer.name == name)
    }

    /// Whether the slot's owner is `node`, or another of its shard.
    pub(crate) fn is_in_shard_of(&self, slot: Slot, node: NodeId) -> bool {
        self.roster()
            .owner(slot)
            .is_some_and(|owner| owner.id == node || self.roster().share_a_shard(owner.id, node))
    }

    /// On a primary, or on a replica that has been told of it.
    pub(crate) fn make_offer(&mut self, name: JobName, target: NodeId, slots: &SlotSet) {
        let slots: SlotSet = slots.iter().filter(|slot| self.is_in_shard_of(*slot, self.my_id())).collect();
        let Some(member) =
            self.roster().get(target).filter(|_| !slots.is_empty() && self.offer(name).is_none())
        else {
            return;
        };
        let offer = Offer { name, target, shard: self.roster().shard_of(member), slots, is_unsettled: false };
        // Slots that have only just come from the target are not to be defended against it.
        self.handovers.retain(|slot, handover| !handover.is_with(target) || !offer.slots.contains(*slot));
        self.topology.offers.push(offer);
        self.revise();
        if !self.is_primary() {
            self.unsettle_offer(name);
        }
    }

    pub(crate) fn unsettle_offer(&mut self, name: JobName) {
        for offer in self.topology.offers.iter_mut().filter(|offer| offer.name == name) {
            offer.is_unsettled = true;
            offer.slots.iter().for_each(|slot| _ = self.slot_news.changed.insert(slot));
        }
    }

    pub(crate) fn withdraw_offer(&mut self, name: JobName) -> Option<Offer> {
        let offer = self.topology.offers.extract_if(.., |offer| offer.name == name).next()?;
        offer
            .slots
            .iter()
            .take_while(|_| offer.is_unsettled)
            .for_each(|slot| _ = self.slot_news.changed.insert(slot));
        self.revise();
        Some(offer)
    }

    pub(super) fn remove_from_offers(&mut self, slot: Slot) {
        for offer in self.topology.offers.iter_mut().filter(|offer| offer.slots.contains(slot)) {
            offer.slots.remove(slot);
            if !self.topology.roster.myself().is_primary() {
                self.departed.insert(slot);
            }
            self.slot_news.changed.insert(slot);
            self.revision.0 += 1;
        }
        self.topology.offers.retain(|offer| !offer.slots.is_empty());
    }

    /// The primary that answers for an offer's target now. `None` if its whole shard has been forgotten.
    pub(crate) fn addressee(&self, offer: &Offer) -> Option<&Member> {
        self.spokesman(offer.target, offer.shard)
    }

    /// The peer that is likeliest to be the primary of a node's shard, or of `shard` if the node has been forgotten.
    pub(crate) fn spokesman(&self, node: NodeId, shard: ShardId) -> Option<&Member> {
        let roster = self.roster();
        let shard = roster.get(node).map_or(shard, |member| roster.shard_of(member));
        let members = roster.peers().iter().filter(|peer| roster.shard_of(peer) == shard);
        members.max_by_key(|peer| (peer.is_primary(), peer.liveness == Liveness::Alive, peer.epoch))
    }

    /// The target says that the slots are its own, with all their keys.
    pub(crate) fn offer_was_taken(&mut self, name: JobName, owner: NodeId) {
        if self.roster().get(owner).is_none() {
            return;
        }
        for slot in self.withdraw_offer(name).iter().flat_map(|offer| offer.slots.iter()) {
            self.assign(slot, Some(owner));
            self.slot_news.lost.insert(slot);
        }
        self.has_news = true;
    }

    /// A node of the target's shard may have claimed the slots as it died, under an epoch that nobody has heard of.
    /// So they are kept under one that is greater than that can be.
    pub(crate) fn offer_was_refused(&mut self, name: JobName, refusers_epoch: Epoch) {
        if self.withdraw_offer(name).is_some() {
            self.take_epoch(self.current_epoch().max(refusers_epoch).next().next());
            self.has_news = true;
        }
    }

    /// On the target, and before that on its replicas.
    pub(crate) fn take_offered(&mut self, slots: &SlotSet, source: NodeId, sources_epoch: Epoch) {
        self.observe_epoch(sources_epoch);
        self.finish_import(slots.iter(), source);
    }

    /// Undoes `take_offered` on a replica whose primary has not followed suit, or on one that has since been promoted
    /// without the slots. Returns the slots concerned.
    pub(crate) fn decline_offered(&mut self, slots: &SlotSet, source: NodeId) -> SlotSet {
        let mut undone = SlotSet::default();
        for slot in slots.iter() {
            if !self.is_primary() && self.is_handed_over_by(source, slot) {
                self.assign(slot, Some(source));
            } else if matches!(self.transfer(slot), Some(Transfer::Importing { from, .. }) if self.roster().share_a_shard(from, source))
            {
                self.set_transfer(slot, None);
            } else {
                continue;
            }
            undone.insert(slot);
        }
        undone
    }
}
