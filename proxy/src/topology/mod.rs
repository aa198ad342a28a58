//! Which node serves which slot, as far as the proxy knows.

mod discovery;
mod map;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
pub(crate) use discovery::discover;
pub(crate) use map::Topology;
use parking_lot::Mutex;
use slotwise_common::address::Address;
use slotwise_common::metrics::Counter;
use slotwise_common::slot::Slot;
use tokio::sync::Notify;
pub(crate) use view::{Claim, View};

/// The most nodes that can be waiting for a closer look.
const MAX_SUSPECTS: usize = 64;

/// Holds the snapshot that readers never lock, and takes word that it is out of date.
#[derive(Default)]
pub(crate) struct Atlas {
    /// A primary has been found that is not a Slotwise node.
    has_foreign_shard: AtomicBool,
    has_slotwise_shard: AtomicBool,
    pub(crate) current: ArcSwap<Topology>,
    outdated: Notify,
    /// Those that have succeeded, and those that have failed.
    pub(crate) refreshes: [Counter; 2],
    suspects: Mutex<Vec<Address>>,
}

impl Atlas {
    /// Whether the nodes run transactions across slots.
    pub(crate) fn can_span(&self) -> bool {
        !self.has_foreign_shard.load(Relaxed)
    }

    pub(crate) fn has_slotwise_shard(&self) -> bool {
        self.has_slotwise_shard.load(Relaxed)
    }

    pub(crate) fn load(&self) -> Arc<Topology> {
        self.current.load_full()
    }

    /// Takes a MOVED reply's word for now.
    pub(crate) fn patch(&self, slot: Slot, owner: &Address) {
        if self.current.load().owner(slot).is_none_or(|member| member.address != *owner) {
            self.current.rcu(|topology| topology.patched(slot, owner));
        }
        self.refresh_soon();
    }

    /// Many calls lead to one refresh.
    pub(crate) fn refresh_soon(&self) {
        self.outdated.notify_one();
    }

    /// Has the next refresh ask this node.
    pub(crate) fn suspect(&self, node: &Address) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_SUSPECTS && !suspects.contains(node) {
            suspects.push(node.clone());
        }
        self.refresh_soon();
    }
}
