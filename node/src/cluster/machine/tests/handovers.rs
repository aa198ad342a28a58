//! The end of a migration, when messages are late or tools take short cuts.

use super::network::{NODE_TIMEOUT, Network, importing, migrating, node};
use super::slot;
use crate::cluster::machine::{Machine, Refusal};
use slotwise_common::slot_set::Run;

fn open(network: &mut Network, source: usize, target: usize) {
    network.set_slot(target, slot(0), importing, source).unwrap();
    network.set_slot(source, slot(0), migrating, target).unwrap();
}

#[track_caller]
fn assert_ends_at(network: &mut Network, target: usize) {
    network.run_for(2 * NODE_TIMEOUT);
    network.settle(2 * network.nodes.len());
    assert_eq!(network.owner_seen_by(target, slot(0)), Some(network.id(target)));
    assert!(network.nodes[target].lost.is_empty(), "the importer has dropped its keys");
    assert!(network.nodes.iter().all(|node| node.machine.topology().transfers.is_empty()));
}

#[test]
fn any_order_of_telling_the_nodes_moves_the_slot() {
    for (seed, order) in (0..).zip([&[1, 0, 2][..], &[0, 1], &[2, 0, 1], &[0], &[1]].repeat(4)) {
        let mut network = Network::cluster(seed, 3);
        network.max_delay = 100;
        open(&mut network, 0, 1);
        for index in order {
            network.set_slot(*index, slot(0), node, 1).unwrap();
            network.run_for(seed * 10);
        }
        assert_ends_at(&mut network, 1);
    }
}

#[test]
fn the_importer_keeps_a_slot_whose_source_has_an_epoch_that_it_has_not_heard_of() {
    for seed in 0..20 {
        let mut network = Network::cluster(seed, 3);
        network.max_delay = 100;
        open(&mut network, 0, 1);
        for _ in 0..2 {
            network.on(0, |source| source.take_epoch(source.current_epoch().next()));
        }
        network.on(0, |source| source.has_news = true);
        network.set_slot(1, slot(0), node, 1).unwrap();
        if seed % 2 == 0 {
            network.set_slot(0, slot(0), node, 1).unwrap();
        }
        assert_ends_at(&mut network, 1);
    }
}

#[test]
fn a_greater_epoch_wins_the_slot_back_once_the_handover_is_over() {
    let mut network = Network::cluster(1, 3);
    open(&mut network, 0, 1);
    network.set_slot(1, slot(0), node, 1).unwrap();
    assert_ends_at(&mut network, 1);
    network.set_slot(0, slot(0), node, 0).unwrap();
    network.on(0, Machine::bump_epoch);
    network.settle(6);
    assert_eq!(network.owner_seen_by(1, slot(0)), Some(network.id(0)));
    assert!(network.nodes[1].lost.contains(slot(0)));
}

#[test]
fn a_late_heartbeat_does_not_end_an_import() {
    for seed in 0..20 {
        let mut network = Network::cluster(seed, 3);
        network.max_delay = 300;
        // With the greatest epoch already, node 1 gets the slot without any change that dates its messages.
        network.on(1, Machine::bump_epoch);
        network.settle(6);
        (0..2).for_each(|index| network.on(index, |machine| machine.has_news = true));
        open(&mut network, 0, 1);
        [1, 0, 2].into_iter().for_each(|index| network.set_slot(index, slot(0), node, 1).unwrap());
        open(&mut network, 1, 2);

        network.run_for(2 * NODE_TIMEOUT);
        assert!(network.nodes[1].lost.is_empty(), "the source has dropped keys that had not moved");
        assert!(network.nodes[2].machine.transfer(slot(0)).is_some(), "the import has been called off");
    }
}

#[test]
fn two_nodes_told_to_take_a_slot_from_each_other_stop_outbidding() {
    let mut network = Network::cluster(1, 3);
    network.set_slot(0, slot(0), node, 1).unwrap();
    for (target, source) in [(0, 1), (1, 0)] {
        network.set_slot(target, slot(0), importing, source).unwrap();
        network.set_slot(target, slot(0), node, target).unwrap();
    }
    network.settle(6);
}

#[test]
fn a_repair_tools_choice_of_owner_is_not_broadcast_ahead_of_its_next_step() {
    let mut network = Network::cluster(1, 3);
    let sent = network.on(1, |machine| {
        let run = || [Ok::<_, Refusal>(Run::single(slot(0)))];
        machine.delete_slots(run()).and_then(|()| machine.add_slots(run())).unwrap();
        machine.take_epoch(machine.current_epoch().next());
        machine.take_actions()
    });
    assert!(sent.is_empty(), "{sent:?}");
}
