//! Snapshots and the append-only log.

mod crashes;
mod damage;
mod exchange;
mod snapshots;

use std::path::PathBuf;

use slotwise_tests::{Client, Kind, Server};

const LOGGING: &str = "--appendonly yes";

fn node(flags: &str) -> Server {
    Server::owning_all_slots(Kind::Slotwise, flags)
}

/// The last file of a log that has not been rewritten.
fn first_increment(node: &Server) -> PathBuf {
    node.path("appendonlydir/appendonly.aof.1.incr.aof")
}

/// Sets `key:0` and so on, all in one slot or each in its own.
pub fn fill(client: &mut Client, tag: &str, count: usize, value: &str) {
    let commands: String = (0..count).map(|number| format!("SET {tag}key:{number} {value}\n")).collect();
    assert!(client.pipeline(&commands).items().iter().all(|reply| *reply == "OK"));
}

/// Every type in its packed and in its large form, deadlines, and a library.
pub fn write_samples(client: &mut Client) {
    let many = |format: fn(usize) -> String| (0..600).map(format).collect::<Vec<_>>().join(" ");
    let commands = [
        "SET text hello\nSET number -12345\nSET \"\\x00\\xff\" \"\\r\\n\"\nSET lasting x PXAT 99999999999999".to_owned(),
        format!("SET long {}\nPFADD sketch a b c", "ab".repeat(3000)),
        format!("RPUSH list a 1 b\nRPUSH list:large {}", many(|n| format!("{n:030}"))),
        format!("SADD set a b\nSADD set:numbers 1 70000\nSADD set:large {}", many(|n| format!("m{n}"))),
        format!("HSET hash a 1 b c\nHSET hash:large {}", many(|n| format!("f{n} {n}"))),
        format!("ZADD sorted 1.5 a -inf b\nZADD sorted:large {}", many(|n| format!("{n}.25 m{n}"))),
        "XADD stream 1-1 a 1\nXADD stream 2-0 b 2\nXADD stream 3-0 b 3\nXDEL stream 2-0\nXGROUP CREATE stream g 0".to_owned(),
        "XREADGROUP GROUP g reader COUNT 1 STREAMS stream >\nPEXPIREAT hash 88888888888888".to_owned(),
        "FUNCTION LOAD \"#!lua name=sample\\nredis.register_function('one', function() return 1 end)\"".to_owned(),
    ];
    let replies = client.pipeline(&commands.join("\n"));
    assert!(!replies.items().iter().any(slotwise_tests::Value::is_error), "{replies}");
    // Redis 7 has only database 0 in a cluster.
    if client.call("SELECT 9") == "OK" {
        assert_eq!(client.pipeline("SET text elsewhere\nSELECT 0"), "[OK, OK]");
    }
}
