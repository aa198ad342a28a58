//! Transactions across slots.

pub mod bank;
mod faults;
mod frameworks;
mod oracle;
mod semantics;

use slotwise_common::slot::Slot;
use slotwise_tests::{Server, wait_until};

use crate::proxy::rig::{Rig, tag};

/// Each shard's index with a hash tag of its own, in the order in which a transaction locks them.
fn in_lock_order(rig: &Rig) -> [(usize, &'static str); 3] {
    let mut order = [0, 1, 2].map(|shard| (shard, tag(Slot::new(shard * 6000).unwrap())));
    order.sort_by_cached_key(|(shard, _)| rig.cluster.nodes[*shard].id());
    order
}

/// Freezes a node as it next comes to this step of the protocol, to which `cause` may lead it.
fn freeze_at(node: &Server, step: &str, cause: impl FnOnce()) {
    std::fs::write(node.path("checkpoint"), step).unwrap();
    cause();
    wait_until(step, || node.path("checkpoint.reached").exists());
    node.process.freeze();
    std::fs::remove_file(node.path("checkpoint.reached")).unwrap();
}

fn wait_until_all_is_forgotten(nodes: &[Server]) {
    wait_until("all intents and decisions to end", || {
        nodes
            .iter()
            .all(|node| node.info("cross_slot_intents") == "0" && node.info("cross_slot_decisions") == "0")
    });
}
