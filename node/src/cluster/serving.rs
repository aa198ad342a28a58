//! Keeps the rest of the node in step with the topology: the marks on the slots, and the node's role.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use hashbrown::HashMap;
use slotwise_common::address::Address;

use super::id::{Millis, NodeId};
use super::member::Member;
use super::topology::Transfer;
use super::{Cluster, State};
use crate::store::{Custody, Locks, Serving};

/// The primary that a replica is to follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream {
    pub(crate) id: NodeId,
    pub(crate) address: Option<Address>,
    /// The journal's era, for as long as this holds.
    pub(crate) era: u64,
}

/// What the cluster asks of replication.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Duties {
    pub(crate) upstream: Option<Upstream>,
    /// Writes are to be paused for a manual failover. It differs from one request to the next.
    pub(crate) abdication: Option<Millis>,
}

impl Cluster {
    /// `locks` is wide.
    pub(super) fn apply_slot_news(&self, state: &mut State, locks: &mut Locks) {
        let news = state.machine.take_slot_news();
        if news.has_new_role && state.machine.is_primary() {
            // After a crash it would be a replica again, and what it had acknowledged would be replaced.
            state.promotion = Some((state.machine.revision(), self.pause.hold()));
            self.journal.change_role(locks, Custody::Primary);
        } else if news.has_new_role {
            self.journal.change_role(locks, Custody::Replica);
        }
        self.show(state);
        let (topology, head) =
            (state.machine.topology(), state.machine.my_primary().map(|primary| primary.id));
        let roster = &topology.roster;
        let mut addresses = HashMap::new();
        let mut address = |member: &Member| {
            Arc::clone(addresses.entry(member.id).or_insert_with(|| Arc::new(member.client_address())))
        };
        for slot in news.changed.iter() {
            let (target, is_importing) = match topology.transfers.get(&slot) {
                Some(Transfer::Migrating { to }) => (roster.get(*to).map(&mut address), false),
                other => (None, other.is_some() && state.machine.is_primary()),
            };
            let is_unsettled =
                topology.offers.iter().any(|offer| offer.is_unsettled && offer.slots.contains(slot));
            let serving = match roster.owner(slot) {
                _ if roster.is_mine(slot) && is_unsettled => Serving::Unsettled,
                _ if roster.is_mine(slot) => target.map_or(Serving::Owned, |to| Serving::Migrating { to }),
                owner if is_importing => Serving::Importing { owner: owner.map(&mut address) },
                Some(owner) if Some(owner.id) == head && !is_unsettled => {
                    Serving::Replicated { owner: address(owner), migrating_to: target }
                }
                Some(owner) => Serving::Elsewhere { owner: address(owner) },
                None => Serving::Unassigned,
            };
            locks.set_serving(slot, serving);
        }
        // A replica's keys go when its primary says so.
        let lost = news.lost.iter().filter(|_| state.machine.is_primary());
        let unexpected = |slot| {
            let is_exported = locks.slot(slot).passage().is_some();
            Some(self.journal.drop_slot(locks, slot)).filter(|_| !is_exported)
        };
        let keys: usize = lost.filter_map(unexpected).sum();
        if keys > 0 {
            tracing::warn!(
                keys,
                slots = news.lost.len(),
                "dropped the keys of slots that another node has won"
            );
        }
    }

    /// Shows other threads what they need of the state, once the slots have caught up with it.
    pub(super) fn show(&self, state: &mut State) {
        state.promotion.take_if(|(revision, _)| *revision <= *self.saved.borrow());
        let machine = &state.machine;
        if machine.has_slot_news() {
            return;
        }
        self.has_copy.store(machine.has_copy(), Release);
        self.relay.has_peers.store(!machine.roster().peers().is_empty(), Relaxed);
        self.relay
            .has_shard_mates
            .store(!machine.is_primary() || machine.my_replicas().next().is_some(), Relaxed);
        let upstream = |primary: &Member| Upstream {
            id: primary.id,
            address: primary.peer_address(),
            era: self.journal.era(),
        };
        let duties =
            Duties { upstream: machine.my_primary().map(upstream), abdication: machine.abdication() };
        self.duties.send_if_modified(|old| std::mem::replace(old, duties.clone()) != duties);
    }
}
