//! Scripts that do not end.

use rustix::process::Signal;
use slotwise_tests::{Client, Cluster, Kind, Server, wait_until};

use super::{assert_error, eval};

const ENDLESS: &str = "while true do end";

fn start(threads: usize) -> Server {
    Server::owning_all_slots(Kind::Slotwise, &format!("--threads {threads} --busy-reply-threshold 30"))
}

fn wait_until_busy(client: &mut Client) {
    wait_until("a script to be busy", || client.call("PING").to_string().starts_with("-BUSY"));
}

#[test]
fn a_runaway_script_is_killed_whatever_it_catches() {
    let server = start(1);
    let (mut runner, mut other) = (server.client(), server.client());
    let spin = format!("local function spin() {ENDLESS} end");
    for body in [
        "spin()",
        "while true do pcall(spin) end",
        "while true do redis.pcall('PING') end",
        "while true do xpcall(spin, spin) end",
        "while true do xpcall(error, spin) end",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "while true do pcall(coroutine.wrap(spin)) end",
        "local function tree(n) for _ = 1, n do coroutine.wrap(tree)(n - 1) end end tree(20)",
        "table.sort({1, 2}, spin)",
        "load(spin)",
        "local t = {} for _ = 1, 60 do t = {t, t} end cjson.encode(t)",
    ] {
        runner.send_args(&["EVAL", &format!("{spin} {body}"), "0"]);
        wait_until_busy(&mut other);
        other.ok("SCRIPT KILL");
        assert_error(runner.receive(), "Script killed by user with SCRIPT KILL");
        assert_eq!(
            other.pipeline("PING\nSCRIPT KILL"),
            "[PONG, -NOTBUSY No scripts in execution right now.]"
        );
    }
}

#[test]
fn clients_that_wait_for_the_scripts_locks_are_answered() {
    // Workers get connections in turn, so each of these has one of its own, and not the runner's.
    let server = Server::owning_all_slots(Kind::Slotwise, "--threads 5 --busy-reply-threshold 500");
    let [mut runner, mut reader, mut scripter, mut walker, mut probe] = [(); 5].map(|()| server.client());
    runner.ok("SET a 1");
    runner.send(&format!("EVAL '{ENDLESS}' 1 a"));
    wait_until("the script to run", || probe.call("FUNCTION STATS").is_error());
    reader.send("GET a");
    scripter.send("EVAL 'return 1' 0");
    walker.send("KEYS *");
    assert_error(reader.receive(), "-BUSY");
    assert_error(scripter.receive(), "-BUSY");
    // KEYS has begun and so has to wait, but its worker goes on.
    for mut client in [(); 5].map(|()| server.client()) {
        assert_error(client.call("PING"), "-BUSY");
        client.ok("SELECT 1");
    }
    reader.ok("SCRIPT KILL");
    assert_error(runner.receive(), "killed");
    let walked = walker.receive();
    assert!(walked == "[a]" || walked.to_string().starts_with("-BUSY"), "{walked}");
    assert_eq!(reader.call("GET a"), "1");
}

#[test]
fn clients_that_leave_do_not_stop_the_scripts_own_worker() {
    let server = start(1);
    let [mut runner, mut watcher, mut other] = [(); 3].map(|()| server.client());
    let waiter = super::blocked(&server, "BLPOP {a}list 0");
    watcher.ok("WATCH a");
    runner.send(&format!("SET {{a}}brief 1 PX 50\nMULTI\nEVAL '{ENDLESS}' 1 a\nINCR a\nEXEC"));
    wait_until_busy(&mut other);
    drop((watcher, waiter));
    wait_until("the node to notice", || server.metric("slotwise_node_blocked_clients") == 0.0);
    other.ok("SCRIPT KILL");
    let replies = runner.receive_many(5);
    assert_error(replies.items()[4].items()[0].clone(), "killed");
    assert_eq!(replies.items()[4].items()[1], 1, "the transaction goes on");
    wait_until("both to be closed", || other.field("INFO clients", "connected_clients") == "2");
}

#[test]
fn a_function_is_shown_and_killed_by_its_own_commands() {
    let server = start(2);
    let (mut runner, mut other) = (server.client(), server.client());
    let library = format!("#!lua name=l\nredis.register_function('spin', function() {ENDLESS} end)");
    other.call_args(&["FUNCTION", "LOAD", &library]);
    assert_error(other.call_args(&["FUNCTION", "LOAD", &format!("#!lua name=m\n{ENDLESS}")]), "LOAD timeout");
    runner.send("FCALL spin 0 x");
    wait_until_busy(&mut other);
    let stats = other.call("FUNCTION STATS").to_string();
    assert!(stats.starts_with("[running_script, [name, spin, command, [FCALL, spin, 0, x], "), "{stats}");
    assert_error(other.call("SCRIPT KILL"), "You can only call FUNCTION KILL");
    other.ok("FUNCTION KILL");
    assert_error(runner.receive(), "killed by user with FUNCTION KILL");
}

#[test]
fn a_script_that_has_written_ends_only_with_the_node() {
    for is_signalled in [false, true] {
        let mut server = start(1);
        let (mut runner, mut other) = (server.client(), server.client());
        runner.send(&format!("EVAL \"redis.call('SET', 'a', 1) {ENDLESS}\" 0"));
        wait_until_busy(&mut other);
        assert_error(other.call("SCRIPT KILL"), "-UNKILLABLE");
        if is_signalled {
            server.process.signal(Signal::TERM);
        } else {
            other.send("SHUTDOWN NOSAVE");
        }
        assert!(server.process.wait().success());
    }
}

#[test]
fn the_bus_goes_on_and_slot_news_waits_for_the_script() {
    let cluster =
        Cluster::start(&[Kind::Slotwise; 3], "--busy-reply-threshold 30 --cluster-node-timeout 2000");
    let [busy, source, target] = &cluster.nodes[..] else { unreachable!() };
    let (mut runner, mut other, mut peer) = (busy.client(), busy.client(), source.client());
    runner.send(&format!("EVAL '{ENDLESS}' 1 b"));
    wait_until_busy(&mut other);
    let slot = slotwise_common::slot::Slot::of_key(b"c");
    cluster.move_slot(slot, 1, 2);
    // So many take the other peer alone longer than the node timeout.
    let mut pongs =
        || peer.field("CLUSTER INFO", "cluster_stats_messages_pong_received").parse::<u64>().unwrap();
    let before = pongs();
    wait_until("several rounds of pings", || pongs() > before + 6);
    assert!(!source.client().call("CLUSTER NODES").to_string().contains("fail"));
    other.ok("SCRIPT KILL");
    assert_error(runner.receive(), "killed");
    wait_until("the news to take effect", || {
        other.call("GET c") == format!("-MOVED {slot} {}", target.address())
    });
    assert_eq!(eval(&mut other, "return 1"), 1);
}
