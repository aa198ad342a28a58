//! Nodes that fail, move, are forgotten or are replaced.

use super::network::{NODE_TIMEOUT, Network, importing, node};
use super::slot;
use crate::cluster::machine::Reset;
use crate::cluster::machine::membership::BAN;
use crate::cluster::message::Liveness;

#[test]
fn the_majority_fails_the_minority_which_stops_serving() {
    let mut network = Network::cluster(1, 5);
    network.nodes[3..].iter_mut().for_each(|node| node.side = 1);
    network.run_for(3 * NODE_TIMEOUT);
    assert_eq!(network.liveness_seen_by(0, 4), Some(Liveness::Failed));
    assert_eq!(network.liveness_seen_by(4, 0), Some(Liveness::Suspected));
    let are_up: Vec<_> = network.nodes.iter().map(|node| node.machine.is_up()).collect();
    assert_eq!(are_up, [true, true, true, false, false]);

    network.nodes.iter_mut().for_each(|node| node.side = 0);
    network.run_until("an answer", |network| network.liveness_seen_by(4, 0) == Some(Liveness::Alive));
    assert!(!network.nodes[4].machine.is_up(), "it serves before it can have heard of a failover");
    network.settle(10);
}

#[test]
fn nodes_without_slots_make_no_majority() {
    let mut network = Network::cluster(1, 5);
    for (source, slot) in (4..10).map(|number| (number / 2, slot(number))) {
        network.set_slot(0, slot, importing, source).unwrap();
        network.set_slot(0, slot, node, 0).unwrap();
    }
    network.settle(10);
    network.nodes[1].side = 1;
    network.run_for(4 * NODE_TIMEOUT);
    assert_eq!(network.liveness_seen_by(0, 1), Some(Liveness::Suspected));
    assert!(!network.nodes[0].machine.is_up());
}

#[test]
fn a_restarted_node_waits_to_hear_from_its_peers() {
    let mut network = Network::cluster(1, 3);
    network.nodes[2].side = 1;
    network.restart(0);
    network.run_for(1000);
    assert!(!network.nodes[0].machine.is_up());
    network.run_for(1100);
    assert!(network.nodes[0].machine.is_up());

    network.nodes[2].side = 0;
    network.restart(0);
    network.run_for(200);
    assert!(network.nodes[0].machine.is_up());
}

#[test]
fn a_node_that_comes_back_at_another_address_is_found_there() {
    let mut network = Network::cluster(1, 4);
    network.nodes[2].ip = [10, 9, 9, 9].into();
    network.restart(2);
    network.run_until("the new address to be known", |network| {
        let rosters = network.nodes.iter().map(|node| node.machine.roster());
        rosters
            .map(|roster| roster.get(network.id(2)).unwrap())
            .all(|moved| moved.contact.host() == "10.9.9.9")
    });
    network.settle(8);
}

#[test]
fn another_node_at_a_members_address_is_not_taken_for_it() {
    let mut network = Network::cluster(1, 4);
    let old_id = network.id(3);
    network.on(3, |machine| machine.reset(Reset::Hard));
    network.run_for(4 * NODE_TIMEOUT);
    let old = network.nodes[0].machine.roster().get(old_id).unwrap();
    assert_eq!((old.contact.host(), old.liveness), ("", Liveness::Failed));
    assert_eq!(network.liveness_seen_by(0, 3), None);
    assert_eq!(network.nodes[3].machine.known_nodes(), 1);
}

#[test]
fn a_node_forgotten_by_one_is_forgotten_by_all_and_stays_out() {
    let mut network = Network::cluster(1, 5);
    let id = network.id(4);
    network.on(0, |machine| machine.forget(id.as_ref())).unwrap();
    network.run_for(BAN + 4 * NODE_TIMEOUT);
    for index in 0..4 {
        assert_eq!(network.liveness_seen_by(index, 4), None);
        assert_eq!(network.owner_seen_by(index, slot(8)), None);
        assert!(network.nodes[index].machine.bans.is_empty());
    }
}

#[test]
fn a_forgotten_node_can_be_met_again_during_its_ban() {
    let mut network = Network::cluster(1, 4);
    let id = network.id(3);
    (0..3).for_each(|index| network.on(index, |machine| machine.forget(id.as_ref())).unwrap());
    network.on(3, |machine| machine.reset(Reset::Soft));
    network.run_for(NODE_TIMEOUT);
    network.meet(3, 0);
    network.run_for(4 * NODE_TIMEOUT);
    assert_eq!(network.liveness_seen_by(0, 3), Some(Liveness::Alive));
    network.settle(6);
}

#[test]
fn a_handshake_is_given_up_or_else_finished_on_both_sides() {
    let mut network = Network::new(1, 2);
    network.nodes[1].side = 1;
    network.meet(0, 1);
    assert_eq!(network.nodes[0].machine.known_nodes(), 2);
    network.run_for(2 * NODE_TIMEOUT);
    assert_eq!(network.nodes[0].machine.known_nodes(), 1);

    // Node 1 answers, and then loses its half of the handshake.
    network.nodes[1].side = 0;
    network.meet(0, 1);
    while network.nodes[1].machine.known_nodes() == 1 {
        network.run_for(1);
    }
    network.restart(1);
    network.run_until("both to know each other", |network| {
        network.liveness_seen_by(0, 1).is_some() && network.liveness_seen_by(1, 0).is_some()
    });
}
