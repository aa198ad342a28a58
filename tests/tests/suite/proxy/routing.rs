//! Discovery, redirects, splitting, and commands that the table does not know.

use slotwise_tests::{Kind, Ports, Server, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

on_all_kinds! {
    fn requests_over_several_slots_are_split_or_refused(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        client.ok("MSET a 1 b 2 c 3 {a}2 4 a 5");
        assert_eq!(client.call("MGET c missing a {a}2 b a"), "[3, (nil), 5, 4, 2, 5]");
        assert_eq!(client.pipeline("EXISTS a b a none\nTOUCH a c none\nDEL a b a\nUNLINK c {a}2 a"), "[3, 2, 2, 2]");
        assert_eq!(client.call("MSET a 1 b"), "-ERR wrong number of arguments for 'mset' command");
        let (reply, values) = if kind == Kind::Slotwise { ("1", "[1, 2]") } else { ("-CROSSSLOT", "[(nil), (nil)]") };
        assert!(client.call("MSETNX a 1 b 2").to_string().starts_with(reply));
        assert_eq!(client.call("MGET a b"), values);
    }

    fn a_half_moved_slot_is_served_key_by_key(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        client.ok("MSET {b}moved 1 {b}stays 2");
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "{b}moved");

        let replies = client.pipeline("MGET {b}stays {b}moved {b}none c\nMSET {b}moved 10 {b}stays 20 {b}new 30\nINCR {b}stays\nINCR {b}moved");
        assert_eq!(replies, "[[2, 1, (nil), (nil)], OK, 21, 11]");
        assert_eq!(client.pipeline("EXISTS {b}new {b}stays\nDEL {b}new {b}none"), "[2, 1]");
        let tryagains = rig.redirects("tryagain");
        assert!(tryagains > 0.0 && rig.redirects("ask") > 0.0 && rig.redirects("moved") == 0.0);

        // Unless the nodes are Slotwise's, what cannot be split waits for the migration, and so does the write behind it.
        client.send("RENAME {b}moved {b}stays\nINCR {b}stays");
        if kind != Kind::Slotwise {
            wait_until("the rename to be retried", || rig.redirects("tryagain") > tryagains + 2.0);
            assert_eq!(rig.client().call("GET {b}stays"), "21");
        }
        rig.cluster.finish_migration(slot("b"), 0, 1);
        assert_eq!(client.receive_many(2), "[OK, 12]");
    }

    fn a_handover_that_the_source_hears_first_is_waited_out(kind) {
        let rig = Rig::start(kind);
        let (mut client, nodes) = (rig.client(), &rig.cluster.nodes);
        client.ok("SET b 0");
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "b");
        let handover = format!("CLUSTER SETSLOT {} NODE {}", slot("b"), nodes[1].id());
        nodes[0].client().ok(&handover);
        client.send(&"INCR b\n".repeat(5));
        wait_until("a redirect", || rig.redirects("moved") + rig.redirects("clusterdown") > 0.0);
        nodes[1].client().ok(&handover);
        assert_eq!(client.receive_many(5), "[1, 2, 3, 4, 5]");
    }
}

#[test]
fn requests_wait_for_a_seed_that_is_not_up_yet() {
    let mut node = Server::node(Kind::Slotwise, "");
    node.process.kill();
    // One seed never comes up, and the other is given by name.
    let nobody = Ports::reserve();
    let proxy = Server::proxy(nobody.first, &format!("--seed localhost:{} --retry-timeout 90000", node.port));
    let mut client = proxy.client();
    assert_eq!(client.call("PING"), "PONG");
    client.send("SET a 1\nINCR a\nDBSIZE");
    node.restart();
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    assert_eq!(client.receive_many(3), "[OK, 2, 1]");
}

#[test]
#[ignore = "needs valkey-server"]
fn newer_commands_are_routed_by_what_the_node_says_of_them() {
    let rig = Rig::start(Kind::Valkey);
    let mut client = rig.client();
    assert_eq!(client.pipeline("HSET b f 1\nSET c x"), "[1, OK]");
    rig.cluster.open_migration(slot("b"), 0, 1);
    rig.cluster.migrate_keys(0, 1, "b");
    assert_eq!(
        client.pipeline("HEXPIRE b 1000 FIELDS 1 f\nHPERSIST b FIELDS 1 f\nDELIFEQ c x"),
        "[[1], [1], 1]"
    );
    assert_eq!(client.pipeline("MULTI\nHTTL b FIELDS 1 f\nEXEC"), "[OK, QUEUED, [[-1]]]");
    assert_eq!(client.call("HTTL b"), "-ERR wrong number of arguments for 'httl' command");
    assert_eq!(client.call("MSETEX 2 {a}1 x {a}2 y EX 1000"), 1);
    assert!(client.call("MSETEX 2 a x c y").to_string().starts_with("-CROSSSLOT"));
    for harmful in ["REPLICAOF NO ONE", "SYNC", "DEBUG SLEEP 0", "CLIENT TRACKING ON", "FAILOVER"] {
        assert!(
            client.call(harmful).to_string().contains("is not available through the proxy: "),
            "{harmful}"
        );
    }
    assert!(client.call("LOLWUT").to_string().contains("ver."));
}
