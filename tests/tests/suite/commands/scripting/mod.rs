//! The scripting commands: what several workers, limits and peers add to them.

mod busy;
mod sandbox;
mod slots;

use slotwise_tests::{Client, Kind, Server, Value, on_both_kinds};

use super::list::blocked;

const COUNTER: &str = "#!lua name=counter\n\
    redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)";

/// Runs a script without declared keys.
fn eval(client: &mut Client, script: &str) -> Value {
    client.call_args(&["EVAL", script, "0"])
}

#[track_caller]
fn assert_error(reply: Value, part: &str) {
    assert!(reply.is_error() && reply.to_string().contains(part), "expected {part:?}, got {reply}");
}

on_both_kinds! {
    fn every_connection_sees_what_one_has_loaded_replaced_or_flushed(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut clients = [server.client(), server.client()];
        let evalsha = format!("EVALSHA {} 0", clients[0].call("SCRIPT LOAD 'return 7'"));
        assert_eq!(clients[0].call_args(&["FUNCTION", "LOAD", COUNTER]), "counter");
        assert_eq!(clients[1].pipeline(&format!("{evalsha}\nFCALL bump 1 n")), "[7, 1]");
        clients[0].call_args(&["FUNCTION", "LOAD", "REPLACE", &COUNTER.replace("INCR", "DECR")]);
        assert_eq!(clients[1].call("FCALL bump 1 n"), 0);
        clients[0].pipeline("SCRIPT FLUSH\nFUNCTION FLUSH");
        let replies = clients[1].pipeline(&format!("{evalsha}\nFCALL bump 1 n"));
        assert_eq!(replies, "[-NOSCRIPT No matching script., -ERR Function not found]");
    }

    fn libraries_travel_by_dump_and_restore(kind) {
        let servers = [Kind::Slotwise, kind].map(|kind| Server::owning_all_slots(kind, ""));
        let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
        // Long and repetitive, so that Valkey compresses it.
        let code = format!("{COUNTER} --{}", "la ".repeat(100));
        ours.call_args(&["FUNCTION", "LOAD", &code]);
        let listing = ours.call("FUNCTION LIST WITHCODE");
        let restore = |from: &mut Client, to: &mut Client, policy: &str| {
            to.call_args(&[b"FUNCTION", &b"RESTORE"[..], from.call("FUNCTION DUMP").bytes(), policy.as_bytes()])
        };
        assert_eq!(restore(&mut ours, &mut theirs, "APPEND"), "OK");
        assert_eq!(theirs.call("FCALL bump 1 n"), 1);
        assert_eq!(restore(&mut theirs, &mut ours, "APPEND"), "-ERR Library counter already exists");
        ours.ok("FUNCTION DELETE counter");
        assert_eq!(restore(&mut theirs, &mut ours, "FLUSH"), "OK");
        assert_eq!(ours.call("FUNCTION LIST WITHCODE"), listing);
        assert_error(ours.call("FUNCTION RESTORE damaged-payload FLUSH"), "checksum");
        assert_eq!(ours.call("FCALL bump 1 n"), 1);
    }

    fn only_the_latest_evaluated_scripts_stay_and_loaded_ones_always(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        let loaded = client.call("SCRIPT LOAD 'return -1'");
        let [first, second] = [0, 1].map(|number| eval(&mut client, &format!("return redis.sha1hex('return {number}')")));
        let evaluate = |numbers: std::ops::Range<u32>| numbers.map(|number| format!("EVAL 'return {number}' 0\n"));
        client.pipeline(&evaluate(0..500).chain(evaluate(0..1)).chain(evaluate(500..501)).collect::<String>());
        assert_eq!(client.call(&format!("SCRIPT EXISTS {loaded} {first} {second}")), "[1, 1, 0]");
        assert_eq!(client.field("INFO memory", "number_of_cached_scripts"), "501");
    }

    fn others_see_a_scripts_changes_only_at_its_end(kind) {
        let server = Server::owning_all_slots(kind, "");
        let (mut client, mut waiter) = (server.client(), blocked(&server, "BLPOP q 0"));
        let script = "redis.call('RPUSH', 'q', 'a', 'b') return redis.call('LPOP', 'q')";
        assert_eq!(eval(&mut client, script), "a");
        assert_eq!(waiter.receive(), "[q, b]");
        assert_eq!(eval(&mut client, "return redis.call('BLPOP', 'q', 0)"), "(nil)");
    }

    fn monitors_and_statistics_show_a_scripts_commands(kind) {
        let server = Server::owning_all_slots(kind, "");
        let (mut client, mut monitor) = (server.client(), server.client());
        monitor.ok("MONITOR");
        assert_error(eval(&mut client, "redis.pcall('MULTI') redis.call('SET', 'a', 'x') redis.call('INCR', 'a')"), "integer");
        assert!(monitor.receive().to_string().contains("] \"EVAL\""));
        assert!(monitor.receive().to_string().ends_with("[0 lua] \"SET\" \"a\" \"x\""));
        for (command, counts) in [("eval", "0,failed_calls=1"), ("incr", "0,failed_calls=1"), ("multi", "1,failed_calls=0")] {
            let stats = client.field("INFO commandstats", &format!("cmdstat_{command}"));
            assert!(stats.ends_with(&format!("rejected_calls={counts}")), "{command}: {stats}");
        }
        assert_eq!(client.field("INFO errorstats", "errorstat_ERR"), "count=2");
    }

    fn full_memory_refuses_what_a_script_has_not_begun_or_allowed(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.pipeline("SET a 1\nCONFIG SET maxmemory 1");
        assert_eq!(eval(&mut client, "return redis.call('GET', 'a')"), "1");
        assert_error(eval(&mut client, "return redis.call('INCR', 'a')"), "-OOM");
        assert_error(eval(&mut client, "#!lua\nreturn 1"), "-OOM");
        assert_eq!(eval(&mut client, "#!lua flags=no-writes\nreturn 1"), 1);
        assert_eq!(eval(&mut client, "#!lua flags=allow-oom\nreturn redis.call('INCR', 'a')"), 2);
        assert_eq!(eval(&mut client, "redis.call('DEL', 'a') return redis.call('INCR', 'a')"), 1);
    }

    fn a_pause_of_writes_lets_read_only_scripts_through(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.ok("CLIENT PAUSE 600000 WRITE");
        let mut held = blocked(&server, "EVAL 'return 3' 0");
        assert_eq!(client.pipeline("EVAL_RO 'return 1' 0\nEVAL \"#!lua flags=no-writes\\nreturn 2\" 0"), "[1, 2]");
        client.ok("CLIENT UNPAUSE");
        assert_eq!(held.receive(), 3);
    }
}

#[test]
fn scripts_that_only_write_make_room_by_eviction() {
    let server = Server::owning_all_slots(Kind::Slotwise, "--maxmemory-policy allkeys-random");
    let mut client = server.client();
    let used: usize = client.field("INFO memory", "used_memory").parse().unwrap();
    client.ok(&format!("CONFIG SET maxmemory {}", used + (4 << 20)));
    for key in 0..200 {
        client.ok(&format!("EVAL \"return redis.call('SET', KEYS[1], ('x'):rep(100000))\" 1 {key}"));
    }
    assert!(client.call("DBSIZE").integer() < 50);
}
