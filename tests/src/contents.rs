//! All that a server holds, in a form that is the same on every kind of server.

use std::collections::BTreeMap;

use crate::{Client, Server, Value};

#[derive(Debug, Default, PartialEq)]
pub struct Contents {
    /// By database and key: the type, the deadline and the value.
    pub keys: BTreeMap<(u8, Value), Vec<Value>>,
    pub libraries: Vec<Value>,
    /// How many consumers each group has, and how often each pending entry was delivered.
    pub tallies: Vec<Value>,
}

impl Contents {
    /// The server has to own, or replicate, the slots of its keys.
    pub fn of(server: &Server) -> Self {
        let (mut client, mut contents) = (server.client(), Self::default());
        client.call("READONLY");
        for db in (0..16).take_while(|db| !server.client().call(&format!("SELECT {db}")).is_error()) {
            client.ok(&format!("SELECT {db}"));
            for key in client.call("KEYS *").sorted(1).items() {
                contents
                    .keys
                    .insert((db, key.clone()), read(&mut client, key.bytes(), &mut contents.tallies));
            }
        }
        let libraries = client.call("FUNCTION LIST WITHCODE").sorted(1);
        contents
            .libraries
            .extend(libraries.items().iter().filter_map(|library| library.items().last().cloned()));
        contents.libraries.sort();
        contents
    }

    /// Names the first key that differs, which `assert_eq` would bury.
    #[track_caller]
    pub fn assert_equal(&self, other: &Self) {
        for key in self.keys.keys().chain(other.keys.keys()) {
            assert_eq!(self.keys.get(key), other.keys.get(key), "{key:?}");
        }
        assert_eq!((&self.libraries, &self.tallies), (&other.libraries, &other.tallies));
    }
}

fn read(client: &mut Client, key: &[u8], tallies: &mut Vec<Value>) -> Vec<Value> {
    let mut ask = |words: &str, group: &[u8]| {
        let word = |word| {
            if word == "KEY" {
                key
            } else if word == "GROUP" {
                group
            } else {
                str::as_bytes(word)
            }
        };
        let reply = client.call_args(&words.split(' ').map(word).collect::<Vec<_>>());
        assert!(!reply.is_error(), "{words}: {reply}");
        reply
    };
    let mut facts = vec![ask("TYPE KEY", b""), ask("PEXPIRETIME KEY", b"")];
    match facts[0].to_string().as_str() {
        "string" => facts.push(ask("GET KEY", b"")),
        "list" => facts.push(ask("LRANGE KEY 0 -1", b"")),
        "set" => facts.push(ask("SMEMBERS KEY", b"").sorted(1)),
        "hash" => facts.push(ask("HGETALL KEY", b"").sorted(2)),
        "zset" => {
            let members = ask("ZRANGE KEY 0 -1 WITHSCORES", b"");
            // Servers differ in how many digits they print.
            let score = |score: &Value| {
                Value::Scalar(b',', (score.to_string().parse::<f64>().unwrap() + 0.0).to_string().into())
            };
            facts.extend(members.items().chunks(2).flat_map(|pair| [pair[0].clone(), score(&pair[1])]));
        }
        _ => {
            facts.push(ask("XRANGE KEY - +", b""));
            let info = ask("XINFO STREAM KEY", b"");
            facts.extend(["last-generated-id", "entries-added"].map(|name| info.field(name).clone()));
            for group in ask("XINFO GROUPS KEY", b"").items() {
                tallies.push(group.field("consumers").clone());
                facts.extend(["name", "last-delivered-id"].map(|name| group.field(name).clone()));
                let pending = ask("XPENDING KEY GROUP - + 100000", group.field("name").bytes());
                facts.extend(
                    pending.items().iter().flat_map(|entry| [0, 1].map(|index| entry.items()[index].clone())),
                );
                tallies.extend(pending.items().iter().map(|entry| entry.items()[3].clone()));
            }
        }
    }
    facts
}
