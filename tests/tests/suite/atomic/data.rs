//! What arrives, what is seen meanwhile, and what is left after a job that does not succeed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotwise_tests::{Cluster, Contents, Kind, Server, on_both_kinds, wait_until};

use super::{RANGE, figure, fill, limit_rate, stall_export, two_nodes};
use crate::differential::{PACKING_LIMITS, Pair, Run};
use crate::proxy::rig::RaiseOnDrop;

/// One of each type, each several pieces long. The stream has pending entries that are gone.
const LARGE_KEYS: &str = "\
    local pad = string.rep('x', 100) \
    for n = 1, 5000 do \
        redis.call('RPUSH', '{b}list', pad .. n) redis.call('SADD', '{b}set', pad .. n) redis.call('HSET', '{b}hash', n, pad) \
        redis.call('ZADD', '{b}sorted', n / 7, pad .. n) redis.call('XADD', '{b}stream', n .. '-1', 'f', pad) \
        redis.call('APPEND', '{b}text', pad .. n) \
    end \
    redis.call('ZADD', '{b}sorted', '-inf', 'least') redis.call('PEXPIREAT', '{b}hash', '99999999999999') \
    redis.call('XGROUP', 'CREATE', '{b}stream', 'group', 0) \
    redis.call('XREADGROUP', 'GROUP', 'group', 'ann', 'COUNT', 9, 'STREAMS', '{b}stream', '>') \
    redis.call('XTRIM', '{b}stream', 'MINID', 3) redis.call('XDEL', '{b}stream', '5-1', '5000-1')";

on_both_kinds! {
    fn large_and_small_keys_of_all_databases_reach_the_target_its_log_and_its_replica(replica_kind) {
        let mut cluster = two_nodes("--appendonly yes");
        let replica = cluster.add_replica(1, replica_kind, "");
        let mut source = cluster.nodes[0].client();
        assert!(source.call_args(&["EVAL", LARGE_KEYS, "1", "b"]).is_null());
        source.pipeline("SET b 1 EXAT 99999999999\nSELECT 9\nHSET b f v\nSET {b}empty \"\"\nXADD {b}s 1-1 f v\nSADD {b}set 1");
        let expected = Contents::of(&cluster.nodes[0]);
        cluster.begin_export(RANGE, 0, 1);
        assert_eq!(cluster.nodes[0].job_outcome(), "success");
        assert_eq!(figure(&cluster.nodes[0], &cluster.nodes[0].job().unwrap(), "keys"), expected.keys.len() as u64);
        assert_eq!(source.pipeline("DBSIZE\nGET b"), format!("[0, -MOVED 3300 {}]", cluster.nodes[1].address()));
        cluster.wait_until_agreed();
        Contents::of(&cluster.nodes[replica]).assert_equal(&expected);
        assert!(!cluster.nodes[replica].process.output().contains("CRITICAL"));
        drop(cluster.nodes.pop());
        cluster.nodes[1].recover();
        Contents::of(&cluster.nodes[1]).assert_equal(&expected);
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn random_commands_during_an_export_reach_the_target() {
    let (source, target) = (
        Server::owning_all_slots(Kind::Slotwise, PACKING_LIMITS),
        Server::node(Kind::Slotwise, PACKING_LIMITS),
    );
    let oracle = Server::owning_all_slots(Kind::Valkey, PACKING_LIMITS);
    target.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", source.port));
    let mut cluster = Cluster { nodes: vec![source, target] };
    let replica = cluster.add_replica(1, Kind::Slotwise, "");
    let sift = |requests: &mut Vec<Vec<Vec<u8>>>| {
        requests.retain(|request| !request[0].to_ascii_uppercase().starts_with(b"FLUSH"))
    };
    // A replica that is silent, and not yet suspected, keeps the job catching up.
    cluster
        .nodes
        .iter()
        .for_each(|node| node.client().ok("CONFIG SET cluster-node-timeout 600000 repl-timeout 600"));
    cluster.nodes[replica].process.freeze();
    let run = Run { sift, commands: 1, ..Run::from_environment(0) };
    let pair = || Pair { ours: cluster.nodes[0].client(), theirs: oracle.client() };
    cluster.begin_export("0 16383", 0, 1);
    wait_until("the snapshot to end", || *cluster.nodes[0].job().unwrap().field("state") == "catching-up");
    run.against(pair());
    let mut expected = Contents::of(&cluster.nodes[0]);
    expected.libraries.clear();
    cluster.nodes[replica].process.thaw();
    assert_eq!(cluster.nodes[0].job_outcome(), "success");
    cluster.wait_until_agreed();
    assert!(!expected.keys.is_empty());
    cluster.nodes[1..].iter().for_each(|node| Contents::of(node).assert_equal(&expected));
}

#[test]
fn the_target_and_its_replica_hide_the_keys_until_the_handover() {
    let mut cluster = two_nodes("--maxmemory-policy allkeys-random");
    let replica = cluster.add_replica(1, Kind::Slotwise, "");
    fill(&cluster.nodes[0], 1000);
    let (mut source, mut waiter) = (cluster.nodes[0].client(), cluster.nodes[0].client());
    waiter.send("BLPOP {b}list 0");
    stall_export(&cluster);
    let latecomer = cluster.add_replica(1, Kind::Slotwise, "");
    for node in [1, replica, latecomer].map(|node| &cluster.nodes[node]) {
        wait_until("the job to be known", || node.job().is_some());
        assert_eq!(
            node.client().pipeline("DBSIZE\nKEYS *\nSCAN 0\nRANDOMKEY\nCLUSTER COUNTKEYSINSLOT 3300"),
            "[0, [], [0, []], (nil), 0]"
        );
    }
    assert!(cluster.nodes[1].client().pipeline("ASKING\nGET {b}1").to_string().contains("MOVED"));
    assert_eq!(source.pipeline("INCR {b}1\nDEL {b}2\nMGET {b}1 {b}2"), "[2, 1, [2, (nil)]]");
    assert!(cluster.nodes[0].job().unwrap().field("cow_size").integer() >= 50);
    limit_rate(&cluster.nodes[0], "0");
    assert_eq!(waiter.receive(), format!("-MOVED 3300 {}", cluster.nodes[1].address()));
    for node in &cluster.nodes[1..] {
        assert_eq!(node.job_outcome(), "success");
        assert_eq!(node.client().pipeline("READONLY\nDBSIZE\nMGET {b}1 {b}2"), "[OK, 999, [2, (nil)]]");
    }
}

#[test]
fn a_cancel_a_flush_and_a_full_target_leave_nothing_behind() {
    let mut cluster = two_nodes("");
    let replica = cluster.add_replica(1, Kind::Slotwise, "");
    let target_flush = "failed The target has given up: Data was flushed";
    for (node, command, keys, outcomes) in [
        (0, "CLUSTER CANCELSLOTMIGRATIONS", 1000, ["cancelled"; 2]),
        (0, "FLUSHDB", 0, ["failed Data was flushed", "failed The source has given up: Data was flushed"]),
        (
            0,
            "CLUSTER FLUSHSLOT 3300",
            0,
            ["failed Data was flushed", "failed The source has given up: Data was flushed"],
        ),
        (1, "FLUSHALL", 1000, [target_flush, "failed Data was flushed"]),
        (
            1,
            "CONFIG SET maxmemory 1",
            1000,
            [
                "failed The target has given up: Ran out of memory (OOM) during slot import",
                "failed Ran out of memory (OOM) during slot import",
            ],
        ),
    ] {
        fill(&cluster.nodes[0], 1000);
        stall_export(&cluster);
        cluster.nodes[node].client().ok(command);
        limit_rate(&cluster.nodes[0], if command.contains("maxmemory") { "0" } else { "1" });
        assert_eq!([0, 1].map(|node| cluster.nodes[node].job_outcome()), outcomes, "{command}");
        cluster.nodes[replica].catch_up_with(&cluster.nodes[1]);
        assert_eq!(cluster.nodes[replica].job_outcome(), outcomes[1]);
        assert_eq!(
            [0, 1, replica].map(|node| cluster.nodes[node].client().call("DBSIZE").integer()),
            [keys, 0, 0],
            "{command}"
        );
        cluster.nodes[0].client().ok("SET b 1");
        cluster.nodes[0].client().call("DEL b");
    }
}

#[test]
fn writers_who_outrun_the_stream_are_slowed_so_that_it_ends() {
    const BUFFER: i64 = 1 << 20;
    let cluster = two_nodes(&format!(
        "--cluster-slot-migration-buffer {BUFFER} --cluster-slot-migration-rate-limit 2mb"
    ));
    fill(&cluster.nodes[0], 100_000);
    let (mut writer, value, stop) = (cluster.nodes[0].client(), "x".repeat(50_000), AtomicBool::new(false));
    let appended = std::thread::scope(|scope| {
        let writes = scope.spawn(|| {
            let mut write = || writer.pipeline(&format!("SET {{b}}big {value}\nINCR {{b}}count"));
            let replies = std::iter::repeat_with(&mut write).take_while(|_| !stop.load(Relaxed));
            replies.map(|replies| replies.items()[1].clone()).take_while(|count| !count.is_error()).count()
        });
        let _stop = RaiseOnDrop(&stop);
        cluster.begin_export(RANGE, 0, 1);
        assert_eq!(cluster.nodes[0].job_outcome(), "success");
        writes.join().unwrap()
    });
    assert_eq!(cluster.nodes[1].client().call("GET {b}count").integer(), appended as i64);
    let retained = cluster.nodes[0].job().unwrap().field("cow_size").integer();
    assert!((BUFFER..2 * BUFFER).contains(&retained), "{retained}");
}

#[test]
#[ignore = "needs valkey-server"]
fn a_replica_follows_a_valkey_primarys_import() {
    let mut cluster = Cluster::start(&[Kind::Valkey; 2], "");
    let replica = cluster.add_replica(1, Kind::Slotwise, "");
    fill(&cluster.nodes[0], 100);
    cluster.begin_export(RANGE, 0, 1);
    assert_eq!(cluster.nodes[replica].job_outcome(), "success");
    assert_eq!(cluster.nodes[replica].client().call("DBSIZE"), 100);
}
