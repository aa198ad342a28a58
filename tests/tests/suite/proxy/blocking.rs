//! Commands that wait.

use std::collections::BTreeSet;

use slotwise_tests::{Client, Kind, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

fn wait_for_blocked(rig: &Rig, count: usize) {
    let mut client = rig.client();
    wait_until("clients to block", || client.field("INFO clients", "blocked_clients") == count.to_string());
}

on_all_kinds! {
    fn a_blocked_command_follows_its_slot(kind) {
        let rig = Rig::start(kind);
        let (mut client, mut reader, mut other) = (rig.client(), rig.client(), rig.client());
        other.call("XADD {b}stream 1-1 old entry");
        client.send("BLPOP b 0\nPING");
        reader.send("XREAD BLOCK 0 STREAMS {b}stream $");
        rig.wait_for_blocked(0, 2);
        assert_eq!(other.call("GET {b}other"), "(nil)");

        // The list is created on the target while the migration stands still.
        rig.cluster.open_migration(slot("b"), 0, 1);
        assert_eq!(other.call("RPUSH b first"), 1);
        assert_eq!(client.receive_many(2), "[[b, first], PONG]");

        client.send("BRPOP b 80");
        rig.wait_for_blocked(1, 1);
        rig.cluster.finish_migration(slot("b"), 0, 1);
        other.pipeline("XADD {b}stream 2-1 new entry\nRPUSH b second");
        assert_eq!(client.receive(), "[b, second]");
        assert_eq!(reader.receive(), "[[{b}stream, [[2-1, [new, entry]]]]]");
        assert_eq!(client.pipeline("BLPOP b 0.01\nBLPOP b -1"), "[(nil), -ERR timeout is negative]");
    }

    fn readers_follow_a_stream_that_moves_before_its_slot_does(kind) {
        let rig = Rig::start(kind);
        let (mut reader, mut consumer, mut other) = (rig.client(), rig.client(), rig.client());
        other.ok("XGROUP CREATE b group $ MKSTREAM");
        rig.cluster.open_migration(slot("b"), 0, 1);
        wait_until("the proxy to know", || rig.proxy.metric("slotwise_proxy_slots{state=\"migrating\"}") == 1.0);
        reader.send("XREAD BLOCK 0 STREAMS b $");
        consumer.send("XREADGROUP GROUP group me BLOCK 0 STREAMS b >");
        rig.wait_for_blocked(0, 2);
        rig.cluster.migrate_keys(0, 1, "b");
        other.call("XADD b 1-1 k v");
        for mut client in [reader, consumer] {
            assert_eq!(client.receive(), "[[b, [[1-1, [k, v]]]]]");
        }
    }

    fn a_client_that_leaves_stops_waiting_on_the_node(kind) {
        let rig = Rig::start(kind);
        let (mut leaver, mut unblocked, mut other) = (rig.client(), rig.client(), rig.client());
        let id = unblocked.call("CLIENT ID");
        leaver.send("BLPOP b 0");
        unblocked.send("BLPOP b 0");
        rig.wait_for_blocked(0, 2);
        drop(leaver);
        assert_eq!(other.call(&format!("CLIENT UNBLOCK {id}")), 1);
        assert!(unblocked.receive().is_null());
        rig.wait_for_blocked(0, 0);
        assert_eq!(other.pipeline("RPUSH b kept\nLLEN b"), "[1, 1]");
    }

    fn keys_of_different_slots_are_tried_in_order(kind) {
        let rig = Rig::start(kind);
        let (mut client, mut other) = (rig.client(), rig.client());
        rig.cluster.open_migration(slot("b"), 0, 1);
        other.pipeline("RPUSH a a1 a2 a3\nRPUSH b b1\nZADD {c}z 1 one 2 two\nSET {a}text x");
        assert_eq!(client.pipeline("BLPOP c b a 0\nBRPOP c b a 0\nBLMPOP 0 2 b a LEFT COUNT 5"), "[[b, b1], [a, a3], [a, [a1, a2]]]");
        assert_eq!(client.pipeline("BZPOPMAX b {c}z 0\nBZMPOP 0 2 b {c}z MIN\nBLPOP a b 0.02"), "[[{c}z, two, 2], [{c}z, [[one, 1]]], (nil)]");
        assert!(client.call("BLPOP b {a}text 0").to_string().starts_with("-WRONGTYPE"));
        assert!(client.call("BLPOP a b soon").to_string().starts_with("-ERR timeout is not"));
        assert!(client.call("BLMOVE a b LEFT LEFT 0.01").to_string().starts_with(if kind == Kind::Slotwise { "(nil)" } else { "-CROSSSLOT" }));

        // Two keys of one slot that are both missing get TRYAGAIN from the target.
        for (request, push, reply) in [("BLPOP a b c 0", "RPUSH c x", "[c, x]"), ("BLPOP {b}1 {b}2 0", "RPUSH {b}2 y", "[{b}2, y]")] {
            client.send(request);
            wait_for_blocked(&rig, 1);
            other.call(push);
            assert_eq!(client.receive(), reply);
        }
    }

    fn streams_of_different_slots_are_read_together(kind) {
        let rig = Rig::start(kind);
        let (mut client, mut other) = (rig.client(), rig.client());
        other.pipeline("XADD a 1-1 k a\nXADD b 1-1 k b\nXGROUP CREATE a g 0");
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "b");
        let both = "[[b, [[1-1, [k, b]]]], [a, [[1-1, [k, a]]]]]";
        assert_eq!(client.pipeline("XREAD STREAMS b c a 0 0 0\nXREAD STREAMS b a $ $"), format!("[{both}, (nil)]"));
        assert!(client.call("XREADGROUP GROUP g me STREAMS a b > >").to_string().starts_with("-NOGROUP"));
        other.ok("XGROUP CREATE b g 0");
        assert_eq!(client.call("XREADGROUP GROUP g me STREAMS b a > >"), both);

        client.call("HELLO 3");
        client.send("XREAD BLOCK 0 STREAMS a b $ $");
        wait_for_blocked(&rig, 1);
        other.call("XADD b 2-1 k new");
        assert_eq!(format!("{:?}", client.receive()), r#"%[$"b", *[*[$"2-1", *[$"k", $"new"]]]]"#);
    }

    fn every_element_is_delivered_once_while_slots_move(kind) {
        let rig = Rig::start(kind);
        let consume = |mut client: Client, request: &str| {
            std::iter::repeat_with(|| client.call(request).items()[1].integer()).take_while(|number| *number >= 0).collect::<Vec<_>>()
        };
        let requests = ["BLPOP a b 0", "BLPOP b a 0", "BLPOP a 0", "BLPOP b 0"];
        let (pushed, mut popped) = std::thread::scope(|scope| {
            let consumers = requests.map(|request| (rig.client(), request)).map(|(client, request)| scope.spawn(move || consume(client, request)));
            let (mut producer, mut pushed) = (rig.client(), 0);
            rig.while_moving(&[slot("a"), slot("b")], |moves| {
                while moves() < 15 {
                    wait_until("the lists to be short", || producer.pipeline("LLEN a\nLLEN b").items().iter().all(|len| len.integer() < 5));
                    producer.pipeline(&format!("RPUSH a {pushed}\nRPUSH b {}", pushed + 1));
                    pushed += 2;
                }
            });
            producer.pipeline("RPUSH a -1 -1 -1\nRPUSH b -1 -1 -1");
            (pushed, consumers.map(|consumer| consumer.join().unwrap()).concat())
        });
        assert_eq!(popped.iter().collect::<BTreeSet<_>>().len(), popped.len());
        popped.sort_unstable();
        assert_eq!(popped, Vec::from_iter(0..pushed));
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn sigterm_answers_what_was_received_and_ends_blocked_commands() {
    let mut rig = Rig::start(Kind::Valkey);
    let (mut blocked, mut busy, mut idle) = (rig.client(), rig.client(), rig.client());
    idle.call("PING");
    blocked.send("BLPOP b 0");
    rig.wait_for_blocked(0, 1);
    busy.ok("MSET {a}1 1 {a}2 2");
    rig.cluster.open_migration(slot("a"), 2, 1);
    rig.cluster.migrate_keys(2, 1, "{a}1");
    busy.send("RENAME {a}1 {a}2\nGET {a}2");
    wait_until("the rename to be retried", || rig.redirects("tryagain") > 0.0);

    rig.proxy.process.signal(rustix::process::Signal::TERM);
    assert!(blocked.receive().is_null());
    assert_eq!(idle.try_receive(), None);
    rig.cluster.finish_migration(slot("a"), 2, 1);
    assert_eq!(busy.receive_many(2), "[OK, 1]");
    assert_eq!(busy.try_receive(), None);
    assert!(rig.proxy.process.wait().success());
}
