//! Sorted sets and SORT: waiting, moving between servers, and slots.

use std::collections::BTreeSet;

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Server, Value, on_both_kinds};

use super::list::blocked;

/// Adds the members `m0` and on, with scores of every size.
fn fill(client: &mut Client, key: &str, count: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut request = vec!["ZADD".to_owned(), key.to_owned()];
    for index in 0..count {
        let score = match index % 4 {
            0 => random.f64() * 10f64.powi(random.i32(-12..25)),
            1 => f64::from_bits(random.u64(..) >> 1).min(f64::INFINITY),
            2 => (random.i64(..) >> random.u8(..64)) as f64,
            _ => [f64::NEG_INFINITY, 0.0, -2.5][index % 3],
        };
        request.extend([format!("{score:e}"), format!("m{index}")]);
    }
    assert_eq!(client.call_args(&request), count as i64);
}

on_both_kinds! {
    fn waiting_clients_are_served_in_turn(kind) {
        let server = Server::owning_all_slots(kind, "");
        let commands = ["BZPOPMAX {z}a {z}b 0", "BZMPOP 0 1 {z}b MIN COUNT 2", "BZPOPMIN {z}b 0", "BZPOPMIN {z}b 0"];
        let mut waiting = commands.map(|command| blocked(&server, command));
        let mut client = server.client();
        assert_eq!(client.pipeline("SET {z}b text\nDEL {z}b\nZADD {z}b 1 a 2 b 3 c 4.5 d\nEXISTS {z}b"), "[OK, 1, 4, 0]");
        assert_eq!(client.pipeline("ZADD {z}c 7 e\nZUNIONSTORE {z}b 1 {z}c"), "[1, 1]");
        let replies: Vec<_> = waiting.iter_mut().map(Client::receive).collect();
        assert_eq!(replies, ["[{z}b, d, 4.5]", "[{z}b, [[a, 1], [b, 2]]]", "[{z}b, c, 3]", "[{z}b, e, 7]"]);
        assert_eq!(client.call("BZPOPMIN {z}b 0.001"), "(nil)");
    }

    fn sort_keeps_a_lists_order_among_equal_texts(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.pipeline("RPUSH {s}list c a d b\nMSET {s}c same {s}a same {s}b same");
        assert_eq!(client.call("SORT {s}list BY {s}* ALPHA"), "[d, c, a, b]");
        assert_eq!(client.call("SORT {s}list BY {s}* ALPHA DESC"), "[c, a, b, d]");
    }

    fn sort_patterns_stay_in_the_keys_slot(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.pipeline("RPUSH {s}list {other} }x\nSET {other} foreign\nSET {s}{other} own");
        for pattern in ["*", "{*", "{s*", "{}{s}*", "*{s}", "{other}*", "?{s}*"] {
            for option in ["BY", "GET"] {
                let reply = client.call(&format!("SORT {{s}}list ALPHA {option} {pattern}")).to_string();
                assert!(reply.starts_with(&format!("-ERR {option} option of SORT denied")), "{pattern}: {reply}");
            }
        }
        assert_eq!(client.call("SORT {s}list ALPHA GET {s}*"), "[own, (nil)]");
        assert!(client.call("SORT {s}list ALPHA STORE {other}").to_string().starts_with("-CROSSSLOT"));
    }
}

#[test]
fn sort_does_not_take_a_migrated_weight_for_a_missing_one() {
    let cluster = Cluster::start(&[Kind::Slotwise; 2], "");
    let slot = Slot::of_key(b"s");
    let from = cluster.owner(slot);
    let mut client = cluster.nodes[from].client();
    client.pipeline("RPUSH {s}list a b\nMSET {s}a 2 {s}b 1");
    cluster.open_migration(slot, from, 1 - from);
    assert_eq!(client.call("SORT {s}list BY {s}*"), "[b, a]");
    cluster.migrate_keys(from, 1 - from, "{s}a");
    assert!(client.call("SORT {s}list BY {s}* STORE {s}list").to_string().starts_with("-TRYAGAIN"));
    cluster.finish_migration(slot, from, 1 - from);
    assert_eq!(cluster.nodes[1 - from].client().call("SORT {s}list BY {s}*"), "[b, a]");
}

#[test]
fn a_scan_sees_every_member_although_the_key_moves_between_its_calls() {
    for (packing_limit, encoding_there, least_moves) in [(128, "skiplist", 6), (5000, "listpack", 1)] {
        let flags = [String::new(), format!("--zset-max-listpack-entries {packing_limit}")];
        let servers = flags.map(|flags| Server::owning_all_slots(Kind::Slotwise, &flags));
        let mut clients = servers.each_ref().map(Server::client);
        fill(&mut clients[0], "key", 1200);
        let (mut cursor, mut seen, mut here, mut moves) = (0, BTreeSet::new(), 0, 0);
        loop {
            let page = clients[here].call(&format!("ZSCAN key {cursor} COUNT 150"));
            seen.extend(page.items()[1].items().iter().step_by(2).map(ToString::to_string));
            cursor = page.items()[0].integer();
            if cursor == 0 {
                break;
            }
            // Reversing the order must not hide a member either.
            assert_eq!(clients[here].call("ZUNIONSTORE key 1 key WEIGHTS -1"), 1200);
            clients[here].ok(&format!("MIGRATE 127.0.0.1 {} key 0 60000", servers[1 - here].port));
            (here, moves) = (1 - here, moves + 1);
            assert_eq!(clients[here].call("OBJECT ENCODING key"), ["skiplist", encoding_there][here]);
        }
        assert!(moves >= least_moves);
        assert_eq!(seen, (0..1200).map(|index| format!("m{index}")).collect());
    }
}

#[test]
fn a_negative_offset_selects_nothing_in_either_form() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    for (key, count) in [("packed", 10), ("large", 200)] {
        fill(&mut client, key, count);
        assert_eq!(client.call(&format!("ZRANGE {key} -inf inf BYSCORE LIMIT -1 5")), "[]");
    }
}

/// Returns how the peer and the node each list the largest set.
fn exchange_dumps(kind: Kind, largest: usize) -> [Value; 2] {
    let servers = [Server::standalone(kind, ""), Server::owning_all_slots(Kind::Slotwise, "")];
    let [mut peer, mut node] = servers.each_ref().map(Server::client);
    for count in [1, 100, largest] {
        let key = format!("key{count}");
        let list = format!("ZRANGE {key} 0 -1 WITHSCORES");
        fill(&mut peer, &key, count);
        assert_eq!(peer.call(&format!("ZADD {key} 3 42 3 \"\" 4 \"\\x00\\xff\"")), 3);
        let before = peer.call(&list);
        for (from, to) in [(0, 1), (1, 0)] {
            let clients = [&mut peer, &mut node];
            let dump = clients[from].call(&format!("DUMP {key}"));
            assert_eq!(
                clients[to].call_args(&[b"RESTORE", key.as_bytes(), b"0", dump.bytes(), b"REPLACE"]),
                "OK"
            );
        }
        assert!(peer.call(&list) == before, "{key} came back changed");
    }
    [peer, node].map(|mut client| client.call(&format!("ZRANGE key{largest} 0 -1 WITHSCORES")))
}

#[test]
#[ignore = "needs redis-server"]
fn sorted_sets_go_to_redis_and_back() {
    let [theirs, ours] = exchange_dumps(Kind::Redis, 1000);
    // Redis 7.0 prints scores with more digits.
    assert!(ours.items().iter().step_by(2).eq(theirs.items().iter().step_by(2)));
}

#[test]
#[ignore = "needs valkey-server"]
fn sorted_sets_go_to_valkey_and_back_and_scores_have_its_digits() {
    let [theirs, ours] = exchange_dumps(Kind::Valkey, 40_000);
    assert_eq!(ours.items().len(), theirs.items().len());
    ours.items().iter().zip(theirs.items()).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
}
