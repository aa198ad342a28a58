//! The commands about connections and about the server as a whole.

mod clients;
mod limits;
mod memory;
mod trace;
mod transaction;

use slotwise_tests::{Client, Kind, Server, on_both_kinds, wait_until};

fn number(client: &mut Client, field: &str) -> i64 {
    client.field("INFO", field).parse().unwrap_or_else(|_| panic!("INFO has no number {field}"))
}

fn wait_for_field(client: &mut Client, field: &str, value: i64) {
    wait_until(&format!("{field} to be {value}"), || number(client, field) == value);
}

on_both_kinds! {
    fn role_is_a_primary_without_replicas(kind) {
        assert_eq!(Server::node(kind, "").client().call("ROLE"), "[master, 0, []]");
    }

    fn info_counts_the_keys_that_clients_wait_for(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut client, mut first, mut second, mut reader] = [(); 4].map(|()| server.client());
        client.ok("XGROUP CREATE stream group $ MKSTREAM");
        first.send("BLPOP {a}1 {a}2 0");
        second.send("BLPOP {a}1 0");
        reader.send("XREADGROUP GROUP group me BLOCK 0 STREAMS stream >");
        wait_for_field(&mut client, "blocked_clients", 3);
        let fields = ["total_blocking_keys", "total_blocking_keys_on_nokey"];
        assert_eq!(fields.map(|field| number(&mut client, field)), [3, 1]);
        client.pipeline("RPUSH {a}2 x\nDEL stream");
        assert_eq!(fields.map(|field| number(&mut client, field)), [1, 0]);
    }

    fn info_follows_the_load(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        wait_until("the rates and the processor time to rise", || {
            let fields = ["instantaneous_ops_per_sec", "instantaneous_output_kbps", "used_cpu_user"];
            fields.iter().all(|field| client.field("INFO", field).parse::<f64>().unwrap() > 0.0)
        });
        let before = number(&mut client, "used_memory");
        client.call("SETRANGE big 20000000 x");
        assert!(number(&mut client, "used_memory") > before + 19_000_000);
        client.call("DEL big");
        wait_until("the value to be freed", || number(&mut client, "used_memory") < before + 10_000_000);
        assert!(number(&mut client, "used_memory_peak") > before + 19_000_000);
    }
}

#[test]
fn output_limits_are_set_class_by_class() {
    let server = Server::node(Kind::Slotwise, "");
    let mut client = server.client();
    client.ok("CONFIG SET client-output-buffer-limit 'pubsub 2k 1k 3'");
    client.ok("CONFIG SET client-output-buffer-limit 'replica 0 0 0'");
    for bad in ["normal 1 1", "master 1 1 1", "normal x 1 1", "pubsub 1 1 1 normal 1 1 -1"] {
        assert!(client.call(&format!("CONFIG SET client-output-buffer-limit '{bad}'")).is_error(), "{bad}");
    }
    let limits = client.call("CONFIG GET client-output-buffer-limit");
    assert_eq!(limits.items()[1], "normal 1073741824 0 0 slave 0 0 0 pubsub 2000 1000 3");
}
