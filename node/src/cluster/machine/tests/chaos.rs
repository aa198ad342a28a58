//! Whatever has happened, the nodes end up with one owner for each slot, and distinct epochs.

use super::network::{NODE_TIMEOUT, Network, importing, node};
use super::slot;
use crate::cluster::machine::Machine;
use crate::cluster::nodes_conf::render;
use slotwise_common::slot_set::Run;

fn survive_chaos(seed: u64, size: usize) -> Network {
    let mut network = Network::cluster(seed, size);
    let mut slots = 2 * size;
    (network.loss, network.max_delay) = (0.03, 400);
    for _ in 0..40 {
        let [one, other] = [(); 2].map(|()| network.random.usize(..size));
        let contested = slot(network.random.usize(..slots));
        match network.random.u8(..8) {
            0 => network.restart(one),
            1 => _ = network.on(one, Machine::bump_epoch),
            2 => (0..size).for_each(|index| network.nodes[index].side = network.random.u8(..2)),
            3 => network.nodes.iter_mut().for_each(|node| node.side = 0),
            // Two nodes take the same new slot.
            4 if one != other => {
                for index in [one, other] {
                    network.add_slots(index, Run::single(slot(slots))).unwrap();
                }
                slots += 1;
            }
            // A node takes a slot, and its owner is not told.
            _ => {
                if network.set_slot(one, contested, importing, other).is_ok() {
                    network.set_slot(one, contested, node, one).unwrap();
                }
            }
        }
        let pause = network.random.u64(..NODE_TIMEOUT) >> network.random.u32(..6);
        network.run_for(pause);
    }
    network.loss = 0.0;
    network.nodes.iter_mut().for_each(|node| node.side = 0);
    network.settle(slots);
    network
}

#[test]
fn converges_after_loss_delay_partitions_and_restarts() {
    for seed in 0..25 {
        println!("seed {seed}");
        survive_chaos(seed, 3 + seed as usize % 8);
    }
}

#[test]
fn a_cluster_too_large_for_one_heartbeat_to_name_converges() {
    survive_chaos(1, 30);
}

#[test]
fn a_seed_decides_the_whole_run() {
    let [one, other] = [(); 2].map(|()| render(survive_chaos(7, 5).nodes[0].machine.topology()));
    assert_eq!(one, other);
}
