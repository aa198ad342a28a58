//! Hashes, sets and lists on their way to another server.

use std::collections::BTreeSet;

use slotwise_tests::{Client, Kind, Server, Value};

/// Sends `command key` with more arguments than are worth quoting.
fn fill(client: &mut Client, command: &str, key: &str, elements: impl IntoIterator<Item = String>) {
    let request: Vec<_> = [command, key].map(String::from).into_iter().chain(elements).collect();
    assert!(client.call_args(&request).integer() > 0);
}

fn migrate(client: &mut Client, key: &str, to: &Server) {
    client.ok(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", to.port));
}

/// Elements that between them need every encoding of each type.
fn samples() -> Vec<Vec<String>> {
    let integers =
        |count: i64, shift: u32| (0..count).map(|index| ((index - 5) << shift).to_string()).collect();
    let texts = |count: usize, len: usize| (0..count).map(|index| format!("\0\r\né{index:0len$}")).collect();
    let edges = [
        "",
        "-0",
        "007",
        "12",
        "13",
        "-4096",
        "4095",
        "8388608",
        "-9223372036854775808",
        "9223372036854775808",
    ];
    vec![
        integers(10, 0),
        integers(10, 20),
        integers(10, 60),
        integers(3000, 9),
        texts(10, 1),
        texts(3000, 20),
        texts(4, 20_000),
        edges.map(String::from).into(),
    ]
}

fn go_there_and_back(peer: &Server) {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let (mut ours, mut theirs) = (node.client(), peer.client());
    type Read = fn(&mut Client) -> Value;
    let types: [(&str, Read); 3] = [
        ("HSET", |client| client.call("HGETALL key").sorted(2)),
        ("SADD", |client| client.call("SMEMBERS key").sorted(1)),
        ("RPUSH", |client| client.call("LRANGE key 0 -1")),
    ];
    for (command, read) in types {
        for sample in samples() {
            fill(&mut theirs, command, "key", sample);
            let original = read(&mut theirs);
            migrate(&mut theirs, "key", &node);
            assert_eq!(read(&mut ours), original);
            migrate(&mut ours, "key", peer);
            assert_eq!(read(&mut theirs), original);
            assert_eq!(theirs.call("DEL key"), 1);
        }
    }
}

fn go_to_a_peer_and_back(kind: Kind) {
    let peer = Server::standalone(kind, "--sanitize-dump-payload yes --enable-debug-command local");
    go_there_and_back(&peer);
    // Now long elements get plain nodes, and inner nodes are dumped as they were compressed.
    peer.client().ok("DEBUG QUICKLIST-PACKED-THRESHOLD 1000");
    peer.client().ok("CONFIG SET list-compress-depth 1");
    go_there_and_back(&peer);
}

#[test]
#[ignore = "needs valkey-server"]
fn every_encoding_goes_to_valkey_and_back() {
    go_to_a_peer_and_back(Kind::Valkey);
}

#[test]
#[ignore = "needs redis-server"]
fn every_encoding_goes_to_redis_and_back() {
    go_to_a_peer_and_back(Kind::Redis);
}

#[test]
fn every_form_goes_to_another_node_and_back() {
    go_there_and_back(&Server::owning_all_slots(Kind::Slotwise, "--list-max-listpack-size 3"));
}

/// Scans a key that is changed and sent to the other node after each page, and checks that
/// no lasting element is missed. Returns the encodings that it met, in order.
fn scan_while_moving(nodes: [&Server; 2], [add, remove, scan]: [&str; 3], width: usize) -> Vec<String> {
    let names = |prefix: &str| (0..1000).map(|index| format!("{prefix}{index}")).collect::<Vec<_>>();
    let entries = |prefix| names(prefix).into_iter().flat_map(|name| vec![name; width]);
    let mut clients = nodes.map(Server::client);
    fill(&mut clients[0], add, "key", entries(""));
    let (mut cursor, mut seen, mut encodings, mut holder) = (0, BTreeSet::new(), Vec::new(), 0);
    for turn in 0.. {
        let client = &mut clients[holder];
        encodings.push(client.call("OBJECT ENCODING key").to_string());
        let page = client.call(&format!("{scan} key {cursor} COUNT 100"));
        seen.extend(page.items()[1].items().iter().map(Value::to_string));
        cursor = page.items()[0].integer();
        if cursor == 0 {
            break;
        }
        match turn % 4 {
            1 => fill(client, add, "key", entries("passing")),
            3 => fill(client, remove, "key", names("passing")),
            _ => {}
        }
        holder = 1 - holder;
        migrate(client, "key", nodes[holder]);
    }
    assert_eq!(names("").iter().find(|name| !seen.contains(*name)), None, "{scan}");
    assert_eq!(clients[holder].call("DEL key"), 1);
    encodings
}

#[test]
fn a_scan_misses_nothing_when_its_key_moves_between_calls() {
    let [first, second, packing] = ["", "", "--hash-max-listpack-entries 5000 --set-max-intset-entries 5000"]
        .map(|flags| Server::owning_all_slots(Kind::Slotwise, flags));
    for (commands, width, packed) in
        [(["HSET", "HDEL", "HSCAN"], 2, "listpack"), (["SADD", "SREM", "SSCAN"], 1, "intset")]
    {
        assert!(scan_while_moving([&first, &second], commands, width).len() > 8);
        assert_eq!(scan_while_moving([&first, &packing], commands, width), ["hashtable", packed]);
    }
}
