//! Files that other servers wrote or have to read, and those of earlier releases.

use std::fs;
use std::path::Path;
use std::process::Command;

use slotwise_tests::{Contents, Kind, Server};

use super::{LOGGING, node, write_samples};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

/// Stops a server, gives it this file or folder from `source` in place of its own, and starts it again.
fn start_from(server: &mut Server, source: &Path, name: &str) {
    server.process.kill();
    if let Ok(entries) = fs::read_dir(source.join(name)) {
        fs::remove_dir_all(server.path(name)).unwrap();
        fs::create_dir(server.path(name)).unwrap();
        for entry in entries.map(Result::unwrap) {
            fs::copy(entry.path(), server.path(name).join(entry.file_name())).unwrap();
        }
    } else {
        fs::copy(source.join(name), server.path(name)).unwrap();
    }
    server.recover();
}

/// Leaves a snapshot, and a log with a base and with commands after it.
fn write_files(server: &Server) {
    let mut client = server.client();
    write_samples(&mut client);
    client.call("BGREWRITEAOF");
    server.wait_for_info("aof_rewrite_in_progress", "0");
    client.pipeline("MULTI\nINCR number\nPEXPIREAT number 77777777777777\nEXEC\nSPOP set 2\nXADD stream 4-0 c 4\nXACK stream g 1-1");
    client.ok("SAVE");
}

fn exchange(writer: Kind, reader: Kind) -> Server {
    let source = Server::owning_all_slots(writer, LOGGING);
    write_files(&source);
    for (flags, name) in [("", "dump.rdb"), (LOGGING, "appendonlydir")] {
        let mut server = Server::owning_all_slots(reader, flags);
        start_from(&mut server, source.folder.path(), name);
        Contents::of(&server).assert_equal(&Contents::of(&source));
    }
    source
}

#[test]
#[ignore = "needs valkey-server and redis-tools"]
fn valkey_loads_our_files_and_redis_tools_accept_them() {
    let source = exchange(Kind::Slotwise, Kind::Valkey);
    for (tool, name) in
        [("redis-check-rdb", "dump.rdb"), ("redis-check-aof", "appendonlydir/appendonly.aof.manifest")]
    {
        let output = Command::new(tool).arg(source.path(name)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn a_node_loads_valkeys_files() {
    exchange(Kind::Valkey, Kind::Slotwise);
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_loads_the_files_of_redis_7() {
    exchange(Kind::Redis, Kind::Slotwise);
}

/// Format 9, with the ziplists, intsets and notes of Redis 5 and 6, and no checksum.
#[test]
fn a_node_loads_the_format_of_redis_5() {
    let ziplist = b"\x11\x11\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\x01b\xff";
    let parts: [&[u8]; 8] = [
        b"REDIS0009\xfa\x09redis-ver\x055.0.7\xfa\x03lua\x08return 1\xfe\x00\xfb\x04\x01",
        b"\xf8\x05\xfc\xff\x3f\x7a\x10\xf3\x5a\0\0\x00\x04text\xc1\x39\x30",
        b"\x0e\x04list\x01",
        ziplist,
        b"\x0d\x04hash",
        ziplist,
        b"\x0b\x03set\x0a\x02\0\0\0\x01\0\0\0\x07\0\xfd\x01\0\0\0\x00\x04gone\x01x",
        b"\xff\0\0\0\0\0\0\0\0",
    ];
    let mut node = node("");
    node.process.kill();
    fs::write(node.path("dump.rdb"), parts.concat()).unwrap();
    node.recover();
    assert_eq!(
        node.client()
            .pipeline("DBSIZE\nGET text\nPEXPIRETIME text\nLRANGE list 0 -1\nHGETALL hash\nSMEMBERS set"),
        "[4, 12345, 99999999999999, [a, b], [a, b], [7]]"
    );
}

/// Each folder of `fixtures` is what `write_files` left in a release. They are never written again.
#[test]
fn the_files_of_every_format_version_load() {
    let (expected, mut versions) = (node(LOGGING), 0);
    write_files(&expected);
    for version in fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path()) {
        for (flags, name) in [("", "dump.rdb"), (LOGGING, "appendonlydir")] {
            let mut node = node(flags);
            start_from(&mut node, &version, name);
            Contents::of(&node).assert_equal(&Contents::of(&expected));
        }
        versions += 1;
    }
    assert_eq!(versions, 1);
}
