//! Files that are cut short or damaged, and disks that are full.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;
use slotwise_tests::{Server, wait_until};

use super::{LOGGING, fill, first_increment, node};

/// What `{a}x` and `{a}y` are after each write.
const HISTORY: [&str; 4] = ["[(nil), (nil)]", "[1, (nil)]", "[2, 1]", "[2, (nil)]"];

fn small_log() -> (Server, Vec<u8>) {
    let node = node(LOGGING);
    for commands in ["INCR {a}x", "MULTI\nINCR {a}x\nINCR {a}y\nEXEC", "DEL {a}y"] {
        node.client().pipeline(commands);
    }
    let log = fs::read(first_increment(&node)).unwrap();
    (node, log)
}

fn opens_to_a_prefix_wherever_it_is_cut(mut node: Server, log: &[u8]) {
    let mut states = Vec::new();
    for len in (0..log.len()).step_by(slotwise_tests::effort(7, 1)).chain([log.len()]) {
        node.process.kill();
        fs::write(first_increment(&node), &log[..len]).unwrap();
        fs::write(node.path("output.log"), "").unwrap();
        node.recover();
        states.push(node.client().call("MGET {a}x {a}y").to_string());
        let is_cut = fs::metadata(first_increment(&node)).unwrap().len() < len as u64;
        assert_eq!(node.process.output().contains("ends in a torn write"), is_cut, "{len} bytes");
        if len % 16 == 0 {
            node.client().ok("SET later 1");
            node.recover();
            assert_eq!(node.client().call("GET later"), "1", "{len} bytes");
        }
    }
    states.dedup();
    assert_eq!(states, HISTORY);
}

#[test]
fn every_truncation_opens_to_a_prefix_of_whole_transactions() {
    let (node, log) = small_log();
    opens_to_a_prefix_wherever_it_is_cut(node, &log);
}

#[test]
fn so_does_every_truncation_of_a_log_without_checksums() {
    let (node, log) = small_log();
    let lines = log.split_inclusive(|byte| *byte == b'\n').filter(|line| !line.starts_with(b"#"));
    opens_to_a_prefix_wherever_it_is_cut(node, &lines.flatten().copied().collect::<Vec<_>>());
}

fn all_files(node: &Server) -> BTreeMap<PathBuf, Vec<u8>> {
    let folders =
        ["", "appendonlydir"].into_iter().flat_map(|folder| fs::read_dir(node.path(folder))).flatten();
    folders
        .map(|entry| entry.unwrap().path())
        .filter_map(|path| Some((path.clone(), fs::read(path).ok()?)))
        .collect()
}

/// Expects the start to fail once the file has been changed, and then puts the file back.
#[track_caller]
fn refuses(node: &mut Server, name: &str, expected: &str, change: impl FnOnce(&mut Vec<u8>)) {
    node.process.kill();
    let original = fs::read(node.path(name)).unwrap();
    let mut damaged = original.clone();
    change(&mut damaged);
    fs::write(node.path(name), damaged).unwrap();
    let (before, output) = (all_files(node), node.fail_to_restart());
    let message = output.lines().last().unwrap();
    assert!(
        message.contains(name) && message.contains("at offset ") && message.contains(expected),
        "{output}"
    );
    assert!(all_files(node) == before);
    fs::write(node.path(name), original).unwrap();
}

#[test]
fn other_damage_stops_the_start_and_changes_no_file() {
    let (mut node, log) = small_log();
    let (increment, base) =
        ("appendonlydir/appendonly.aof.1.incr.aof", "appendonlydir/appendonly.aof.1.base.rdb");
    let find = |text: &str| log.windows(text.len()).rposition(|window| window == text.as_bytes()).unwrap();
    refuses(&mut node, increment, "at offset 0: a batch of commands does not match", |log| {
        log[find("SELECT")] = b's'
    });
    let last = format!("at offset {}: the heading", find("#SW1"));
    refuses(&mut node, increment, &last, |log| log.insert(find("#SW1") + 5, b'9'));
    refuses(&mut node, increment, "neither a command nor", |log| log.extend(b"garbage"));
    refuses(&mut node, increment, "\"NOSUCH\" is not a command", |log| log.extend(b"*1\r\n$6\r\nNOSUCH\r\n"));
    refuses(&mut node, base, "checksum", |base| *base.last_mut().unwrap() ^= 1);
    refuses(&mut node, base, "runs past the end", |base| base.truncate(20));
    refuses(&mut node, "appendonlydir/appendonly.aof.manifest", "does not name", |list| list.truncate(50));

    let (manifest, aside) = (node.path("appendonlydir/appendonly.aof.manifest"), node.path("aside"));
    fs::rename(&manifest, &aside).unwrap();
    assert!(node.fail_to_restart().contains("it is missing, but appendonly.aof.1.incr.aof is there"));
    fs::rename(aside, manifest).unwrap();
    node.recover();
    assert_eq!(node.client().call("MGET {a}x {a}y"), HISTORY[3]);
}

#[test]
fn a_damaged_snapshot_stops_the_start() {
    let mut node = node("");
    assert_eq!(node.client().pipeline("SET key some-value\nSAVE"), "[OK, OK]");
    refuses(&mut node, "dump.rdb", "checksum", |file| *file.iter_mut().rev().nth(12).unwrap() ^= 1);
    refuses(&mut node, "dump.rdb", "is not known", |file| file[7] = b'9');
    refuses(&mut node, "dump.rdb", "not an RDB file", Vec::clear);
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room_for_the_log() {
    for policy in ["always", "everysec"] {
        let mut node = node(&format!("--appendonly yes --appendfsync {policy}"));
        let (mut client, value) = (node.client(), "x".repeat(1000));
        node.process.limit_files(Some(20_000));
        let acked =
            (0..).take_while(|number| client.call(&format!("SET {{a}}{number} {value}")) == "OK").count();
        assert!((10..20).contains(&acked));
        let refusal = client.call("SET refused 1").to_string();
        assert!(refusal.starts_with("-MISCONF Errors writing to the AOF file: File too large"), "{refusal}");
        assert_eq!(client.pipeline("STRLEN {a}0\nGET refused"), "[1000, (nil)]");
        assert_eq!(node.info("aof_last_write_status"), "err");
        assert_eq!(client.call("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");

        node.process.limit_files(None);
        wait_until("writes to be taken", || client.call("SET later 1") == "OK");
        node.recover();
        // The write that met the limit was answered with an error that said it might last.
        assert_eq!(node.client().call("DBSIZE"), acked as i64 + 2);
    }
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room_for_a_snapshot() {
    let mut node = node("");
    let mut client = node.client();
    assert_eq!(client.pipeline("CONFIG SET save \"3600 1\"\nSET old 1\nSAVE"), "[OK, OK, OK]");
    let old = fs::read(node.path("dump.rdb")).unwrap();
    fill(&mut client, "", 100, &"x".repeat(1000));
    node.process.limit_files(Some(20_000));
    assert!(client.call("SAVE").to_string().contains("File too large"));
    assert!(client.call("SET new 1").to_string().starts_with("-MISCONF"));
    node.process.signal(Signal::TERM);
    wait_until("the node to stay", || node.process.output().contains("not stopping"));
    assert!(fs::read(node.path("dump.rdb")).unwrap() == old);

    node.process.limit_files(None);
    wait_until("writes to be taken", || client.call("SET new 1") == "OK");
    node.recover();
    assert_eq!(node.client().call("DBSIZE"), 101);
}
