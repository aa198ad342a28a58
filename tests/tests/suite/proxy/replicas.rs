//! Failovers behind the proxy, and reading from replicas.

use slotwise_tests::{Kind, Server, on_both_kinds, wait_until};

use super::reshard::under_checked_load;
use super::rig::{Rig, slot};

const BRISK: &str = "--cluster-node-timeout 3000";
const PATIENT: &str = "--retry-timeout 90000 --backend-timeout 120000";

fn calls(node: &Server, command: &str) -> String {
    node.client()
        .field("INFO commandstats", &format!("cmdstat_{command}"))
        .split(',')
        .next()
        .unwrap()
        .to_owned()
}

on_both_kinds! {
    fn requests_wait_out_a_failover(kind) {
        let mut rig = Rig::with_flags(kind, BRISK, PATIENT);
        let _replica = rig.add_replica(0, kind, BRISK);
        let mut client = rig.client();
        assert_eq!(client.pipeline("INCR b\nWAIT 1 0"), "[1, 1]");
        rig.cluster.nodes[0].process.kill();
        let gauge = format!("slotwise_proxy_backend_up{{node=\"{}\"}}", rig.cluster.nodes[0].address());
        wait_until("the node to be found down", || rig.proxy.metric(&gauge) == 0.0);
        assert_eq!(client.pipeline("INCR b\nINCR b\nINCR c"), "[2, 3, 1]");
    }

    fn a_read_of_a_frozen_primary_is_answered_by_its_successor(kind) {
        let rig = Rig::with_flags(kind, BRISK, PATIENT);
        let _replica = rig.add_replica(0, kind, BRISK);
        let mut client = rig.client();
        assert_eq!(client.pipeline("INCR b\nWAIT 1 0"), "[1, 1]");
        rig.cluster.nodes[0].process.freeze();
        assert_eq!(client.call("GET b"), "1");
    }

    fn reads_go_to_replicas_only_on_request_and_fall_back(kind) {
        let rig = Rig::with_flags(kind, "", "--read-from replica");
        let (mut replica, plain) = (rig.add_replica(0, kind, ""), rig.cluster.proxy(""));
        let mut client = rig.client();
        assert_eq!(client.pipeline("MSET b 1 c 2\nWAIT 0 0"), "[OK, 0]");
        replica.catch_up_with(&rig.cluster.nodes[0]);
        assert_eq!(plain.client().call("GET b"), "1");
        assert_eq!(calls(&replica, "get"), "");
        wait_until("a read to reach the replica", || client.call("MGET b c") == "[1, 2]" && !calls(&replica, "mget").is_empty());
        assert_eq!(client.pipeline("MULTI\nGET b\nEXEC"), "[OK, QUEUED, [1]]");
        assert_eq!(calls(&replica, "get"), "");

        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "b");
        assert_eq!(client.call("GET b"), "1");
        rig.cluster.nodes[0].client().ok(&format!("CLUSTER SETSLOT {} STABLE", slot("b")));
        replica.process.kill();
        assert_eq!(client.pipeline("SET {b}new 3\nGET {b}new"), "[OK, 3]");
    }
}

#[test]
fn waitaof_and_snapshots_cover_every_shard() {
    let rig = Rig::with_flags(Kind::Slotwise, "--appendonly yes --appendfsync no", "");
    let (_replica, mut client) = (rig.add_replica(0, Kind::Slotwise, "--appendonly yes"), rig.client());
    assert_eq!(
        client.pipeline("SET b 1\nWAITAOF 1 1 0\nSET c 1\nWAITAOF 1 0 0\nWAITAOF 1 1 30"),
        "[OK, [1, 1], OK, [1, 0], [1, 0]]"
    );
    client.ok("SAVE");
    assert!(rig.cluster.nodes.iter().all(|node| node.path("dump.rdb").exists()));
    let oldest = rig.cluster.nodes.iter().map(|node| node.client().call("LASTSAVE")).min();
    assert_eq!(Some(client.call("LASTSAVE")), oldest);
}

/// The steps of docs/replication.md.
fn replace_every_node(old: Kind, new: Kind) {
    let mut rig = Rig::with_flags(old, "", PATIENT);
    let mut client = rig.client();
    let keys = || (0..20_000).map(|number| format!("key:{number}"));
    client.call_words(&keys().fold("MSET".to_owned(), |command, key| command + &format!(" {key} {key}")));
    let successors = under_checked_load(&rig.proxy, || {
        let successors = [0, 1, 2].map(|shard| rig.add_replica(shard, new, ""));
        for (successor, node) in successors.iter().zip(&rig.cluster.nodes) {
            successors.iter().zip(&rig.cluster.nodes).for_each(|(replica, primary)| {
                if !replica.is_primary() {
                    successor.wait_to_know(replica, primary);
                }
            });
            successor.client().ok("CLUSTER FAILOVER");
            node.wait_until_following(successor);
            successors
                .iter()
                .chain(&rig.cluster.nodes)
                .for_each(|viewer| viewer.wait_to_know(node, successor));
        }
        for node in &rig.cluster.nodes {
            let id = node.id();
            node.client().send("SHUTDOWN NOSAVE");
            successors.iter().for_each(|successor| successor.client().ok(&format!("CLUSTER FORGET {id}")));
        }
        successors
    });
    rig.cluster.nodes = successors.into();
    rig.cluster.wait_until_agreed();
    let values = client.call_args(&["MGET".to_owned()].into_iter().chain(keys()).collect::<Vec<_>>());
    assert!(values.items().iter().map(ToString::to_string).eq(keys()));
}

#[test]
#[ignore = "needs valkey-server"]
fn slotwise_nodes_replace_a_valkey_cluster_unnoticed() {
    replace_every_node(Kind::Valkey, Kind::Slotwise);
}

#[test]
#[ignore = "needs valkey-server"]
fn valkey_nodes_replace_a_slotwise_cluster_unnoticed() {
    replace_every_node(Kind::Slotwise, Kind::Valkey);
}
