//! `maxmemory`, eviction and MEMORY.

use std::net::TcpListener;

use slotwise_tests::{Client, Kind, Server, on_both_kinds, wait_until};

use super::{number, wait_for_field};

const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";
const ROOM: i64 = 2_000_000;

/// Sets the limit somewhat above what is in use, and returns it.
fn limit_memory(client: &mut Client, policy: &str) -> i64 {
    let limit = number(client, "used_memory") + ROOM;
    client.ok(&format!("CONFIG SET maxmemory {limit} maxmemory-policy {policy}"));
    limit
}

/// Writes 10 KB under each of `count` keys, and returns how many writes were accepted.
fn fill(client: &mut Client, prefix: &str, count: usize, options: &[&str]) -> usize {
    let value = "x".repeat(10_000);
    let write = |number: &usize| {
        client.call_args(&[&["SET", &format!("{prefix}{number}"), &value], options].concat()) == "OK"
    };
    (0..count).filter(write).count()
}

fn count_keys(client: &mut Client, pattern: &str) -> usize {
    client.call(&format!("KEYS {pattern}")).items().len()
}

on_both_kinds! {
    fn a_full_node_refuses_only_what_needs_memory(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut client, mut early] = [(); 2].map(|()| server.client());
        client.ok("SET a 1");
        early.pipeline("MULTI\nSET a 2");
        client.ok("CONFIG SET maxmemory 1");
        assert_eq!(early.call("EXEC"), format!("-EXECABORT Transaction discarded because of: {OOM}"));
        assert_eq!(early.pipeline("SET a 3\nGET a"), format!("[-{OOM}, 1]"));
        assert_eq!(
            client.pipeline("MULTI\nINCR a\nEXEC"),
            format!("[OK, -{OOM}, -EXECABORT Transaction discarded because of previous errors.]")
        );
        assert_eq!(client.pipeline("MULTI\nDEL a\nEXEC"), "[OK, QUEUED, [1]]");
        client.ok("CONFIG SET maxmemory 0");
        client.ok("SET a 4");
    }

    fn every_policy_keeps_the_limit_and_its_own_scope(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        let policies = ["allkeys-lru", "allkeys-lfu", "allkeys-random", "volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"];
        for policy in policies {
            client.pipeline("CONFIG SET maxmemory 0\nFLUSHALL SYNC\nCONFIG RESETSTAT");
            let limit = limit_memory(&mut client, policy);
            assert_eq!(fill(&mut client, "lasting", 50, &[]), 50);
            assert_eq!(fill(&mut client, "volatile", 500, &["EX", "100000"]), 500, "{policy}");
            assert!(number(&mut client, "used_memory") < limit + ROOM / 10, "{policy}");
            assert!(client.call("DBSIZE").integer() > 100, "{policy}");
            assert_eq!(count_keys(&mut client, "lasting*") == 50, policy.starts_with("volatile"), "{policy}");
            assert_eq!(fill(&mut client, "more", 250, &[]) < 250, policy.starts_with("volatile"), "{policy}");
            assert!(number(&mut client, "evicted_keys") > 300, "{policy}");
        }
    }

    fn a_lowered_limit_evicts_unasked_and_says_so(kind) {
        let server = Server::owning_all_slots(kind, "--notify-keyspace-events Ee");
        let [mut client, mut listener, mut watcher] = [(); 3].map(|()| server.client());
        listener.call("SUBSCRIBE __keyevent@5__:evicted");
        watcher.pipeline("SELECT 5\nSET a 1\nWATCH a");
        client.ok("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1");
        assert_eq!(listener.receive(), "[message, __keyevent@5__:evicted, a]");
        wait_for_field(&mut client, "evicted_keys", 1);
        client.ok("CONFIG SET maxmemory 0");
        assert_eq!(watcher.pipeline("MULTI\nGET a\nEXEC"), "[OK, QUEUED, (nil)]");
    }

    fn frequency_is_tracked_under_lfu_alone(kind) {
        let server = Server::owning_all_slots(kind, "--lfu-log-factor 0 --lfu-decay-time 0");
        let mut client = server.client();
        let replies = client.pipeline("CONFIG SET maxmemory-policy allkeys-lfu\nSET a 1\nGET a\nGET a\nOBJECT FREQ a");
        assert_eq!(replies, "[OK, OK, 1, 1, 7]");
        let dump = client.call("DUMP a");
        client.call_args(&[b"RESTORE", &b"b"[..], b"0", dump.bytes(), b"FREQ", b"100"]);
        assert_eq!(client.call("OBJECT FREQ b"), 100);
        assert!(client.call("OBJECT IDLETIME a").to_string().starts_with("-ERR An LFU maxmemory policy is selected"));
        client.ok("CONFIG SET maxmemory-policy allkeys-lru");
        assert!(client.call("OBJECT FREQ a").to_string().starts_with("-ERR An LFU maxmemory policy is not selected"));
    }

    fn memory_usage_follows_the_value(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        fill(&mut client, "key", 3, &[]);
        assert!((10_000..13_000).contains(&client.call("MEMORY USAGE key0 SAMPLES 0").integer()));
        assert_eq!(client.call("MEMORY USAGE missing"), "(nil)");
        assert!(client.call("MEMORY STATS").to_string().contains("keys.count, 3,"));
    }
}

#[test]
fn a_key_in_flight_is_not_evicted() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let [mut client, mut mover] = [(); 2].map(|()| server.client());
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    client.ok("MSET {a}flying 1 {a}resting 1");
    mover.send(&format!("MIGRATE 127.0.0.1 {} {{a}}flying 0 90000", target.local_addr().unwrap().port()));
    let mut target = Client::over(target.accept().unwrap().0);
    target.receive();
    client.ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    assert_eq!(client.call("SET b 1"), format!("-{OOM}"));
    assert_eq!(client.pipeline("KEYS *\nCONFIG SET maxmemory 0"), "[[{a}flying], OK]");
    target.send_raw(b"-ERR no\r\n");
    assert!(mover.receive().is_error());
    assert_eq!(client.call("GET {a}flying"), "1");
}

#[test]
fn a_value_that_is_still_being_freed_costs_no_further_keys() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    limit_memory(&mut client, "volatile-ttl");
    assert_eq!(fill(&mut client, "{a}small", 20, &["EX", "200000"]), 20);
    client.pipeline("MULTI\nSETRANGE {a}big 50000000 x\nEXPIRE {a}big 100000\nEXEC\nSET next 1");
    wait_until("the large key to go", || client.call("EXISTS {a}big") == 0);
    assert_eq!(count_keys(&mut client, "{a}small*"), 20);
    assert_eq!(client.call("GET next"), "1");
}
