//! Unmodified client libraries, each running the same scenario while the slots of its keys move.
//!
//! A scenario's script takes the port, runs one round for each line on its standard input, and prints
//! `ok` after each. Its keys are `{a}...`, `{b}...` and `{c}...`.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use redis::Commands;
use slotwise_tests::{Kind, on_all_kinds};

use super::rig::{Rig, slot};

fn during_a_reshard(rig: &Rig, mut round: impl FnMut()) {
    rig.while_moving(&["a", "b", "c"].map(slot), |moves| {
        while moves() < slotwise_tests::effort(3, 12) {
            round();
        }
    });
}

fn run_script(rig: &Rig, interpreter: &str, script: &str, option: &str) {
    let mut command = Command::new(interpreter);
    command
        .arg(format!("{}/scenarios/{script}", env!("CARGO_MANIFEST_DIR")))
        .args([&rig.proxy.port.to_string(), option]);
    // Where Debian puts node-redis.
    command.env("NODE_PATH", "/usr/share/nodejs");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect(interpreter);
    let (mut input, mut output) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    during_a_reshard(rig, || {
        writeln!(input).unwrap();
        assert_eq!(output.next().transpose().unwrap().as_deref(), Some("ok"), "{script} {option}");
    });
    drop(input);
    assert!(child.wait().unwrap().success());
}

fn scripted_libraries(kind: Kind) {
    let rig = Rig::start(kind);
    for (interpreter, script, option) in [
        ("python3", "redis_py.py", "2"),
        ("python3", "redis_py.py", "3"),
        ("node", "node_redis.js", ""),
        ("php", "phpredis.php", ""),
        ("ruby", "redis_rb.rb", ""),
    ] {
        run_script(&rig, interpreter, script, option);
    }
}

#[test]
#[ignore = "needs redis-py, node-redis, phpredis and redis-rb"]
fn python_node_php_and_ruby_on_slotwise_nodes() {
    scripted_libraries(Kind::Slotwise);
}

#[test]
#[ignore = "needs valkey-server, redis-py, node-redis, phpredis and redis-rb"]
fn python_node_php_and_ruby_on_valkey_nodes() {
    scripted_libraries(Kind::Valkey);
}

fn rust_round(client: &redis::Client) -> redis::RedisResult<()> {
    let (mut main, mut listener) = (client.get_connection()?, client.get_connection()?);
    let () = main.del(&["{a}n", "{b}n", "{c}list"])?;
    let counts: (i64, i64, i64, Vec<i64>) = redis::pipe()
        .incr("{a}n", 1)
        .incr("{b}n", 1)
        .incr("{a}n", 1)
        .mget(&["{b}n", "{a}n"])
        .query(&mut main)?;
    assert_eq!(counts, (1, 1, 2, vec![1, 2]));

    let (doubled,): (i64,) = redis::transaction(&mut main, &["{a}n"], |connection, pipe| {
        let value: i64 = connection.get("{a}n")?;
        pipe.set("{a}n", value * 2).ignore().get("{a}n").query(connection)
    })?;
    assert_eq!(doubled, 4);

    let mut subscription = listener.as_pubsub();
    subscription.subscribe("{b}news")?;
    let _: i64 = main.publish("{b}news", "hello")?;
    assert_eq!(subscription.get_message()?.get_payload::<String>()?, "hello");

    let popped: (String, String) = std::thread::scope(|scope| {
        scope.spawn(|| {
            client
                .get_connection()
                .and_then(|mut pusher| pusher.rpush::<_, _, i64>("{c}list", "job"))
                .unwrap()
        });
        main.blpop(&["{a}none", "{c}list"], 80.0)
    })?;
    assert_eq!(popped, ("{c}list".to_owned(), "job".to_owned()));

    let script = redis::Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    assert_eq!(script.key("{b}n").arg(5).invoke::<i64>(&mut main)?, 6);

    let keys: std::collections::BTreeSet<String> = main.scan_match("*n")?.collect::<Result<_, _>>()?;
    assert_eq!(Vec::from_iter(keys), ["{a}n", "{b}n"]);
    Ok(())
}

on_all_kinds! {
    fn the_redis_crate(kind) {
        let rig = Rig::start(kind);
        for protocol in ["resp2", "resp3"] {
            let client = redis::Client::open(format!("redis://{}/?protocol={protocol}", rig.proxy.address())).unwrap();
            during_a_reshard(&rig, || rust_round(&client).unwrap());
        }
    }
}
