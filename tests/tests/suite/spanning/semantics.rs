//! What a client sees. `a`, `b` and `c` are on three nodes.

use slotwise_tests::{Client, Kind, Server, wait_until};

use crate::proxy::rig::{Rig, slot};

#[track_caller]
fn exec(client: &mut Client, commands: &str) -> String {
    client.pipeline(&format!("MULTI\n{commands}\nEXEC")).items().last().unwrap().to_string()
}

#[test]
fn watches_hold_over_all_nodes() {
    let rig = Rig::start(Kind::Slotwise);
    let (mut client, mut other) = (rig.client(), rig.client());
    for key in ["a", "b", "c"] {
        client.ok("WATCH a b c");
        other.call(&format!("INCR {key}"));
        assert_eq!(exec(&mut client, "INCR a\nINCR b"), "(nil)");
    }
    client.ok("WATCH a b c");
    assert_eq!(exec(&mut client, "INCR a\nINCR b"), "[2, 2]");
    client.ok("WATCH c");
    assert_eq!(exec(&mut other, "INCR a\nRENAME c d"), "[3, OK]");
    assert_eq!(exec(&mut client, "INCR b"), "(nil)");
    assert_eq!(client.pipeline("WATCH a b\nUNWATCH\nINCR a\nWATCH c b"), "[OK, OK, 4, OK]");
    assert_eq!(exec(&mut client, "MGET a b c d"), "[[4, 2, (nil), 1]]");
}

#[test]
fn commands_without_keys_take_their_place_in_a_transaction() {
    let rig = Rig::start(Kind::Slotwise);
    let (mut client, mut listener) = (rig.client(), rig.client());
    listener.call("SUBSCRIBE news");
    assert_eq!(
        exec(
            &mut client,
            "MSET a 1 b 2 c 3\nDBSIZE\nPUBLISH news done\nCLIENT SETNAME me\nSELECT 1\nSET b 4\nKEYS *\nECHO x\nCLIENT GETNAME\nWAIT 1 0"
        ),
        "[OK, 3, 1, OK, OK, OK, [b], x, me, 0]"
    );
    assert_eq!(listener.receive(), "[message, news, done]");
    assert_eq!(
        exec(&mut client, "FLUSHALL\nSET a 5\nDBSIZE\nRENAME a c\nRANDOMKEY\nSELECT 0\nDBSIZE"),
        "[OK, OK, 1, OK, c, OK, 0]"
    );
    let digest = "59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9";
    assert_eq!(
        exec(&mut client, &format!("SCRIPT LOAD \"return 7\"\nEVALSHA {digest} 2 a b")),
        format!("[{digest}, 7]")
    );
}

#[test]
fn a_script_keeps_to_its_slots_and_its_time() {
    let rig = Rig::with_flags(Kind::Slotwise, "--cross-slot-timeout 3000", "");
    let mut client = rig.client();
    assert_eq!(
        client.call("EVAL \"redis.call('set', '{a}x', 1) return redis.call('copy', '{a}x', KEYS[2])\" 2 a b"),
        1
    );
    for keys in ["2 a b", "1 a"] {
        let error = client.call(&format!("EVAL \"return redis.call('get', 'foo')\" {keys}")).to_string();
        assert!(error.contains("undeclared key \"foo\"") && error.contains("{hash tag}"), "{error}");
    }
    // As on a single server, an error does not undo what came before it.
    assert!(
        client
            .call("EVAL \"redis.call('incr', KEYS[2]) return redis.call('lpop', KEYS[2])\" 2 a b")
            .to_string()
            .starts_with("-WRONGTYPE")
    );
    let error = client
        .call("EVAL \"redis.call('incr', KEYS[2]) while true do pcall(function() end) end\" 2 a b")
        .to_string();
    assert!(error.starts_with("-ERR the script has run for longer than 'cross-slot-timeout'"), "{error}");
    assert_eq!(client.call("GET b"), "2");

    client.ok("ACL SETUSER narrow on nopass +@all ~a ~b");
    client.ok("AUTH narrow any");
    assert_eq!(client.call("EVAL \"return redis.call('mget', KEYS[1], KEYS[2])\" 2 a b"), "[(nil), 2]");
    assert!(client.call("EVAL \"return redis.call('get', '{a}x')\" 2 a b").to_string().contains("ermission"));
}

#[test]
fn blocked_clients_move_and_pop_across_nodes() {
    let rig = Rig::start(Kind::Slotwise);
    let (mut mover, mut popper, mut client) = (rig.client(), rig.client(), rig.client());
    mover.send("BLMOVE a b LEFT RIGHT 0");
    popper.send("BLPOP b 0");
    rig.wait_for_blocked(0, 1);
    assert_eq!(exec(&mut client, "RPUSH c job\nRPOPLPUSH c a"), "[1, job]");
    assert_eq!(
        (mover.receive().to_string(), popper.receive().to_string()),
        ("job".into(), "[b, job]".into())
    );
    assert_eq!(
        client.pipeline("BRPOPLPUSH a b 0.01\nRPUSH c 1 2\nBLMPOP 0 3 a b c LEFT COUNT 5\nEXISTS a b c"),
        "[(nil), 2, [c, [1, 2]], 0]"
    );
}

#[test]
fn a_stalled_migration_blocks_nobody() {
    let rig = Rig::start(Kind::Slotwise);
    let mut client = rig.client();
    assert_eq!(client.pipeline("MSET {b}stays 1 {b}moved 2\nRPUSH {b}list x"), "[OK, 1]");
    rig.cluster.open_migration(slot("b"), 0, 1);
    rig.cluster.migrate_keys(0, 1, "{b}moved");
    client.ok("WATCH {b}stays {b}moved {b}new");
    assert_eq!(exec(&mut client, "INCR {b}stays\nINCR {b}moved"), "[2, 3]");
    assert_eq!(
        client.pipeline("RENAME {b}stays {b}new\nBLMOVE {b}list {b}other LEFT LEFT 0\nMOVE {b}moved 1\nEVAL \"return redis.call('incr', '{b}new')\" 1 {b}list"),
        "[OK, x, 1, 3]"
    );
    rig.cluster.finish_migration(slot("b"), 0, 1);
    assert_eq!(
        client.pipeline("MGET {b}stays {b}new {b}moved\nLRANGE {b}other 0 -1\nSELECT 1\nGET {b}moved"),
        "[[(nil), 3, (nil)], [x], OK, 3]"
    );
}

#[test]
fn only_the_elements_concerned_travel_and_events_keep_their_names() {
    let rig = Rig::with_flags(Kind::Slotwise, "--notify-keyspace-events KA --appendonly yes", "");
    let (mut client, mut listener) = (rig.client(), rig.client());
    for (key, fill) in
        [("a", "'rpush', KEYS[1], n"), ("{a}set", "'sadd', KEYS[1], n"), ("{a}zset", "'zadd', KEYS[1], n, n")]
    {
        client.call(&format!("EVAL \"for n = 1, 30000 do redis.call({fill}) end\" 1 {key}"));
    }
    client.call("SADD {b}few 7 8 none");
    listener.call("PSUBSCRIBE __keyspace@0__:b");
    let journal = || {
        rig.cluster
            .nodes
            .iter()
            .map(|node| node.info("master_repl_offset").parse::<u64>().unwrap())
            .sum::<u64>()
    };
    let before = journal();
    assert_eq!(
        client.pipeline("LMOVE a b RIGHT LEFT\nEVAL \"return redis.call('rpush', KEYS[2], redis.call('lpop', KEYS[1]))\" 2 a b\nSMOVE {a}set {b}few 9"),
        "[30000, 2, 1]"
    );
    assert_eq!(client.pipeline("SINTERSTORE b {a}set {b}few\nZDIFFSTORE b 2 {b}few {a}zset\nZRANGESTORE b {a}zset 5 6\nRENAME b c"), "[2, 1, 2, OK]");
    assert!(journal() - before < 10_000);
    let events = [(); 6].map(|()| listener.receive().items()[3].to_string());
    assert_eq!(events, ["lpush", "rpush", "sinterstore", "zdiffstore", "zrangestore", "rename_from"]);
    let transactions =
        |node: &Server| node.metric("slotwise_node_cross_slot_transactions_total{outcome=\"committed\"}");
    assert_eq!(rig.cluster.nodes.iter().map(transactions).sum::<f64>(), 7.0);
}

#[test]
fn a_full_node_refuses_the_whole_transaction_and_direct_clients_get_crossslot() {
    let rig = Rig::with_flags(Kind::Slotwise, "", "--atomic-multi-key yes");
    let (mut client, mut direct) = (rig.client(), rig.cluster.nodes[1].client());
    assert!(direct.call("RENAME c b").to_string().starts_with("-CROSSSLOT"));
    direct.ok("CONFIG SET maxmemory 1");
    assert!(client.call("MSET a 1 b 1 c 1").to_string().starts_with("-OOM"));
    assert!(
        exec(&mut client, "SET a 1\nSET b 1\nSET c 1")
            .starts_with("-EXECABORT Transaction discarded because of: OOM")
    );
    assert_eq!(client.pipeline("EXISTS a b c\nDEL a b c"), "[0, 0]");
}

#[test]
#[ignore = "needs valkey-server"]
fn a_valkey_shard_means_a_refusal_or_a_split() {
    let cluster = slotwise_tests::Cluster::start(&[Kind::Slotwise, Kind::Slotwise, Kind::Valkey], "");
    let [refusing, splitting] = ["", "--cross-slot-multi split"].map(|flags| cluster.proxy(flags));
    for proxy in [&refusing, &splitting] {
        wait_until("the proxy to be ready", || slotwise_tests::http_get(proxy.port + 1, "/readyz").is_ok());
        assert!(proxy.client().call("RENAME b c").to_string().starts_with("-CROSSSLOT"));
    }
    assert!(
        refusing.client().pipeline("MULTI\nINCR a\nINCR b\nEXEC").items()[2]
            .to_string()
            .starts_with("-CROSSSLOT")
    );
    assert_eq!(
        exec(&mut splitting.client(), "INCR a\nINCRBY b 5\nPUBLISH news x\nINCR a\nGET c"),
        "[1, 5, 0, 2, (nil)]"
    );
    assert!(
        splitting.client().pipeline("WATCH a\nMULTI\nINCR b").items()[2]
            .to_string()
            .starts_with("-CROSSSLOT")
    );
}
