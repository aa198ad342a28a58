//! Streams that go to and from peers by DUMP and RESTORE.

use slotwise_tests::{Client, Kind, Server, Value};

/// Gives `key` several parts, gaps, entries of differing shapes, and groups with pending entries.
pub(super) fn fill(client: &mut Client, key: &str, entries: usize) {
    let mut commands: String = (1..=entries)
        .map(|number| match number % 7 {
            0 => {
                format!("XADD {key} {number}-{} other {} \"\" -{number}\n", u64::MAX, "x".repeat(number * 9))
            }
            _ => format!("XADD {key} {number}-0 name n{number} count {}\n", number.pow(4)),
        })
        .collect();
    commands += &format!(
        "XGROUP CREATE {key} busy 0\nXGROUP CREATE {key} 12 $\nXGROUP CREATECONSUMER {key} 12 idle\n\
         XREADGROUP GROUP busy ann COUNT 3 STREAMS {key} >\nXREADGROUP GROUP busy bob COUNT 150 STREAMS {key} >\n\
         XCLAIM {key} busy ann 0 4 RETRYCOUNT 70000 TIME 1234\nXACK {key} busy 2\nXDEL {key} 3\n\
         XTRIM {key} MINID 2"
    );
    assert!(!client.pipeline(&commands).items().iter().any(Value::is_error));
}

/// All that a dump for Redis 7.0 keeps of a stream, clocks included.
pub(super) fn contents(client: &mut Client, key: &str) -> Value {
    fn kept(reply: &Value) -> Value {
        let Value::Aggregate(kind, items) = reply else { return reply.clone() };
        let pairs = items.chunks(2).filter(|pair| pair[0] != "radix-tree-nodes" && pair[0] != "active-time");
        Value::Aggregate(*kind, pairs.flatten().map(kept).collect())
    }
    let info = client.call(&format!("XINFO STREAM {key} FULL COUNT 0"));
    assert!(!info.is_error(), "{info}");
    kept(&info)
}

fn copy(from: &mut Client, to: &mut Client, key: &str) {
    let payload = from.call(&format!("DUMP {key}"));
    assert_eq!(to.call_args(&[b"RESTORE", key.as_bytes(), b"0", payload.bytes(), b"REPLACE"]), "OK");
    assert_eq!(contents(from, key), contents(to, key));
}

fn streams_go_both_ways(kind: Kind) {
    let servers = [
        Server::owning_all_slots(Kind::Slotwise, ""),
        Server::standalone(kind, "--sanitize-dump-payload yes"),
    ];
    let mut clients = servers.each_ref().map(Server::client);
    for _ in 0..2 {
        let [first, second] = &mut clients;
        first.pipeline("FLUSHALL\nXGROUP CREATE empty g $ MKSTREAM\nXADD emptied MAXLEN 0 5-5 f v");
        fill(first, "long", 600);
        for key in ["empty", "emptied", "long"] {
            copy(first, second, key);
            let goes_on = format!("XADD {key} 9999-0 name last count 0\nXREVRANGE {key} + - COUNT 700");
            assert_eq!(first.pipeline(&goes_on), second.pipeline(&goes_on));
            copy(second, first, key);
        }
        clients.reverse();
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn streams_go_to_and_from_valkey() {
    streams_go_both_ways(Kind::Valkey);
}

#[test]
#[ignore = "needs redis-server"]
fn streams_go_to_and_from_redis() {
    streams_go_both_ways(Kind::Redis);
}
