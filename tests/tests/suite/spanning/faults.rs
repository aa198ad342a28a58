//! One transaction over three nodes, with its coordinator frozen at a chosen step.

use slotwise_tests::{Client, Kind, Server, wait_until};

use super::{freeze_at, in_lock_order, wait_until_all_is_forgotten};
use crate::proxy::rig::Rig;

/// The first shard coordinates, the middle one prepares, and the last one decides.
fn stall(rig: &Rig, step: &str) -> Client {
    let (order, mut client) = (in_lock_order(rig), rig.client());

    let [first, middle, last] = order.map(|(_, key)| key);
    assert_eq!(
        client.pipeline(&format!("MULTI\nINCR {first}\nINCR {middle}\nINCR {last}")),
        "[OK, QUEUED, QUEUED, QUEUED]"
    );
    freeze_at(&rig.cluster.nodes[order[0].0], step, || client.send("EXEC"));
    client
}

fn recoveries(node: &Server, outcome: &str) -> f64 {
    node.metric(&format!("slotwise_node_cross_slot_recoveries_total{{outcome=\"{outcome}\"}}"))
}

const PATIENT: &str = "--backend-timeout 90000 --retry-timeout 90000";

#[test]
fn a_silent_coordinator_loses_its_locks_and_cannot_commit_behind_their_back() {
    let rig =
        Rig::with_flags(Kind::Slotwise, "--cross-slot-timeout 2000 --cluster-node-timeout 90000", PATIENT);
    let ([(first, _), (middle, key), _], nodes) = (in_lock_order(&rig), &rig.cluster.nodes);
    let mut client = stall(&rig, "asking");
    assert_eq!(nodes[middle].client().call(&format!("INCRBY {key} 10")), 10);
    wait_until("an abort", || recoveries(&nodes[middle], "aborted") == 1.0);
    nodes[first].process.thaw();
    assert_eq!(client.receive(), "[1, 11, 1]");

    let mut client = stall(&rig, "announcing");
    assert_eq!(nodes[middle].client().call(&format!("GET {key}")), "12");
    wait_until("a commit", || recoveries(&nodes[middle], "committed") == 1.0);
    nodes[first].process.thaw();
    assert!(client.receive().to_string().starts_with("-ERR the transaction has been committed, but"));
    wait_until_all_is_forgotten(nodes);
    assert_eq!(
        client.call(&format!("MGET {}", in_lock_order(&rig).map(|(_, key)| key).join(" "))),
        "[2, 12, 2]"
    );
}

#[test]
fn an_intent_is_in_snapshots_and_holds_up_a_migration() {
    let mut rig =
        Rig::with_flags(Kind::Slotwise, "--cross-slot-timeout 90000 --cluster-node-timeout 90000", PATIENT);
    let [(first, _), (middle, key), (last, _)] = in_lock_order(&rig);
    let slot = crate::proxy::rig::slot(key);
    let mut client = stall(&rig, "announcing");
    let nodes = &rig.cluster.nodes;
    nodes[middle].client().ok("SAVE");
    rig.cluster.begin_export(&format!("{slot} {slot}"), middle, last);
    wait_until("the migration to wait", || nodes[middle].job().unwrap().field("state") == &"paused");
    nodes[middle].client().ok("CLUSTER CANCELSLOTMIGRATIONS");
    nodes[middle].job_outcome();

    rig.cluster.nodes[middle].restart();
    let nodes = &rig.cluster.nodes;
    nodes[first].process.thaw();
    assert!(client.receive().is_error());
    assert_eq!(client.call(&format!("GET {key}")), "1");
    wait_until_all_is_forgotten(nodes);
}

#[test]
#[ignore = "needs valkey-server"]
fn a_valkey_replica_gets_every_committed_change() {
    let rig = Rig::start(Kind::Slotwise);
    let replicas = [0, 2].map(|shard| rig.add_replica(shard, Kind::Valkey, ""));
    assert_eq!(rig.client().pipeline("RPUSH a 1 2 3\nLMOVE a b LEFT LEFT\nCOPY a {b}copy\nEVAL \"return redis.call('rpoplpush', KEYS[1], KEYS[2])\" 2 b a"), "[3, 1, 1, 1]");
    for (replica, shard, key, contents) in
        [(&replicas[0], 0, "{b}copy", "[2, 3]"), (&replicas[1], 2, "a", "[1, 2, 3]")]
    {
        replica.catch_up_with(&rig.cluster.nodes[shard]);
        assert_eq!(
            replica.client().pipeline(&format!("READONLY\nDBSIZE\nLRANGE {key} 0 -1")),
            format!("[OK, 1, {contents}]")
        );
        assert_eq!(replica.info("unexpected_error_replies"), "0");
    }
}
