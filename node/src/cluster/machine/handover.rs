//! The importer's side of a migration's last step, at which a mistake makes a node drop keys.

use slotwise_common::slot::Slot;

use super::Machine;
use super::inbox::Arrival;
use crate::cluster::id::{Epoch, Millis, NodeId};
use crate::cluster::topology::Transfer;

/// Two nodes that have each been told to take a slot from the other must not outbid each other for ever.
const MAX_OUTBIDS: u8 = 3;

/// An importer without keys may only be left over from an interrupted move. It gives the real target
/// this long to claim the slot, or that one could lose to it and drop the keys.
const EMPTY_IMPORT_GRACE: Millis = 1000;

/// A slot that this node has imported, and that its source is not yet known to have let go.
///
/// The importer's new epoch is only the greatest that it knows of. If the source has just taken a
/// greater one, its old claim would win the slot back, and the keys that have moved would be dropped.
///
/// On a replica it lasts until the primary claims the slot, which that may not live to do.
pub(super) struct Handover {
    source: NodeId,
    since: Millis,
    outbids: u8,
}

impl Handover {
    pub(super) fn is_with(&self, peer: NodeId) -> bool {
        self.source == peer
    }
}

impl Machine {
    pub(super) fn finish_import(&mut self, slots: impl IntoIterator<Item = Slot>, source: NodeId) {
        for slot in slots {
            self.set_transfer(slot, None);
            self.remove_from_offers(slot);
            self.assign(slot, Some(self.head().id));
            self.handovers.insert(slot, Handover { source, since: self.now, outbids: 0 });
        }
        if self.is_primary() {
            self.bump_epoch();
            self.has_news = true;
            self.ping_soon(source);
        }
    }

    pub(super) fn is_handed_over_by(&self, peer: NodeId, slot: Slot) -> bool {
        self.handovers.get(&slot).is_some_and(|handover| handover.is_with(peer))
    }

    /// A source's successor has its old claim, and a greater epoch.
    pub(super) fn follow_source(&mut self, primary: NodeId, epoch: Epoch) {
        let roster = &self.topology.roster;
        for handover in self.handovers.values_mut().filter(|handover| handover.source != primary) {
            let is_older = roster.get(handover.source).is_some_and(|source| source.epoch < epoch);
            if is_older && roster.share_a_shard(handover.source, primary) {
                (handover.source, handover.since) = (primary, self.now);
            }
        }
    }

    /// Stays ahead of a source until it has let go.
    pub(super) fn outbid(&mut self, peer: NodeId, epoch: Epoch) {
        if epoch <= self.my_epoch() {
            return;
        }
        let mut is_needed = false;
        self.handovers.retain(|_, handover| {
            is_needed |= handover.source == peer;
            handover.outbids += u8::from(handover.source == peer);
            handover.outbids < MAX_OUTBIDS
        });
        self.has_news |= is_needed && self.bump_epoch();
    }

    pub(super) fn confirm_handovers(&mut self, arrival: Arrival) {
        let (source, message) = (arrival.message.sender, arrival.message);
        let is_ahead = self.my_epoch() > message.config_epoch;
        self.handovers.retain(|slot, handover| {
            let has_let_go =
                is_ahead && arrival.is_newer_than(handover.since) && !message.slots.contains(*slot);
            handover.source != source || !has_let_go
        });
        if self.handovers.values().any(|handover| handover.source == source) {
            self.ping_soon(source);
        }
    }

    /// Some tools end a migration on the source alone. The slot would then have no owner, so the
    /// importer takes it.
    pub(super) fn finish_abandoned_imports(&mut self, arrival: Arrival) {
        let source = arrival.message.sender;
        for (slot, transfer) in self.transfers_with(source) {
            let Transfer::Importing { since, .. } = transfer else { continue };
            if !self.roster().get(source).is_some_and(|member| member.disowned.contains(slot)) {
                continue;
            }
            // A message from before the source had the slot looks just the same, and acting on it
            // would make the source drop keys that have not moved.
            if !arrival.is_newer_than(since) {
                self.ping(source);
            } else if (self.holds_keys)(slot)
                || *self.abandoned_imports.entry(slot).or_insert(self.now) + EMPTY_IMPORT_GRACE <= self.now
            {
                tracing::info!(%slot, %source, "taking an imported slot that its source has given up");
                self.finish_import([slot], source);
            } else {
                self.ping_soon(source);
            }
        }
    }
}
