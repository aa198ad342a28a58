//! Keeps the marks on the keyspace's slots in step with the topology.

use std::sync::Arc;

use hashbrown::HashMap;

use super::machine::Machine;
use super::member::Member;
use super::topology::Transfer;
use crate::store::{Locks, Serving};

/// `locks` is wide.
pub(super) fn apply_slot_news(machine: &mut Machine, locks: &mut Locks) {
    let news = machine.take_slot_news();
    let topology = machine.topology();
    let roster = &topology.roster;
    let mut addresses = HashMap::new();
    let mut address = |member: &Member| {
        Arc::clone(addresses.entry(member.id).or_insert_with(|| Arc::new(member.client_address())))
    };
    for slot in news.changed.iter() {
        let serving = match (roster.is_mine(slot), topology.transfers.get(&slot)) {
            (true, Some(Transfer::Migrating { to })) => {
                roster.get(*to).map_or(Serving::Owned, |target| Serving::Migrating { to: address(target) })
            }
            (true, _) => Serving::Owned,
            (false, Some(Transfer::Importing { .. })) => {
                Serving::Importing { owner: roster.owner(slot).map(&mut address) }
            }
            (false, _) => roster
                .owner(slot)
                .map_or(Serving::Unassigned, |owner| Serving::Elsewhere { owner: address(owner) }),
        };
        locks.set_serving(slot, serving);
    }
    let keys: usize = news.lost.iter().map(|slot| locks.drop_keys(slot)).sum();
    if keys > 0 {
        tracing::warn!(keys, slots = news.lost.len(), "dropped the keys of slots that another node has won");
    }
}
