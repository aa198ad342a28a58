//! Replicas that take their primaries' places.

use slotwise_tests::{Cluster, Kind, Server, on_both_kinds, wait_until};

use super::{BRISK, replicated, syncs};

/// `kinds` are those of the primaries, and of node 0's two replicas.
fn fails_over_and_resyncs_in_part(kinds: [Kind; 2]) {
    let flags = format!("{BRISK} --appendonly yes");
    let mut cluster = Cluster::start(&[kinds[0]; 3], &flags);
    let replicas = [(); 2].map(|()| cluster.add_replica(0, kinds[1], &flags));
    assert_eq!(cluster.nodes[0].client().pipeline("SET b 1\nWAIT 2 0"), "[OK, 2]");
    let id = cluster.nodes[0].id();
    cluster.nodes[0].process.kill();
    let winner = slotwise_tests::wait_for("a winner", || {
        replicas.into_iter().find(|index| cluster.nodes[*index].is_primary())
    });
    let witness = &cluster.nodes[if kinds[0] == Kind::Slotwise { 1 } else { winner }];
    wait_until("the failure to be reported", || {
        witness.client().call(&format!("CLUSTER COUNT-FAILURE-REPORTS {id}")).integer() > 0
    });
    wait_until("the winner to serve", || cluster.nodes[winner].client().call("INCR b") == 2);
    cluster.nodes[7 - winner].catch_up_with(&cluster.nodes[winner]);
    assert_eq!(syncs(&cluster.nodes[winner]), ["0", "1"]);

    cluster.nodes[0].restart();
    cluster.nodes[0].catch_up_with(&cluster.nodes[winner]);
    cluster.wait_until_agreed();
    assert_eq!(cluster.nodes[0].client().pipeline("READONLY\nGET b"), "[OK, 2]");
}

on_both_kinds! {
    fn a_slotwise_replica_replaces_a_dead_primary(kind) {
        fails_over_and_resyncs_in_part([kind, Kind::Slotwise]);
    }

    fn a_manual_failover_loses_no_write_and_moves_blocked_clients_on(kind) {
        let cluster = replicated(kind, &[0], "");
        let (old, new) = (&cluster.nodes[0], &cluster.nodes[3]);
        let (mut writer, mut blocked) = (old.client(), old.client());
        blocked.send("BLPOP {b}list 0");
        old.wait_for_info("blocked_clients", "1");
        assert_eq!(writer.pipeline("SET b 0\nWAIT 1 0"), "[OK, 1]");
        new.client().ok("CLUSTER FAILOVER");
        let moved = format!("-MOVED 3300 {}", new.address());
        let mut replies = std::iter::repeat_with(|| writer.call("INCR b"));
        let count = replies.position(|reply| reply == moved).unwrap();
        assert_eq!(new.client().call("GET b").integer(), count as i64);
        assert!(blocked.receive().is_error());
        old.wait_until_following(new);
        assert_eq!(syncs(new), ["0", "1"]);
    }

    fn force_needs_no_primary_and_takeover_no_majority(kind) {
        let mut cluster = replicated(kind, &[0, 1], "--cluster-node-timeout 60000");
        cluster.nodes[0].process.kill();
        let mut client = cluster.nodes[3].client();
        wait_until("the link to be missed", || client.call("CLUSTER FAILOVER").to_string().contains("please use CLUSTER FAILOVER FORCE"));
        client.ok("CLUSTER FAILOVER FORCE");
        cluster.nodes[3].wait_for_info("role", "master");
        [1, 2].into_iter().for_each(|index| cluster.nodes[index].process.kill());
        cluster.nodes[4].client().ok("CLUSTER FAILOVER TAKEOVER");
        wait_until("it to serve", || cluster.nodes[4].client().call("SET c 1") == "OK");
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn a_valkey_replica_replaces_a_dead_slotwise_primary() {
    fails_over_and_resyncs_in_part([Kind::Slotwise, Kind::Valkey]);
}

#[test]
fn a_shard_without_slots_fails_over() {
    let mut cluster = replicated(Kind::Slotwise, &[], BRISK);
    let empty = Server::node(Kind::Slotwise, BRISK);
    empty.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", cluster.nodes[0].port));
    cluster.nodes.push(empty);
    cluster.wait_until_agreed();
    let replica = cluster.add_replica(3, Kind::Slotwise, BRISK);
    cluster.nodes[3].process.kill();
    cluster.nodes[replica].wait_for_info("role", "master");
    cluster.nodes[3].restart();
    cluster.nodes[3].wait_until_following(&cluster.nodes[replica]);
}

#[test]
fn a_primary_stops_taking_writes_in_a_minority_and_goes_on_if_a_failover_is_called_off() {
    let cluster = replicated(Kind::Slotwise, &[0], &format!("{BRISK} --cluster-manual-failover-timeout 300"));
    let mut client = cluster.nodes[0].client();
    cluster.nodes[1..3].iter().for_each(|node| node.process.freeze());
    cluster.nodes[3].client().ok("CLUSTER FAILOVER");
    wait_until("the failover to time out", || {
        cluster.nodes[0].process.output().contains("manual failover has timed out")
    });
    wait_until("writes to be refused", || client.call("SET b 1") == "-CLUSTERDOWN The cluster is down");
    cluster.nodes[1..3].iter().for_each(|node| node.process.thaw());
    wait_until("writes to be taken", || {
        [0, 3].iter().any(|index| cluster.nodes[*index].client().call("SET b 1") == "OK")
    });
}
