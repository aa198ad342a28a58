//! Stock `redis-cli --cluster` on Slotwise nodes.

use slotwise_common::slot::Slot;
use slotwise_tests::{Cluster, Kind, Server, redis_cli, wait_until};

use super::{BRISK, SLOT, cluster_of, listing, own_listing, setslot, wait_for_owner};

const KEYS: usize = 2000;

#[track_caller]
fn tool(subcommand: &str, node: &Server, options: &str) -> String {
    let outcome = redis_cli(&format!("--cluster {subcommand} {} {options}", node.address()));
    outcome.unwrap_or_else(|output| panic!("{subcommand} failed:\n{output}"))
}

/// Sends every node one command for each key, and counts the replies that are no redirects.
fn served(cluster: &Cluster, command: &str, expected: &str) -> usize {
    let commands: String = (0..KEYS).map(|number| command.replace('#', &number.to_string()) + "\n").collect();
    let count = |node: &Server| {
        let replies = node.client().pipeline(&commands);
        let replies = replies.items().iter().enumerate();
        replies.filter(|(number, reply)| **reply == expected.replace('#', &number.to_string())).count()
    };
    cluster.nodes.iter().map(count).sum()
}

fn filled(size: usize) -> Cluster {
    let cluster = cluster_of(Kind::Slotwise, size);
    assert_eq!(served(&cluster, "SET key# value#", "OK"), KEYS);
    cluster
}

#[track_caller]
fn assert_whole(cluster: &Cluster) {
    cluster.wait_until_agreed();
    assert!(tool("check", &cluster.nodes[0], "").contains("All 16384 slots covered"));
    assert_eq!(served(cluster, "GET key#", "value#"), KEYS);
}

fn slot_count(node: &Server) -> usize {
    let len = |range: &String| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        last.parse::<usize>().unwrap() - first.parse::<usize>().unwrap() + 1
    };
    own_listing(node).slots.iter().map(len).sum()
}

#[test]
#[ignore = "needs redis-cli"]
fn create_and_reshard() {
    let cluster = Cluster { nodes: (0..3).map(|_| Server::node(Kind::Slotwise, "")).collect() };
    let nodes = &cluster.nodes;
    tool("create", &nodes[0], &format!("{} {} --cluster-yes", nodes[1].address(), nodes[2].address()));
    cluster.wait_until_agreed();
    assert_eq!(served(&cluster, "SET key# value#", "OK"), KEYS);
    let before = slot_count(&nodes[1]);
    let options =
        format!("--cluster-from all --cluster-to {} --cluster-slots 100 --cluster-yes", nodes[1].id());
    tool("reshard", &nodes[0], &options);
    assert_eq!(slot_count(&nodes[1]), before + 100);
    assert_whole(&cluster);
}

#[test]
#[ignore = "needs redis-cli"]
fn add_node_rebalance_and_del_node() {
    let mut cluster = filled(2);
    let newcomer = Server::node(Kind::Slotwise, BRISK);
    let id = newcomer.id();
    tool("add-node", &newcomer, &cluster.nodes[0].address());
    cluster.nodes.push(newcomer);
    cluster.wait_until_agreed();

    let rebalance = |weight| {
        let options =
            format!("--cluster-use-empty-masters --cluster-threshold 0.01 --cluster-weight {id}={weight}");
        tool("rebalance", &cluster.nodes[0], &options);
        assert_whole(&cluster);
        slot_count(&cluster.nodes[2])
    };
    assert!((80..=84).contains(&rebalance(0.01)));
    assert_eq!(rebalance(0.0), 0);

    tool("del-node", &cluster.nodes[0], &id);
    let removed = cluster.nodes.pop().unwrap();
    assert_eq!(removed.client().field("CLUSTER INFO", "cluster_known_nodes"), "1");
    assert!(cluster.nodes.iter().all(|node| listing(node, &id).is_none()));
    assert_whole(&cluster);
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_finishes_or_undoes_an_open_migration() {
    let cluster = filled(3);
    let nodes = &cluster.nodes;
    let fix = |owner: usize| {
        assert!(redis_cli(&format!("--cluster check {}", nodes[0].address())).is_err());
        tool("fix", &nodes[0], "");
        wait_for_owner(nodes, SLOT, &nodes[owner]);
        assert_whole(&cluster);
        assert_eq!(nodes[owner].client().call("MGET {b}1 {b}2 {b}3"), "[1, 2, 3]");
    };
    nodes[0].client().ok("MSET {b}1 1 {b}2 2 {b}3 3");
    cluster.open_migration(SLOT, 0, 1);
    fix(1);

    // When both sides have keys, the tool chooses the one that has more.
    cluster.open_migration(SLOT, 1, 2);
    cluster.migrate_keys(1, 2, "{b}1");
    fix(1);

    nodes[1].client().ok(&setslot("MIGRATING", &nodes[0]));
    fix(1);
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_covers_slots_without_an_owner() {
    let cluster = filled(3);
    let nodes = &cluster.nodes;
    nodes[0].client().ok("SET b kept");
    let empty = Slot::all()
        .find(|slot| nodes[0].client().call(&format!("CLUSTER COUNTKEYSINSLOT {slot}")) == 0)
        .unwrap();
    // A heartbeat that is under way can bind the slots again.
    wait_until("the slots to be unassigned", || {
        nodes.iter().for_each(|node| _ = node.client().call(&format!("CLUSTER DELSLOTS {SLOT} {empty}")));
        nodes.iter().all(|node| node.client().field("CLUSTER INFO", "cluster_slots_assigned") == "16382")
    });
    tool("fix", &nodes[0], "");
    assert_whole(&cluster);
    assert_eq!(nodes[0].client().call("GET b"), "kept");
}
