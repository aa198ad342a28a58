//! Full and partial syncs, and what a replica answers.

use rustix::process::Signal;
use slotwise_tests::{Contents, Kind, Server, on_all_kinds, on_both_kinds, redis_cli, wait_until};

use super::{BRISK, pair, replicated, syncs};
use crate::persistence::{fill, write_samples};

fn resyncs_in_part_while_the_backlog_lasts([primary, replica]: [Kind; 2]) {
    let primary = Server::owning_all_slots(primary, "--repl-backlog-size 100kb");
    let mut client = primary.client();
    write_samples(&mut client);
    let replica = Server::node(replica, "").replicate(&primary);
    replica.wait_until_cluster_is_up();
    for (keys, expected) in [(10, ["1", "1"]), (2000, ["2", "1"])] {
        client.ok("SET a 1");
        replica.catch_up_with(&primary);
        replica.process.freeze();
        assert_eq!(client.call("CLIENT KILL TYPE replica"), 1);
        primary.wait_for_info("connected_slaves", "0");
        fill(&mut client, "", keys, &"x".repeat(200));
        replica.process.thaw();
        replica.catch_up_with(&primary);
        assert_eq!(syncs(&primary), expected);
        Contents::of(&replica).assert_equal(&Contents::of(&primary));
    }
    assert_eq!(replica.client().call("CLIENT KILL TYPE master"), 1);
    primary.wait_for_info("sync_partial_ok", "2");
}

on_all_kinds! {
    fn a_node_follows(kind) {
        resyncs_in_part_while_the_backlog_lasts([kind, Kind::Slotwise]);
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn valkey_follows_a_node() {
    resyncs_in_part_while_the_backlog_lasts([Kind::Slotwise, Kind::Valkey]);
}

on_both_kinds! {
    fn a_replica_answers_reads_on_request_and_never_writes(kind) {
        let (primary, replica) = pair([kind; 2], "");
        primary.client().ok("SET b 1");
        replica.catch_up_with(&primary);
        let (mut client, moved) = (replica.client(), format!("-MOVED 3300 {}", primary.address()));
        let read_only = "-READONLY You can't write against a read only replica.";
        for (command, expected) in [
            ("GET b", moved.as_str()),
            ("READONLY", "OK"),
            ("GET b", "1"),
            ("EVAL \"return redis.call('GET', KEYS[1])\" 1 b", "1"),
            ("EVAL \"return redis.call('DEL', KEYS[1])\" 1 b", "-"),
            ("SET b 2", &moved),
            ("EVAL \"#!lua\\nreturn 1\" 1 b", &moved),
            ("EVAL \"#!lua flags=no-writes\\nreturn 1\" 1 b", "1"),
            ("FLUSHALL", read_only),
            ("FUNCTION FLUSH", read_only),
            ("WAIT 0 0", "-ERR WAIT cannot be used with replica instances."),
            ("CLUSTER SETSLOT 1 STABLE", "-ERR Please use SETSLOT only with masters."),
            (&format!("CLUSTER FORGET {}", primary.id()), "-ERR Can't forget my master!"),
            ("READWRITE", "OK"),
            ("GET b", &moved),
            ("DBSIZE", "1"),
        ] {
            let reply = client.call(command).to_string();
            assert!(reply.starts_with(expected), "{command}: {reply}");
        }
        assert_eq!(*client.call("HELLO").field("role"), "replica");
        let listed = primary.client().call(&format!("CLUSTER REPLICAS {}", primary.id()));
        assert!(listed.items().len() == 1 && listed.to_string().contains(&replica.id()));
        wait_until("CLUSTER SLOTS to list it", || primary.client().call("CLUSTER SLOTS").items()[0].items().len() == 4);

        assert_eq!(client.pipeline("CLUSTER REPLICATE NO ONE\nDBSIZE"), "[OK, 0]");
        assert!(replica.is_primary() && client.call("CLUSTER MYSHARDID") != primary.client().call("CLUSTER MYSHARDID"));
    }
}

#[test]
fn restarts_of_either_side_need_no_full_sync() {
    for (flags, signal) in [("", Signal::TERM), ("--appendonly yes", Signal::KILL)] {
        let (mut primary, mut replica) = pair([Kind::Slotwise; 2], flags);
        for restarts_primary in [false, true] {
            let mut client = primary.client();
            assert_eq!(client.pipeline("SELECT 3\nSET a 1\nWAIT 1 0"), "[OK, OK, 1]");
            let node = if restarts_primary { &mut primary } else { &mut replica };
            node.client().ok("CONFIG SET save \"3600 1\"");
            if signal == Signal::KILL {
                wait_until("the log", || node.info("aof_synced_offset") == node.info("master_repl_offset"));
            }
            node.process.signal(signal);
            node.process.wait();
            node.recover();
            primary.client().pipeline("SELECT 3\nINCR count");
            replica.catch_up_with(&primary);
            assert_eq!(syncs(&primary), [if restarts_primary { "0" } else { "1" }, "1"], "{flags}");
            Contents::of(&replica).assert_equal(&Contents::of(&primary));
        }
    }
}

#[test]
fn a_replica_that_is_too_far_behind_is_dropped_and_syncs_again() {
    let (primary, replica) = pair([Kind::Slotwise; 2], "--repl-backlog-size 64kb");
    let mut client = primary.client();
    client.ok("CONFIG SET client-output-buffer-limit \"replica 1mb 0 0\"");
    replica.process.freeze();
    wait_until("the link to be closed", || {
        fill(&mut client, "", 100, &"x".repeat(10_000));
        client.field("INFO", "connected_slaves") == "0"
    });
    assert!(primary.process.output().contains("too far behind"));
    replica.process.thaw();
    replica.catch_up_with(&primary);
    assert_eq!(replica.client().call("DBSIZE"), 100);
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_fetches_a_snapshot_from_a_primary_or_a_replica() {
    let (primary, replica) = pair([Kind::Slotwise; 2], "");
    write_samples(&mut primary.client());
    replica.catch_up_with(&primary);
    let mut restored = Server::owning_all_slots(Kind::Slotwise, "");
    for node in [&primary, &replica] {
        redis_cli(&format!("-p {} --rdb {}", node.port, restored.path("dump.rdb").display())).unwrap();
        restored.recover();
        Contents::of(&restored).assert_equal(&Contents::of(&primary));
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn a_replica_that_cannot_apply_something_says_so_and_does_not_stand() {
    let mut cluster = replicated(Kind::Valkey, &[], BRISK);
    cluster.add_replica(0, Kind::Slotwise, BRISK);
    let (mut client, replica) = (cluster.nodes[0].client(), cluster.nodes.pop().unwrap());
    // A full sync gets round this one.
    assert_eq!(client.pipeline("HSET b f 1\nMSETEX 1 {b}new 1 EX 9999"), "[1, 1]");
    cluster.nodes[0].wait_for_info("sync_full", "2");
    replica.catch_up_with(&cluster.nodes[0]);
    assert!(
        replica.process.output().contains("\"MSETEX\" is not a command")
            && replica.info("replica_cannot_apply").is_empty()
    );

    client.call("HEXPIRE b 9999 FIELDS 1 f");
    wait_until("the snapshot to be refused", || {
        replica.info("replica_cannot_apply").contains("hash-with-field-expiry")
    });
    assert_eq!(replica.client().call("DBSIZE"), 2);
    assert!(
        replica.client().call("CLUSTER FAILOVER FORCE").to_string().contains("does not stand for election")
    );
    cluster.nodes[0].process.kill();
    wait_until("the primary to be failed", || {
        replica.client().field("CLUSTER INFO", "cluster_nodes_fail") == "1"
    });
    // A sound replica would have stood within a tenth of these messages' time.
    let pongs = || {
        replica.client().field("CLUSTER INFO", "cluster_stats_messages_pong_received").parse::<u32>().unwrap()
    };
    let goal = pongs() + 6;
    wait_until("more heartbeats", || pongs() >= goal);
    assert!(!replica.is_primary() && !replica.process.output().contains("stands for election"));
}
