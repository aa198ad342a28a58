//! Commands about all keys or all nodes.

use std::collections::BTreeSet;

use slotwise_tests::{Client, Kind, Server, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

fn fill(client: &mut Client, keys: impl IntoIterator<Item = String>) -> BTreeSet<String> {
    let keys: BTreeSet<_> = keys.into_iter().collect();
    let pairs = keys.iter().flat_map(|key| [key.as_str(), "1"]);
    assert_eq!(client.call_args(&["MSET"].into_iter().chain(pairs).collect::<Vec<_>>()), "OK");
    keys
}

fn texts(reply: &slotwise_tests::Value) -> BTreeSet<String> {
    reply.items().iter().map(ToString::to_string).collect()
}

/// Each page through the next of `clients`, with `between` called after it.
fn scan(clients: &mut [Client], options: &str, mut between: impl FnMut(u64)) -> BTreeSet<String> {
    let (mut cursor, mut keys) = (0, BTreeSet::new());
    for turn in 0.. {
        let page = clients[turn % clients.len()].call(&format!("SCAN {cursor} {options}"));
        keys.extend(texts(&page.items()[1]));
        cursor = u64::try_from(page.items()[0].integer()).unwrap();
        if cursor == 0 {
            break;
        }
        between(cursor);
    }
    keys
}

on_all_kinds! {
    fn scan_keys_and_dbsize_are_exact_while_slots_move(kind) {
        let rig = Rig::start(kind);
        let second_proxy = rig.cluster.proxy("");
        let mut clients = [rig.client(), second_proxy.client()];
        let tagged = (0..450).map(|number| format!("{{{}}}{number}", ["a", "b", "c"][number % 3]));
        let keys = fill(&mut clients[0], tagged.chain((0..200).map(|number| format!("key:{number}"))));
        rig.while_moving(&["a", "b", "c"].map(slot), |moves| {
            while moves() < 30 {
                assert_eq!(scan(&mut clients, "COUNT 100", |_| {}), keys);
                assert_eq!(texts(&clients[0].call("KEYS *")), keys);
                assert_eq!(clients[1].call("DBSIZE"), 650);
                assert!(keys.contains(&clients[0].call("RANDOMKEY").to_string()));
            }
        });
        clients[0].call("RPUSH key:list x");
        assert_eq!(scan(&mut clients, "MATCH key:* TYPE list COUNT 1000", |_| {}), BTreeSet::from(["key:list".to_owned()]));
        assert_eq!(scan(&mut clients, "MATCH {b}1?", |_| {}).len(), 4);
    }

    fn a_large_slot_is_scanned_in_pages_and_may_move_between_them(kind) {
        let rig = Rig::start(kind);
        let mut clients = [rig.client()];
        let keys = fill(&mut clients[0], (0..3000).map(|number| format!("{{b}}{number}")).chain(["a".to_owned(), "key:1".to_owned()]));
        let mut pages_within = 0;
        let found = scan(&mut clients, "COUNT 200", |cursor| {
            pages_within += usize::from(cursor >= 16384);
            if cursor >= 16384 && pages_within == 3 {
                rig.cluster.move_slot(slot("b"), 0, 1);
            }
        });
        assert_eq!(found, keys);
        // Redis 7.0 cannot scan one slot, so there it comes whole.
        assert_eq!(pages_within > 5, kind != Kind::Redis);
    }

    fn a_flush_leaves_nothing_on_either_side_of_a_migration(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        rig.while_moving(&["a", "b"].map(slot), |moves| {
            while moves() < 20 {
                let keys = fill(&mut client, (0..400).map(|number| format!("{{{}}}{number}", ["a", "b"][number % 2])));
                client.ok(if moves() % 2 == 0 { "FLUSHALL" } else { "FLUSHDB ASYNC" });
                assert_eq!(client.call(&keys.iter().fold("EXISTS".to_owned(), |command, key| format!("{command} {key}"))), 0);
            }
        });
        assert_eq!(client.pipeline("RANDOMKEY\nSCAN 0\nKEYS *\nFLUSHDB NOW"), "[(nil), [0, []], [], -ERR syntax error]");
    }

    fn settings_are_read_from_and_written_to_all_nodes(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        rig.cluster.open_migration(slot("b"), 0, 1);
        client.ok("CONFIG SET hash-max-listpack-entries 77");
        for mut client in rig.cluster.nodes.iter().map(Server::client).chain([rig.client()]) {
            assert_eq!(client.call("CONFIG GET hash-max-listpack-entries"), "[hash-max-listpack-entries, 77]");
        }
        assert_eq!(client.call("CONFIG GET cluster-enabled"), "[cluster-enabled, no]");
        assert!(client.call("CONFIG SET cluster-node-timeout 1").to_string().contains("is not available through the proxy"));
        assert_eq!(client.pipeline("SET b 1\nWAIT 0 0\nWAIT 1 20"), "[OK, 0, 0]");
    }
}

slotwise_tests::on_both_kinds! {
    fn wait_covers_every_shard_that_the_client_wrote_to(kind) {
        let rig = Rig::start(kind);
        let replicas = [0, 1].map(|shard| rig.add_replica(shard, kind, ""));
        let mut client = rig.client();
        assert_eq!(client.pipeline("MSET b 1 c 1\nWAIT 1 0"), "[OK, 1]");

        // The write goes to the migration's target, whose replica is frozen.
        rig.cluster.open_migration(slot("b"), 0, 1);
        replicas[1].process.freeze();
        let mut writer = rig.client();
        assert_eq!(writer.pipeline("SET {b}new 1\nWAIT 1 300"), "[OK, 0]");
        writer.send("WAIT 1 0");
        replicas[1].process.signal(rustix::process::Signal::CONT);
        assert_eq!(writer.receive(), 1);
        assert_eq!(writer.pipeline("SET a 1\nWAIT 1 50"), "[OK, 0]");
        assert_eq!(client.pipeline("BLPOP {a}none 0.01\nSET c 2\nWAIT 1 0"), "[(nil), OK, 1]");
    }
}

slotwise_tests::on_both_kinds! {
    fn wait_does_not_vouch_for_writes_from_before_a_failover(kind) {
        let rig = Rig::start(kind);
        let (replica, mut client) = (rig.add_replica(0, kind, ""), rig.client());
        client.ok("SET b 1");
        replica.client().ok("CLUSTER FAILOVER TAKEOVER");
        wait_until("the old primary to follow", || {
            rig.cluster.nodes[0].client().field("INFO", "master_link_status") == "up"
        });
        assert!(client.call("WAIT 1 0").to_string().starts_with("-ERR the writes cannot be confirmed"));
        wait_until("later writes to be confirmed", || client.pipeline("SET b 2\nWAIT 1 0") == "[OK, 1]");
    }
}

#[test]
fn a_flush_that_waits_for_a_dead_node_leaves_the_others_alone() {
    let mut rig =
        Rig::with_flags(Kind::Slotwise, "--cluster-require-full-coverage no", "--retry-timeout 1000");
    rig.cluster.nodes[2].process.kill();
    let error = rig.client().call("FLUSHALL").to_string();
    assert!(
        error.contains("was run on some nodes only") && error.contains(&rig.cluster.nodes[2].address()),
        "{error}"
    );
    assert_eq!(rig.cluster.nodes[0].metric("slotwise_node_commands_total{command=\"flushall\"}"), 1.0);
}
