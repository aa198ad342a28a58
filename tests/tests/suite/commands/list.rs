//! The list commands: waiting for an element, and the forms of a list.

use std::collections::BTreeSet;

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Server, Value, on_both_kinds, wait_until};

fn blocked_count(server: &Server) -> usize {
    server.client().field("INFO clients", "blocked_clients").parse().unwrap()
}

/// A new client that has sent `commands` and is blocked, behind all that were before.
pub(super) fn blocked(server: &Server, commands: &str) -> Client {
    let (before, mut client) = (blocked_count(server), server.client());
    client.send(commands);
    wait_until("a client to block", || blocked_count(server) == before + 1);
    client
}

on_both_kinds! {
    fn waiting_clients_are_served_in_order_and_before_the_next_command(kind) {
        let server = Server::owning_all_slots(kind, "");
        let waits = [
            ("BLPOP {q}other {q} {q} 0", "[{q}, a]"),
            ("BRPOP {q} 0", "[{q}, g]"),
            ("BLMPOP 0 1 {q} LEFT COUNT 2", "[{q}, [b, c]]"),
            ("BLMOVE {q} {q}done LEFT RIGHT 0", "d"),
            ("BRPOPLPUSH {q} {q}done 0", "f"),
            ("BLMPOP 0 1 {q} RIGHT COUNT 9", "[{q}, [e]]"),
            ("BLPOP {q} 0", "[{q}, h]"),
        ];
        let clients = waits.map(|(command, _)| blocked(&server, command));
        let replies = server.client().pipeline("RPUSH {q} a b c d e f g\nLPOP {q}\nRPUSH {q} h\nLRANGE {q}done 0 -1");
        assert_eq!(replies, "[7, (nil), 1, [f, d]]");
        for (mut client, (command, reply)) in clients.into_iter().zip(waits) {
            assert_eq!(client.receive(), reply, "{command}");
        }
    }

    fn a_wait_that_times_out_gives_a_null_array_and_the_pipeline_goes_on(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        for (version, null) in [(2, Value::Null(b'*')), (3, Value::Null(b'_'))] {
            client.call(&format!("HELLO {version}"));
            for wait in ["BLPOP q 0.0001", "BRPOPLPUSH q q 0.01", "BLMOVE q q LEFT LEFT .01", "BLMPOP 1e-2 1 q LEFT"] {
                let replies = client.pipeline(&format!("{wait}\nRPUSH q a\nLPOP q"));
                assert_eq!(replies.items()[0], null, "{wait}");
                assert_eq!(replies, "[(nil), 1, a]", "{wait}");
            }
        }
    }

    fn a_client_that_has_gone_takes_nothing(kind) {
        let server = Server::owning_all_slots(kind, "");
        let gone = ["BLPOP {q} 0", "BLMOVE {q} {q}done LEFT LEFT 0\nDEL {q}kept"].map(|wait| blocked(&server, wait));
        let (mut patient, mut client) = (blocked(&server, "BLPOP {q} 0"), server.client());
        client.ok("SET {q}kept 1");
        drop(gone);
        wait_until("the server to notice", || blocked_count(&server) == 1);
        assert_eq!(client.pipeline("RPUSH {q} a b\nLRANGE {q} 0 -1\nEXISTS {q}done {q}kept"), "[2, [b], 1]");
        assert_eq!(patient.receive(), "[{q}, a]");
    }

    fn only_a_list_that_outlasts_its_transaction_in_the_same_database_ends_a_wait(kind) {
        let server = Server::owning_all_slots(kind, "");
        let (mut waiting, mut client) = (blocked(&server, "BLPOP {q} 0"), server.client());
        client.pipeline("MULTI\nRPUSH {q} deleted\nDEL {q}\nEXEC\nSET {q} text\nDEL {q}\nSELECT 1\nRPUSH {q} elsewhere");
        client.pipeline("FLUSHALL\nSELECT 0\nRPUSH {q}new renamed\nRENAME {q}new {q}");
        assert_eq!(waiting.receive(), "[{q}, renamed]");
    }

    fn a_moved_element_serves_the_next_wait_and_a_bad_destination_loses_nothing(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut refused, mut mover, mut last] =
            ["BRPOPLPUSH {q} {q}text 0", "BRPOPLPUSH {q} {q}next 0", "BLPOP {q}next 0"].map(|wait| blocked(&server, wait));
        assert_eq!(server.client().pipeline("SET {q}text x\nRPUSH {q} a\nEXISTS {q} {q}next"), "[OK, 1, 0]");
        assert!(refused.receive().to_string().starts_with("-WRONGTYPE"));
        assert_eq!(mover.receive(), "a");
        assert_eq!(last.receive(), "[{q}next, a]");
    }

    fn a_wait_is_redirected_when_its_slot_leaves(kind) {
        let cluster = Cluster::start(&[kind, kind], "");
        let slot = Slot::of_key(b"q");
        let from = cluster.owner(slot);
        let (source, target) = (&cluster.nodes[from], &cluster.nodes[1 - from]);
        let clients = ["BLPOP q 0", "BLMOVE q {q}done LEFT LEFT 1000", "BLMPOP 0 2 q {q}other LEFT"]
            .map(|wait| blocked(source, wait));
        cluster.open_migration(slot, from, 1 - from);
        assert_eq!(source.client().call("BLPOP q 0"), format!("-ASK {slot} {}", target.address()));
        let mut asking = blocked(target, "ASKING\nBLPOP q 0");
        cluster.finish_migration(slot, from, 1 - from);
        for mut client in clients {
            assert_eq!(client.receive(), format!("-MOVED {slot} {}", target.address()));
        }
        assert_eq!(target.client().call("RPUSH q a"), 1);
        assert_eq!(asking.receive_many(2), "[OK, [q, a]]");
    }

    fn a_pop_or_a_move_is_one_change_even_if_it_empties_the_list(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        assert_eq!(client.pipeline("RPUSH {q} a\nRPOPLPUSH {q} {q}done\nLPOP {q}done"), "[1, a, a]");
        assert_eq!(client.field("INFO persistence", "rdb_changes_since_last_save"), "3");
    }

    fn a_list_is_named_a_quicklist_while_it_is_long(kind) {
        let server = Server::owning_all_slots(kind, "--list-max-listpack-size 4");
        let steps = "RPUSH q a b c d\nOBJECT ENCODING q\nRPUSH q e\nOBJECT ENCODING q\nLPOP q 4\nOBJECT ENCODING q";
        assert_eq!(server.client().pipeline(steps), "[4, listpack, 5, quicklist, [a, b, c, d], listpack]");
    }
}

#[test]
fn each_element_goes_to_one_client_while_waits_keep_timing_out() {
    const ELEMENTS: i64 = 2000;
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let consume = || {
        let mut client = server.client();
        let replies = std::iter::repeat_with(move || client.call("BLPOP q 0.001"));
        let elements = replies.filter(|reply| !reply.is_null()).map(|reply| reply.items()[1].integer());
        elements.take_while(|&element| element >= 0).collect::<Vec<_>>()
    };
    let shares = std::thread::scope(|scope| {
        let (consumers, mut producer) = ([(); 4].map(|()| scope.spawn(consume)), server.client());
        (0..ELEMENTS).chain([-1; 4]).for_each(|element| _ = producer.call(&format!("RPUSH q {element}")));
        consumers.map(|consumer| consumer.join().unwrap())
    });
    assert!(shares.iter().all(|share| share.is_sorted()));
    assert_eq!(shares.concat().len() as i64, ELEMENTS);
    assert_eq!(BTreeSet::from_iter(shares.concat()), (0..ELEMENTS).collect());
}

#[test]
fn a_pop_over_the_output_limit_removes_nothing() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    client.ok("CONFIG SET client-output-buffer-limit \"normal 1mb 0 0\"");
    assert_eq!(client.call_args(&["RPUSH", "{q}", "a", &"x".repeat(2 << 20)]), 2);
    for pop in ["LPOP {q} 2", "BRPOP {q} 0", "RPOPLPUSH {q} {q}done"] {
        let mut greedy = server.client();
        greedy.send(pop);
        assert_eq!(greedy.try_receive(), None, "{pop}");
        assert_eq!(client.pipeline("LLEN {q}\nEXISTS {q}done"), "[2, 0]", "{pop}");
    }
}

#[test]
fn an_index_beyond_32_bits_is_out_of_range() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let replies = server.client().pipeline("RPUSH q a\nLSET q 4294967296 b\nLINDEX q -4294967297\nLPOP q");
    assert_eq!(replies, "[1, -ERR index out of range, (nil), a]");
}
