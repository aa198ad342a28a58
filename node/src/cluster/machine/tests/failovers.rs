//! Shards with replicas: who takes whose place, and what becomes of open transfers.

use std::collections::BTreeSet;

use super::network::{NODE_TIMEOUT, Network, importing, migrating, node};
use super::slot;
use crate::cluster::id::ShardId;
use crate::cluster::machine::{Failover, LinkNews, Machine, Refusal, SlotChange};
use crate::cluster::message::Liveness;
use crate::cluster::topology::Transfer;

fn winners(network: &Network) -> Vec<usize> {
    network.elected.iter().map(|(.., winner)| *winner).collect()
}

/// CLUSTER SETSLOT on a primary, after its replicas.
fn set_slot(
    network: &mut Network,
    index: usize,
    number: usize,
    change: fn(&[u8]) -> SlotChange<&[u8]>,
    other: usize,
) {
    let (primary, name) = (network.id(index), network.id(other));
    for replica in 0..network.nodes.len() {
        if network.nodes[replica].machine.roster().myself().primary() == Some(primary) {
            network.on(replica, |machine| machine.mirror_slot(slot(number), change(name.as_ref()))).unwrap();
        }
    }
    network.set_slot(index, slot(number), change, other).unwrap();
}

fn revive(network: &mut Network) {
    for index in 0..network.nodes.len() {
        if network.nodes[index].is_dead {
            network.restart(index);
        }
    }
}

fn survive_chaos(seed: u64, shards: usize, replicas: usize, steps: usize) -> usize {
    let empty = usize::from(shards > 3);
    let mut network = Network::replicated(seed, shards, empty, replicas);
    let size = network.nodes.len();
    (network.loss, network.max_delay) = (0.01, 200);
    for _ in 0..steps {
        let one = network.random.usize(..size);
        match network.random.u8(..10) {
            0 | 1 => network.kill(one),
            2 => network.restart(one),
            3 => {
                network.nodes[one].offset = 0;
                network.restart(one);
            }
            4 => (0..size).for_each(|index| network.nodes[index].side = network.random.u8(..4) / 3),
            5 => network.nodes.iter_mut().for_each(|node| node.side = 0),
            6 => revive(&mut network),
            7 => (0..size).step_by(7).for_each(|index| network.kill((one + index) % size)),
            _ if network.nodes[one].is_dead => {}
            _ => {
                let how =
                    network.random.choice([Failover::Orderly, Failover::Force, Failover::Takeover]).unwrap();
                _ = network.on(one, |machine| machine.fail_over(how));
            }
        }
        let pause = network.random.u64(..2 * NODE_TIMEOUT) >> network.random.u32(..4);
        network.run_for(pause);
    }
    (network.loss, network.max_delay) = (0.0, 20);
    network.nodes.iter_mut().for_each(|node| node.side = 0);
    revive(&mut network);
    network.settle(2 * (shards - empty));
    network.run_until("one primary in each shard", |network| {
        (0..shards).all(|shard| {
            (shard..size).step_by(shards).filter(|index| network.is_primary(*index)).count() == 1
        })
    });
    let terms: BTreeSet<_> = network.elected.iter().map(|(epoch, shard, _)| (epoch, shard)).collect();
    assert_eq!(terms.len(), network.elected.len(), "a shard has elected two primaries in one epoch");
    terms.len()
}

#[test]
fn replicated_clusters_converge_and_elect_once_in_an_epoch() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    let run = |seed| {
        println!("seed {seed}");
        survive_chaos(seed, 3 + seed as usize % 3, 1 + seed as usize % 2, 40)
    };
    assert!((0..seeds).map(run).sum::<usize>() > seeds as usize);
}

#[test]
fn two_hundred_nodes_converge_and_elect_once_in_an_epoch() {
    assert!(survive_chaos(3, 50, 3, 14) > 0);
}

#[test]
fn the_replica_with_the_most_data_wins_and_the_old_primary_comes_back_as_its_replica() {
    for seed in 0..20 {
        let (mut network, ahead) = (Network::replicated(seed, 3, 0, 3), 3 + 3 * (seed as usize % 3));
        let began = network.now;
        network.kill(0);
        network.nodes[ahead].offset += 10;
        network.run_until("a winner", |network| !network.elected.is_empty());
        assert!(network.now - began < NODE_TIMEOUT + 800, "{} ms", network.now - began);
        network.settle(6);
        network.restart(0);
        network.settle(6);
        assert_eq!(winners(&network), [ahead]);
        assert!(!network.is_primary(0) && network.nodes[0].lost.is_empty());
    }
}

#[test]
fn siblings_that_have_split_the_votes_do_not_go_on_splitting_them() {
    for seed in 0..10 {
        let mut network = Network::replicated(seed, 3, 0, 2);
        let (primary, rivals) = (network.id(0), [3, 6].map(|index| network.id(index)));
        network.kill(0);
        network.run_until("the failure", |network| network.liveness_seen_by(3, 0) == Some(Liveness::Failed));
        for (voter, rival) in [1, 2].into_iter().zip(rivals) {
            network.nodes[voter].machine.votes.insert(primary, (rival, network.now));
        }
        let began = network.now;
        network.run_until("a winner", |network| !network.elected.is_empty());
        assert!(network.now - began < 5 * NODE_TIMEOUT, "{} ms", network.now - began);
    }
}

#[test]
fn shards_that_fail_together_wait_only_for_each_others_elections() {
    let mut network = Network::replicated(1, 60, 0, 1);
    // A third of them have no replica left.
    (0..24).chain(60..68).for_each(|index| network.kill(index));
    let began = network.now;
    network.run_until("all winners", |network| network.elected.len() == 16);
    assert!(network.now - began < 2 * NODE_TIMEOUT, "{} ms", network.now - began);
}

#[test]
fn a_replica_follows_a_sibling_that_has_another_id_for_their_shard() {
    for seed in 0..5 {
        let mut network = Network::replicated(seed, 3, 0, 2);
        let primary = network.id(0);
        network.kill(0);
        network.run_for(100);
        for node in &mut network.nodes[1..] {
            node.machine.topology.roster.peer_mut(primary).unwrap().shard =
                ShardId::random(&mut network.random);
        }
        network.run_for(10 * NODE_TIMEOUT);
        assert_eq!(network.elected.len(), 1);
        network.settle(6);
    }
}

#[test]
fn a_replica_learns_of_its_primarys_successor_from_third_nodes() {
    let mut network = Network::replicated(1, 3, 0, 2);
    [0, 6].into_iter().for_each(|index| network.kill(index));
    network.run_until("a winner", |network| !network.elected.is_empty());
    network.run_for(100);
    network.kill(3);
    network.restart(6);
    network.run_until("the news", |network| network.owner_seen_by(6, slot(0)) == Some(network.id(3)));
}

#[test]
fn a_shard_without_slots_fails_over_too() {
    let mut network = Network::replicated(1, 4, 1, 2);
    network.kill(3);
    network.run_until("a winner", |network| !network.elected.is_empty());
    network.restart(3);
    network.run_until("the old primary to follow", |network| !network.is_primary(3));
    network.settle(6);
    assert_eq!([3, 7, 11].iter().filter(|index| network.is_primary(**index)).count(), 1);
}

#[test]
fn a_replica_that_is_faulty_or_has_no_data_does_not_stand() {
    let mut network = Network::replicated(1, 3, 0, 2);
    let primary = network.id(0);
    network.kill(0);
    network.restart(6);
    network.on(3, |machine| machine.hear_of_link(primary, LinkNews::Fault));
    assert_eq!(network.on(3, |machine| machine.fail_over(Failover::Force)), Err(Refusal::Faulty));
    network.run_for(10 * NODE_TIMEOUT);
    assert!(winners(&network).is_empty());
}

#[test]
fn a_minority_neither_serves_nor_elects() {
    let mut network = Network::replicated(1, 3, 0, 1);
    [0, 4].into_iter().for_each(|index| network.nodes[index].side = 1);
    network.run_for(2 * NODE_TIMEOUT);
    assert!(!network.nodes[0].machine.is_up());
    network.run_for(10 * NODE_TIMEOUT);
    assert_eq!(winners(&network), [3]);
}

#[test]
fn a_primary_that_restarts_with_less_than_its_replica_yields_to_it() {
    for shards in [1, 3] {
        let mut network = Network::replicated(1, shards, 0, 1);
        network.restart(0);
        network.settle(2 * shards);
        assert!(winners(&network).is_empty());

        network.run_for(NODE_TIMEOUT);
        let offset = network.nodes[shards].offset;
        network.nodes[0].offset = 0;
        network.restart(0);
        network.run_until("a winner", |network| {
            assert!(
                network.nodes[shards].offset >= offset && network.nodes[0].offset == 0
                    || !network.elected.is_empty()
            );
            !network.elected.is_empty()
        });
        network.settle(2 * shards);
    }
}

#[test]
fn a_manual_failover_loses_no_write() {
    for seed in 0..10 {
        let mut network = Network::replicated(seed, 3, 0, 1);
        network.max_delay = 300;
        network.on(3, |machine| machine.fail_over(Failover::Orderly)).unwrap();
        let mut written = 0;
        while !network.is_primary(3) {
            written = network.nodes[0].offset;
            network.run_for(1);
        }
        assert_eq!(network.nodes[3].offset, written);
        network.settle(6);
    }
}

#[test]
fn an_open_transfer_survives_the_failover_of_either_side() {
    for (victim, [source, target]) in [(0, [3, 1]), (1, [0, 4])] {
        let mut network = Network::replicated(1, 3, 0, 1);
        set_slot(&mut network, 1, 0, importing, 0);
        set_slot(&mut network, 0, 0, migrating, 1);
        network.kill(victim);
        network.run_until("a winner", |network| !network.elected.is_empty());
        network.restart(victim);
        network.settle(6);
        let peer = |network: &Network, index: usize| {
            network.nodes[index].machine.transfer(slot(0)).map(Transfer::peer)
        };
        for (index, other) in [(0, target), (3, target), (1, source), (4, source)] {
            assert_eq!(peer(&network, index), Some(network.id(other)), "node {index}");
        }
        set_slot(&mut network, target, 0, node, target);
        set_slot(&mut network, source, 0, node, target);
        network.settle(6);
        assert!((0..6).all(|index| peer(&network, index).is_none()
            && network.owner_seen_by(index, slot(0)) == Some(network.id(target))));
    }
}

#[test]
fn a_replica_keeps_its_hold_on_a_slot_that_its_primary_never_got_to_claim() {
    for seed in 0..20 {
        let mut network = Network::replicated(seed, 3, 0, 1);
        if seed % 2 == 0 {
            network.on(0, Machine::bump_epoch);
        }
        set_slot(&mut network, 1, 0, importing, 0);
        set_slot(&mut network, 0, 0, migrating, 1);
        let target = network.id(1);
        network.on(4, |machine| machine.mirror_slot(slot(0), node(target.as_ref()))).unwrap();
        network.kill(1);
        network.run_until("a winner", |network| !network.elected.is_empty());
        network.settle(6);
        let heir = &network.nodes[4];
        assert!(
            heir.machine.roster().is_mine(slot(0))
                || heir.machine.transfer(slot(0)).map(Transfer::peer) == Some(network.id(0))
        );
        assert!(heir.lost.is_empty());
    }
}
