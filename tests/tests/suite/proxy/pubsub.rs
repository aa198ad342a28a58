//! Subscriptions, which outlast whatever the cluster does.

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Kind, Server, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

fn subscriber(rig: &Rig, request: &str) -> Client {
    let mut client = rig.client();
    assert!(!client.call(request).is_error());
    client
}

on_all_kinds! {
    fn every_message_arrives_once_and_in_order_while_slots_move(kind) {
        let rig = Rig::start(kind);
        let mut channel = subscriber(&rig, "SUBSCRIBE b");
        let mut pattern = subscriber(&rig, "PSUBSCRIBE *");
        let mut shard = [subscriber(&rig, "SSUBSCRIBE b"), subscriber(&rig, "SSUBSCRIBE b")];
        let (mut publisher, mut sent) = (rig.client(), 0);
        rig.while_moving(&[slot("b")], |moves| {
            while moves() < 15 {
                assert_eq!(publisher.pipeline(&format!("PUBLISH b {sent}\nSPUBLISH b {sent}")), "[2, 2]");
                assert_eq!(channel.receive(), format!("[message, b, {sent}]"));
                assert_eq!(pattern.receive(), format!("[pmessage, *, b, {sent}]"));
                shard.iter_mut().for_each(|client| assert_eq!(client.receive(), format!("[smessage, b, {sent}]")));
                sent += 1;
            }
        });
        assert_eq!(shard[0].pipeline("PING\nSUNSUBSCRIBE\nPING"), "[[pong, ], [sunsubscribe, b, 0], PONG]");
    }

    fn subscribers_share_connections_and_are_counted_by_the_proxy(kind) {
        let rig = Rig::start(kind);
        rig.cluster.open_migration(slot("b"), 0, 1);
        let mut subscribers: Vec<_> = (0..5).map(|_| subscriber(&rig, "SUBSCRIBE news")).collect();
        let on_nodes = || rig.cluster.nodes.iter().map(|node| node.client().call("PUBSUB NUMSUB news").items()[1].integer()).sum::<i64>();
        assert_eq!(on_nodes(), 1);
        let mut client = rig.client();
        assert_eq!(client.pipeline("PUBSUB NUMSUB news\nPUBSUB CHANNELS n*\nPUBSUB NUMPAT"), "[[news, 5], [news], 0]");
        assert_eq!(client.pipeline("MULTI\nSET b 1\nPUBLISH news hello\nEXEC"), "[OK, QUEUED, QUEUED, [OK, 5]]");
        subscribers.iter_mut().for_each(|client| assert_eq!(client.receive(), "[message, news, hello]"));
        assert!(subscribers[0].call("GET b").to_string().starts_with("-ERR Can't execute 'get': only"));

        client.call("HELLO 3");
        assert_eq!(client.pipeline("SUBSCRIBE news\nGET b"), "[[subscribe, news, 1], 1]");
        rig.cluster.nodes[2].client().call("PUBLISH news direct");
        assert_eq!(format!("{:?}", client.receive()), r#">[$"message", $"news", $"direct"]"#);
        drop((subscribers, client));
        wait_until("the subscription to end", || on_nodes() == 0);
    }

    fn keyspace_notifications_come_from_every_shard_once(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        client.ok("CONFIG SET notify-keyspace-events E$");
        let mut events = subscriber(&rig, "SUBSCRIBE __keyevent@0__:set");
        let mut everything = subscriber(&rig, "PSUBSCRIBE *");
        rig.cluster.open_migration(slot("b"), 0, 1);
        for key in ["a", "b", "c", "key:3"] {
            client.ok(&format!("SET {key} 1"));
            assert_eq!(events.receive(), format!("[message, __keyevent@0__:set, {key}]"));
            assert_eq!(everything.receive(), format!("[pmessage, *, __keyevent@0__:set, {key}]"));
            client.call(&format!("PUBLISH plain {key}"));
            assert_eq!(everything.receive(), format!("[pmessage, *, plain, {key}]"));
        }
    }

    fn subscriptions_survive_the_loss_of_their_node(kind) {
        let mut rig = Rig::with_flags(kind, "--cluster-require-full-coverage no", "");
        let mut listener = subscriber(&rig, "SUBSCRIBE news");
        let has_it = |node: &Server| node.client().call("PUBSUB NUMSUB news") == "[news, 1]";
        let home = rig.cluster.nodes.iter().position(has_it).unwrap();
        let mut lost = rig.cluster.nodes.remove(home);
        lost.process.kill();
        wait_until("the subscription to move", || rig.cluster.nodes.iter().any(has_it));
        assert_eq!(rig.client().call("PUBLISH news after"), 1);
        assert_eq!(listener.receive(), "[message, news, after]");
    }
}

#[test]
fn no_message_is_lost_when_their_node_is_drained_and_removed() {
    let rig = Rig::start(Kind::Slotwise);
    let (mut listener, mut publisher, nodes) =
        (subscriber(&rig, "PSUBSCRIBE *"), rig.client(), &rig.cluster.nodes);
    let has_it = |node: &Server| node.client().call("PUBSUB NUMSUB news") == "[news, 1]";
    let _marked = subscriber(&rig, "SUBSCRIBE news");
    let home = nodes.iter().position(has_it).unwrap();
    // The slots are empty, so another node can simply claim them.
    let (first, end) = (home * Slot::COUNT / 3, (home + 1) * Slot::COUNT / 3);
    let range = format!("{first} {}", end - 1);
    nodes[(home + 1) % 3].client().pipeline(&format!(
        "MULTI\nCLUSTER DELSLOTSRANGE {range}\nCLUSTER ADDSLOTSRANGE {range}\nCLUSTER BUMPEPOCH\nEXEC"
    ));
    let (began, mut sent) = (std::time::Instant::now(), 0);
    while has_it(&nodes[home]) {
        assert!(began.elapsed() < slotwise_tests::PATIENCE);
        publisher.pipeline(
            &(sent..sent + 20).map(|number| format!("PUBLISH news {number}\n")).collect::<String>(),
        );
        (sent..sent + 20)
            .for_each(|number| assert_eq!(listener.receive(), format!("[pmessage, *, news, {number}]")));
        sent += 20;
    }
    publisher.call("PUBLISH news last");
    assert_eq!(listener.receive(), "[pmessage, *, news, last]");
}

slotwise_tests::on_both_kinds! {
    fn a_primary_that_becomes_a_replica_does_not_double_shard_messages(kind) {
        let rig = Rig::start(kind);
        let (replica, mut listener) = (rig.add_replica(0, kind, ""), subscriber(&rig, "SSUBSCRIBE b"));
        replica.client().ok("CLUSTER FAILOVER");
        let subscribers = |node: &Server| node.client().call("PUBSUB SHARDNUMSUB b").items()[1].integer();
        wait_until("the subscription to move", || [&replica, &rig.cluster.nodes[0]].map(subscribers) == [1, 0]);
        rig.client().pipeline("SPUBLISH b one\nSPUBLISH b two");
        assert_eq!(listener.receive_many(2), "[[smessage, b, one], [smessage, b, two]]");
    }
}
