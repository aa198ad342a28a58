//! CLUSTER SETSLOT: on a primary, and on the replicas that it tells first.

use slotwise_common::slot::Slot;
use slotwise_common::text::excerpt;

use super::{Machine, Refusal};
use crate::cluster::id::NodeId;
use crate::cluster::topology::Transfer;

/// The forms of the command. A node is named by its id as it was typed, or by one that has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotChange<Node = NodeId> {
    Migrating(Node),
    Importing(Node),
    Stable,
    Node(Node),
}

impl SlotChange {
    pub(crate) fn request(self, slot: Slot) -> Vec<String> {
        let (action, node) = match self {
            Self::Migrating(node) => ("MIGRATING", Some(node)),
            Self::Importing(node) => ("IMPORTING", Some(node)),
            Self::Stable => ("STABLE", None),
            Self::Node(node) => ("NODE", Some(node)),
        };
        let words = ["CLUSTER", "SETSLOT", &slot.to_string(), action].map(str::to_owned);
        words.into_iter().chain(node.map(|node| node.to_string())).collect()
    }
}

impl Machine {
    /// Checks that the change could be made now.
    pub(crate) fn vet_slot_change(
        &self,
        slot: Slot,
        change: SlotChange<impl AsRef<[u8]>>,
        holds_keys: bool,
    ) -> Result<SlotChange, Refusal> {
        let is_mine = self.roster().is_mine(slot);
        match change {
            _ if !self.is_primary() => Err(Refusal::OnlyPrimaries("SETSLOT")),
            SlotChange::Migrating(_) if !is_mine => Err(Refusal::NotOwner(slot)),
            SlotChange::Importing(_) if is_mine => Err(Refusal::AlreadyOwner(slot)),
            SlotChange::Migrating(name) => self.counterpart(name.as_ref()).map(SlotChange::Migrating),
            SlotChange::Importing(name) => self.counterpart(name.as_ref()).map(SlotChange::Importing),
            SlotChange::Stable => Ok(SlotChange::Stable),
            SlotChange::Node(name) => match self.primary_named(name.as_ref(), Refusal::UnknownNode)? {
                owner if is_mine && owner != self.my_id() && holds_keys => Err(Refusal::HoldsKeys(slot)),
                owner => Ok(SlotChange::Node(owner)),
            },
        }
    }

    /// Nothing may add a key to the slot between the reading of `holds_keys` and the change taking effect.
    pub(crate) fn set_slot(
        &mut self,
        slot: Slot,
        change: SlotChange<impl AsRef<[u8]>>,
        holds_keys: bool,
    ) -> Result<(), Refusal> {
        let change = self.vet_slot_change(slot, change, holds_keys)?;
        self.change_slot(slot, change, holds_keys);
        Ok(())
    }

    /// Does on a replica as its primary says. That knows better who owns the slot, and who is a primary.
    pub(crate) fn mirror_slot(&mut self, slot: Slot, change: SlotChange<&[u8]>) -> Result<(), Refusal> {
        let id = |name| self.member_named(name).map(|member| member.id);
        let change = match change {
            SlotChange::Migrating(name) => SlotChange::Migrating(id(name)?),
            SlotChange::Importing(name) => SlotChange::Importing(id(name)?),
            SlotChange::Stable => SlotChange::Stable,
            SlotChange::Node(name) => SlotChange::Node(self.primary_named(name, Refusal::UnknownNode)?),
        };
        if !self.is_primary() {
            self.change_slot(slot, change, false);
        }
        Ok(())
    }

    /// A full sync brings the primary's open slots with it.
    pub(crate) fn close_mirrored_slots(&mut self) {
        for offer in self.offers().to_vec() {
            self.withdraw_offer(offer.name);
        }
        for slot in self.open_slots().map(|(slot, _)| slot).collect::<Vec<_>>() {
            self.set_transfer(slot, None);
        }
    }

    pub(crate) fn is_open(&self, slot: Slot) -> bool {
        self.transfer(slot).is_some()
    }

    pub(crate) fn open_slots(&self) -> impl Iterator<Item = (Slot, SlotChange)> {
        self.topology.transfers.keys().map(|slot| (*slot, self.mark_on(*slot)))
    }

    /// The changes that make a replica see the slot as this node does.
    pub(crate) fn restate_slot(&self, slot: Slot, with_owner: bool) -> impl Iterator<Item = SlotChange> {
        let owner = self.roster().owner(slot).filter(|_| with_owner);
        owner.map(|owner| SlotChange::Node(owner.id)).into_iter().chain([self.mark_on(slot)])
    }

    fn mark_on(&self, slot: Slot) -> SlotChange {
        match self.transfer(slot) {
            Some(Transfer::Migrating { to }) => SlotChange::Migrating(to),
            Some(Transfer::Importing { from, .. }) => SlotChange::Importing(from),
            None => SlotChange::Stable,
        }
    }

    fn change_slot(&mut self, slot: Slot, change: SlotChange, holds_keys: bool) {
        let transfer = match change {
            SlotChange::Migrating(to) => Some(Transfer::Migrating { to }),
            SlotChange::Importing(from) => Some(Transfer::Importing { from, since: self.now }),
            SlotChange::Stable => None,
            SlotChange::Node(owner) => return self.bind_slot(slot, owner, holds_keys),
        };
        self.set_transfer(slot, transfer);
    }

    fn bind_slot(&mut self, slot: Slot, owner: NodeId, holds_keys: bool) {
        match self.transfer(slot) {
            Some(Transfer::Importing { from, .. }) if owner == self.head().id => {
                self.finish_import([slot], from)
            }
            Some(Transfer::Migrating { .. }) if !holds_keys => {
                self.set_transfer(slot, None);
                // The target has not claimed the slot, and may be waiting to hear that it is free.
                self.has_news |= self.is_primary();
            }
            _ => {}
        }
        self.assign(slot, Some(owner));
    }

    fn primary_named(&self, name: &[u8], unknown: fn(String) -> Refusal) -> Result<NodeId, Refusal> {
        match self.member_named(name) {
            Ok(member) if member.is_primary() => Ok(member.id),
            Ok(_) => Err(Refusal::NotPrimary),
            Err(_) => Err(unknown(excerpt(name).into())),
        }
    }

    fn counterpart(&self, name: &[u8]) -> Result<NodeId, Refusal> {
        let id = self.primary_named(name, Refusal::UnknownCounterpart)?;
        if id == self.my_id() { Err(Refusal::CounterpartIsMyself) } else { Ok(id) }
    }
}
