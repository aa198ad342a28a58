//! kill -9 loses nothing that was acknowledged.

use std::io::Write;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use slotwise_tests::{Client, Cluster, Contents, Kind, Server, wait_until};

use super::{LOGGING, fill, node, write_samples};

const BALLAST: usize = 8000;

/// Writes until the node dies, and keeps `acked` at the number of its writes that have been answered.
fn write(mut client: Client, id: usize, acked: &AtomicI64) {
    let requests = format!("MULTI\r\nINCR {{{id}}}count\r\nRPUSH {{{id}}}list x\r\nEXEC\r\n").repeat(1 + id);
    while client.socket.write_all(requests.as_bytes()).is_ok() {
        for _ in 0..=id {
            let Some(reply) = (0..4).map(|_| client.try_receive()).collect::<Option<Vec<_>>>() else {
                return;
            };
            assert_eq!(reply[3].items()[0], acked.fetch_add(1, Relaxed) + 1);
        }
    }
}

fn has_draft(node: &Server, folder: &str) -> bool {
    let mut names = std::fs::read_dir(node.path(folder)).unwrap().map(|entry| entry.unwrap().file_name());
    names.any(|name| name.to_string_lossy().starts_with("temp-"))
}

#[test]
fn kills_under_writes_snapshots_and_rewrites() {
    let (mut node, mut random) = (node("--appendonly yes --appendfsync always"), fastrand::Rng::with_seed(1));
    fill(&mut node.client(), "", BALLAST, "ballast");
    let (acked, mut interrupted) = ([(); 3].map(|()| AtomicI64::new(0)), [0; 2]);
    let total = || acked.iter().map(|count| count.load(Relaxed)).sum::<i64>();
    for round in 0..slotwise_tests::effort(40, 200) {
        std::thread::scope(|scope| {
            for (id, acked) in acked.iter().enumerate() {
                let client = node.client();
                scope.spawn(move || write(client, id, acked));
            }
            let goal = total() + random.i64(1..20);
            wait_until("some writes", || total() >= goal);
            node.client().call(["PING", "BGSAVE", "BGREWRITEAOF", "BGREWRITEAOF"][round % 4]);
            let goal = total() + (random.i64(0..400) >> random.u32(..6));
            wait_until("more writes", || total() >= goal);
            node.process.kill();
        });
        interrupted[0] += usize::from(has_draft(&node, ""));
        interrupted[1] += usize::from(has_draft(&node, "appendonlydir"));
        node.recover();
        assert!(!has_draft(&node, "") && !has_draft(&node, "appendonlydir"));
        let mut client = node.client();
        for (id, acked) in acked.iter().enumerate() {
            let found = client.pipeline(&format!("INCRBY {{{id}}}count 0\nLLEN {{{id}}}list"));
            let [count, len] = [0, 1].map(|index| found.items()[index].integer());
            assert_eq!(count, len, "round {round}: half a transaction");
            let acked = acked.swap(count, Relaxed);
            assert!(
                (acked..=acked + 1 + id as i64).contains(&count),
                "round {round}: {count} of {acked} writes"
            );
        }
        assert!(client.call("DBSIZE").integer() >= BALLAST as i64 + 3);
    }
    assert!(
        interrupted.iter().all(|count| *count >= slotwise_tests::effort(1, 5)),
        "snapshots and rewrites interrupted: {interrupted:?}"
    );
}

#[test]
fn a_process_that_dies_loses_nothing_even_without_syncs() {
    let mut node = node("--appendonly yes --appendfsync no");
    write_samples(&mut node.client());
    let mut blocked = node.client();
    blocked.send("BLPOP queue 0");
    node.wait_for_info("blocked_clients", "1");
    node.client().send("RPUSH queue first second");
    assert_eq!(blocked.receive(), "[queue, first]");
    let before = Contents::of(&node);
    node.recover();
    Contents::of(&node).assert_equal(&before);
}

#[test]
fn a_key_that_expires_before_the_restart_takes_its_later_writes_with_it() {
    let mut node = node(LOGGING);
    let mut client = node.client();
    client.pipeline("MULTI\nSET {a}gone 1 PX 1\nINCR {a}gone\nSET {a}kept 1 PX 1\nPERSIST {a}kept\nEXEC");
    node.recover();
    wait_until("the key to expire", || node.client().call("MGET {a}gone {a}kept") == "[(nil), 1]");
}

#[test]
fn the_log_is_turned_on_and_off_and_rewritten_as_it_grows() {
    let mut node = node("--appendonly yes --auto-aof-rewrite-min-size 50kb");
    let mut client = node.client();
    client.ok("CONFIG SET appendonly no");
    wait_until("the log to close", || client.field("INFO", "aof_synced_offset") == "-1");
    write_samples(&mut client);
    assert_eq!(client.pipeline("CONFIG SET appendonly yes\nSET after 1\nWAITAOF 1 0 0"), "[OK, OK, [1, 0]]");
    wait_until("two more rewrites", || {
        fill(&mut client, "", 100, &"x".repeat(200));
        client.field("INFO", "aof_rewrites").parse::<u32>().unwrap() >= 3
    });
    node.wait_for_info("aof_rewrite_in_progress", "0");
    let before = Contents::of(&node);
    node.recover();
    Contents::of(&node).assert_equal(&before);
    assert!(std::fs::read_dir(node.path("appendonlydir")).unwrap().count() <= 4);
}

#[test]
fn a_migrated_key_is_on_the_targets_disk_before_the_source_forgets_it() {
    let mut cluster = Cluster::start(&[Kind::Slotwise; 2], "--appendonly yes --appendfsync no");
    let slot = slotwise_common::slot::Slot::of_key(b"b");
    cluster.nodes[0].client().ok("MSET {b}1 1 {b}2 2");
    cluster.open_migration(slot, 0, 1);
    cluster.migrate_keys(0, 1, "{b}1");
    for node in &cluster.nodes {
        assert_eq!(node.info("aof_synced_offset"), node.info("master_repl_offset"));
    }

    cluster.nodes[1].process.limit_files(Some(0));
    let order = format!("MIGRATE 127.0.0.1 {} {{b}}2 0 60000", cluster.nodes[1].port);
    assert!(cluster.nodes[0].client().call(&order).is_error());
    cluster.nodes.iter_mut().for_each(Server::restart);
    cluster.wait_until_agreed();
    let keys = |node: &Server| node.client().call(&format!("CLUSTER GETKEYSINSLOT {slot} 9"));
    assert_eq!(cluster.nodes.iter().map(keys).collect::<Vec<_>>(), ["[{b}2]", "[{b}1]"]);
}

#[test]
fn keys_of_a_slot_that_has_left_since_the_snapshot_do_not_come_back() {
    let mut cluster = Cluster::start(&[Kind::Slotwise; 2], "");
    assert_eq!(cluster.nodes[0].client().pipeline("SET b 1\nSET c 2\nSAVE"), "[OK, OK, OK]");
    cluster.move_slot(slotwise_common::slot::Slot::of_key(b"b"), 0, 1);
    cluster.nodes[0].recover();
    assert_eq!(cluster.nodes[0].client().call("KEYS *"), "[c]");
}
