//! A Slotwise node in a cluster of Valkey or Redis nodes.

use slotwise_tests::{Cluster, Kind, Server, wait_until};

use super::{
    BRISK, SLOT, cluster_of, join, listing, own_listing, redirect, wait_for_listing, wait_for_owner,
};

fn joins_and_trades_a_slot(peer: Kind) {
    let mut cluster = cluster_of(peer, 2);
    cluster.nodes[0].client().ok("MSET {b}1 one {b}2 two");
    join(&mut cluster, Server::node(Kind::Slotwise, BRISK));
    let nodes = &cluster.nodes;
    wait_until("distinct epochs", || ![1, 2].contains(&own_listing(&nodes[2]).epoch));
    for (from, to) in [(0, 2), (2, 1)] {
        cluster.move_slot(SLOT, from, to);
        wait_for_owner(nodes, SLOT, &nodes[to]);
        assert_eq!(nodes[to].client().call("MGET {b}1 {b}2"), "[one, two]");
        assert_eq!(nodes[from].client().call("GET b"), redirect("MOVED", &nodes[to]));
    }

    nodes[0].client().ok("CONFIG SET cluster-announce-hostname a.example");
    let id = nodes[0].id();
    wait_for_listing(&nodes[2], &id, "the host name", |listing| listing.address.ends_with(",a.example"));
    let answers = || {
        nodes[0]
            .client()
            .field("CLUSTER INFO", "cluster_stats_messages_pong_received")
            .parse::<u64>()
            .unwrap()
    };
    let before = answers();
    wait_until("more heartbeats", || answers() > before + 4);
    nodes[0].client().ok("CONFIG SET cluster-announce-hostname \"\"");
    wait_for_listing(&nodes[2], &id, "the host name to go", |listing| !listing.address.contains(','));
    for node in nodes {
        let log = node.process.output();
        assert!(!log.contains("unknown extension") && !log.contains("Received invalid"), "{log}");
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn joins_valkey_and_trades_a_slot() {
    joins_and_trades_a_slot(Kind::Valkey);
}

#[test]
#[ignore = "needs redis-server"]
fn joins_redis_7_and_trades_a_slot() {
    joins_and_trades_a_slot(Kind::Redis);
}

/// Node 0 is a peer with the replica node 3. No majority can be had without a Slotwise node.
fn with_a_replica(peer: Kind) -> Cluster {
    let mut cluster = Cluster::start(&[peer, Kind::Slotwise, Kind::Slotwise], BRISK);
    join(&mut cluster, Server::node(peer, BRISK));
    let nodes = &cluster.nodes;
    let (primary, replica) = (nodes[0].id(), nodes[3].id());
    nodes[0].client().ok("CONFIG SET repl-diskless-sync-delay 0");
    nodes[3].client().ok(&format!("CLUSTER REPLICATE {primary}"));
    wait_until("the replica to sync", || nodes[3].client().field("INFO", "master_link_status") == "up");
    assert_eq!(nodes[0].client().pipeline("SET b kept\nWAIT 1 0"), "[OK, 1]");
    for viewer in nodes {
        wait_for_listing(viewer, &replica, "the new role", |listing| listing.primary == primary);
        wait_until("the replica to be offered", || {
            viewer.client().call("CLUSTER SLOTS").to_string().contains(&replica)
        });
    }
    cluster
}

fn elects_a_replica(peer: Kind) {
    let mut nodes = with_a_replica(peer).nodes;
    let (old, new) = (nodes[0].id(), nodes[3].id());
    nodes[1].client().ok(&format!("CLUSTER SETSLOT 7 IMPORTING {old}"));
    nodes[0].process.kill();
    wait_for_owner(&nodes[1..], SLOT, &nodes[3]);
    let epoch = own_listing(&nodes[3]).epoch;
    for voter in &nodes[1..3] {
        let file = std::fs::read_to_string(voter.folder.path().join("nodes.conf")).unwrap();
        assert!(file.ends_with(&format!(" lastVoteEpoch {epoch}\n")), "{file}");
        wait_until("redirects to the winner", || {
            voter.client().call("GET b") == redirect("MOVED", &nodes[3])
        });
    }
    wait_until("the winner to serve", || nodes[3].client().call("GET b") == "kept");
    assert_eq!(own_listing(&nodes[1]).open_slots, [format!("[7-<-{new}]")]);

    nodes[0].restart();
    wait_for_listing(&nodes[1], &old, "the old primary's return", |listing| listing.flags == ["slave"]);
    assert_eq!(listing(&nodes[1], &old).unwrap().primary, new);
    assert_eq!(nodes[1].client().call("CLUSTER SHARDS").items().len(), 3);
}

#[test]
#[ignore = "needs valkey-server"]
fn a_valkey_replica_is_elected_by_slotwise_votes() {
    elects_a_replica(Kind::Valkey);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_7_replica_is_elected_by_slotwise_votes() {
    elects_a_replica(Kind::Redis);
}

#[test]
#[ignore = "needs valkey-server"]
fn a_manual_failover_gets_slotwise_votes() {
    let nodes = with_a_replica(Kind::Valkey).nodes;
    nodes[3].client().ok("CLUSTER FAILOVER");
    wait_for_owner(&nodes, SLOT, &nodes[3]);
}

#[test]
#[ignore = "needs valkey-server"]
fn describes_the_cluster_as_valkey_does() {
    let nodes = with_a_replica(Kind::Valkey).nodes;
    nodes[0].client().ok("CONFIG SET repl-ping-replica-period 3600");
    let profile =
        "cluster-announce-hostname r.example availability-zone z1 cluster-announce-client-port 1234";
    nodes[3].client().ok(&format!("CONFIG SET {profile} cluster-announce-client-ipv4 127.0.0.9"));
    let refusal = nodes[1].client().call(&format!("CLUSTER SETSLOT 1 NODE {}", nodes[3].id()));
    assert_eq!(refusal, "-ERR Target node is not a master");
    for protocol in [2, 3] {
        let ask = |node: &Server| {
            let replies = node.client().pipeline(&format!("HELLO {protocol}\nCLUSTER SLOTS\nCLUSTER SHARDS"));
            [replies.items()[1].clone(), replies.items()[2].sorted(1)]
        };
        wait_until("the same replies", || {
            let (ours, theirs) = (ask(&nodes[1]), ask(&nodes[0]));
            ours == theirs && ours[0].to_string().contains("r.example")
        });
    }
    let replica = nodes[3].id();
    assert_eq!(listing(&nodes[1], &replica), listing(&nodes[0], &replica));
}

#[test]
#[ignore = "needs valkey-server"]
fn forgetting_spreads_between_the_two_kinds() {
    for (told, other) in [(0, 1), (1, 0)] {
        let mut cluster = Cluster::start(&[Kind::Valkey, Kind::Slotwise], BRISK);
        join(&mut cluster, Server::node(Kind::Slotwise, BRISK));
        let gone = cluster.nodes[2].id();
        cluster.nodes[2].process.kill();
        cluster.nodes[told].client().ok(&format!("CLUSTER FORGET {gone}"));
        wait_until("the other kind to forget", || listing(&cluster.nodes[other], &gone).is_none());
    }
}
