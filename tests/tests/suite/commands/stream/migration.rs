//! Keys of every type go to Valkey and back by MIGRATE.

use slotwise_tests::{Client, Kind, Server, Value};

use super::exchange;

const DATABASES: [usize; 3] = [0, 7, 15];

/// The arguments that add a key's `n`th element.
type Arguments = fn(usize) -> String;

/// A name for each kind of key, and how it is written.
const WRITERS: [(&str, &str, Arguments); 9] = [
    ("string", "APPEND", |n| format!(r#""text\x00\xff{n}""#)),
    ("counter", "INCRBY", |n| n.to_string()),
    ("bits", "SETBIT", |n| format!("{} 1", n * 77)),
    ("hll", "PFADD", |n| format!("a{n} b{n} c{n}")),
    ("list", "RPUSH", |n| format!("{n} item{n}")),
    ("set", "SADD", |n| format!("member{n}")),
    ("integers", "SADD", |n| (n.pow(5) as i64 - 9).to_string()),
    ("hash", "HSET", |n| format!("field{n} {n}")),
    ("zset", "ZADD", |n| format!("{} member{n}", if n == 2 { f64::INFINITY } else { n as f64 / -7.0 })),
];

/// Writes a small and a large key of every kind, and gives their names.
fn populate(client: &mut Client, db: usize) -> Vec<String> {
    let mut keys = Vec::new();
    for len in [5 + db, 700] {
        for (name, command, arguments) in WRITERS {
            let key = format!("{{k}}{name}{len}");
            let commands: String =
                (0..len).map(|n| format!("{command} {key} {}\n", arguments(n + db))).collect();
            assert!(!client.pipeline(&commands).items().iter().any(Value::is_error), "{key}");
            keys.push(key);
        }
        keys.push(format!("{{k}}stream{len}"));
        exchange::fill(client, &keys[keys.len() - 1], len);
    }
    // Each kind has a time to live in some databases and none in others.
    for (number, key) in keys.iter().enumerate().skip(db % 2).step_by(2) {
        assert_eq!(client.call(&format!("EXPIRE {key} {}", 100_000 * (number + 1))), 1);
    }
    keys
}

/// A key's value, and its time to live in the steps that `populate` takes.
fn state(client: &mut Client, key: &str) -> (Value, Option<i64>) {
    let value = match client.call(&format!("TYPE {key}")).to_string().as_str() {
        "string" => client.call(&format!("GET {key}")),
        "list" => client.call(&format!("LRANGE {key} 0 -1")),
        "set" => client.call(&format!("SMEMBERS {key}")).sorted(1),
        "hash" => client.call(&format!("HGETALL {key}")).sorted(2),
        "zset" => client.call(&format!("ZRANGE {key} 0 -1 WITHSCORES")),
        "stream" => exchange::contents(client, key),
        other => panic!("the type of {key} is {other}"),
    };
    let ttl = client.call(&format!("TTL {key}")).integer();
    (value, (ttl >= 0).then_some((ttl + 99_000) / 100_000))
}

#[test]
#[ignore = "needs valkey-server"]
fn keys_of_every_type_go_to_valkey_and_back() {
    let servers = [Kind::Slotwise, Kind::Valkey].map(|kind| Server::owning_all_slots(kind, ""));
    let mut clients = servers.each_ref().map(Server::client);
    for db in DATABASES {
        clients.iter_mut().for_each(|client| client.ok(&format!("SELECT {db}")));
        let keys = populate(&mut clients[0], db);
        let original: Vec<_> = keys.iter().map(|key| state(&mut clients[0], key)).collect();
        for (from, to) in [(0, 1), (1, 0)] {
            let port = servers[to].port;
            clients[from].ok(&format!("MIGRATE 127.0.0.1 {port} \"\" {db} 60000 KEYS {}", keys.join(" ")));
            assert_eq!(clients[from].call("DBSIZE"), 0);
            for (key, original) in keys.iter().zip(&original) {
                assert_eq!(state(&mut clients[to], key), *original, "{key} in database {db}");
            }
        }
    }
}
