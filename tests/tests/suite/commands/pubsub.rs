//! Pub/sub and keyspace notifications.

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Server, Value, on_both_kinds, wait_until};

fn is_push(frame: &Value) -> bool {
    matches!(frame, Value::Aggregate(b'>', _))
}

fn payloads(subscriber: &mut Client, count: usize) -> Vec<String> {
    (0..count).map(|_| subscriber.receive().items().last().unwrap().to_string()).collect()
}

fn publish_numbers(client: &mut Client, prefix: &str, count: usize) -> Vec<String> {
    let messages: Vec<_> = (0..count).map(|number| format!("{prefix}{number}")).collect();
    client.pipeline(&messages.iter().map(|message| format!("PUBLISH news {message}\n")).collect::<String>());
    messages
}

fn messages_cross_the_bus_in_order(kinds: [Kind; 2]) {
    let cluster = Cluster::start(&kinds, "");
    for (from, to) in [(0, 1), (1, 0)] {
        let (mut publisher, mut subscriber) = (cluster.nodes[from].client(), cluster.nodes[to].client());
        subscriber.call("PSUBSCRIBE n*");
        let sent = publish_numbers(&mut publisher, "", 500);
        assert_eq!(payloads(&mut subscriber, 500), sent);
        let large: Vec<_> = (0..=255).cycle().take(300_000).collect();
        publisher.call_args(&[&b"PUBLISH"[..], b"n\0\r\n", &large]);
        let message = subscriber.receive();
        assert!(message.items()[2] == "n\0\r\n" && message.items()[3].bytes() == large);
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn messages_cross_between_slotwise_and_valkey() {
    messages_cross_the_bus_in_order([Kind::Slotwise, Kind::Valkey]);
}

on_both_kinds! {
    fn messages_reach_other_nodes(kind) {
        messages_cross_the_bus_in_order([kind; 2]);
    }

    fn channels_patterns_and_shard_channels_are_kept_apart(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut client, mut subscriber] = [(); 2].map(|()| server.client());
        subscriber.send("SUBSCRIBE news news other\nPSUBSCRIBE n*\nSSUBSCRIBE news");
        assert_eq!(payloads(&mut subscriber, 5), ["1", "1", "2", "3", "1"]);
        assert_eq!(client.pipeline("PUBLISH news a\nSPUBLISH news b\nPUBLISH else c"), "[2, 1, 0]");
        assert_eq!(subscriber.receive_many(3), "[[message, news, a], [pmessage, n*, news, a], [smessage, news, b]]");
        assert_eq!(client.call("PUBSUB CHANNELS").sorted(1), "[news, other]");
        assert_eq!(
            client.pipeline("PUBSUB CHANNELS o*\nPUBSUB NUMSUB news x\nPUBSUB NUMPAT\nPUBSUB SHARDCHANNELS\nPUBSUB SHARDNUMSUB other"),
            "[[other], [news, 1, x, 0], 1, [news], [other, 0]]"
        );
        assert_eq!(
            subscriber.pipeline("UNSUBSCRIBE other\nUNSUBSCRIBE\nUNSUBSCRIBE\nSUNSUBSCRIBE"),
            "[[unsubscribe, other, 2], [unsubscribe, news, 1], [unsubscribe, (nil), 1], [sunsubscribe, news, 0]]"
        );
        assert_eq!(client.field("INFO", "pubsub_patterns"), "1");
        drop(subscriber);
        wait_until("the pattern to be forgotten", || client.call("PUBSUB NUMPAT") == 0);
    }

    fn a_resp2_subscriber_may_send_few_commands(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        assert_eq!(
            client.pipeline("SUBSCRIBE a\nPING\nPING x\nGET a\nRESET\nPING\nPUBLISH a b"),
            "[[subscribe, a, 1], [pong, ], [pong, x], -ERR Can't execute 'get': only (P|S)SUBSCRIBE / \
             (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context, RESET, PONG, 0]"
        );
    }

    fn a_message_to_oneself_follows_the_whole_reply(kind) {
        let server = Server::owning_all_slots(kind, "--notify-keyspace-events K$");
        let mut client = server.client();
        client.pipeline("HELLO 3\nPSUBSCRIBE *\nMULTI\nSET a 1\nPUBLISH news x\nGET a");
        client.send("EXEC\nPING");
        let frames = client.receive_many(4);
        assert_eq!(frames, "[[OK, 1, 1], [pmessage, *, __keyspace@0__:a, set], [pmessage, *, news, x], PONG]");
        assert_eq!(frames.items().iter().map(is_push).collect::<Vec<_>>(), [false, true, true, false]);
    }

    fn all_subscribers_see_one_order(kind) {
        let server = Server::node(kind, "");
        let mut subscribers = [(); 2].map(|()| server.client());
        subscribers.iter_mut().for_each(|subscriber| _ = subscriber.call("SUBSCRIBE news"));
        let publishers = [("a", server.client()), ("b", server.client())];
        let sent = publishers.map(|(name, mut client)| std::thread::spawn(move || publish_numbers(&mut client, name, 3000)));
        let [first, second] = subscribers.map(|mut subscriber| payloads(&mut subscriber, 6000));
        assert!(first == second);
        for sent in sent.map(|publisher| publisher.join().unwrap()) {
            assert!(first.iter().filter(|message| message[..1] == sent[0][..1]).eq(&sent));
        }
    }

    fn no_message_lands_inside_a_reply_or_outside_a_subscription(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut publisher, mut client] = [(); 2].map(|()| server.client());
        std::thread::scope(|scope| {
            let subscriber = scope.spawn(|| {
                for _ in 0..200 {
                    assert_eq!(client.call("SUBSCRIBE news"), "[subscribe, news, 1]");
                    client.send("UNSUBSCRIBE\nPING");
                    while client.receive().items()[0] == "message" {}
                    assert_eq!(client.receive(), "PONG");
                    let replies = client.pipeline("MULTI\nSUBSCRIBE news\nKEYS *\nUNSUBSCRIBE\nEXEC\nPING");
                    assert_eq!(replies.items()[4], "[[subscribe, news, 1], [], [unsubscribe, news, 0]]");
                    assert_eq!(replies.items()[5], "PONG");
                }
            });
            while !subscriber.is_finished() {
                publish_numbers(&mut publisher, "", 20);
            }
        });
    }

    fn a_blocked_client_still_gets_its_messages(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut client, mut subscriber] = [(); 2].map(|()| server.client());
        subscriber.pipeline("HELLO 3\nSUBSCRIBE news");
        subscriber.send("BLPOP list 0");
        wait_until("it to block", || client.field("INFO", "blocked_clients") == "1");
        client.call("PUBLISH news x");
        assert_eq!(subscriber.receive(), "[message, news, x]");
        client.call("RPUSH list y");
        assert_eq!(subscriber.receive(), "[list, y]");
    }

    fn shard_subscriptions_end_when_their_slot_leaves(kind) {
        let cluster = Cluster::start(&[kind; 2], "");
        let [mut client, mut subscriber] = [(); 2].map(|()| cluster.nodes[0].client());
        let slot = Slot::of_key(b"b");
        subscriber.pipeline("SSUBSCRIBE b\nSSUBSCRIBE c");
        cluster.open_migration(slot, 0, 1);
        assert_eq!(client.call("SPUBLISH b still"), 1);
        cluster.finish_migration(slot, 0, 1);
        assert_eq!(subscriber.receive_many(2), "[[smessage, b, still], [sunsubscribe, b, 1]]");
        assert_eq!(subscriber.call("SSUBSCRIBE b"), format!("-MOVED {slot} {}", cluster.nodes[1].address()));
        assert_eq!(client.call("PUBSUB SHARDCHANNELS"), "[c]");
        client.ok(&format!("CLUSTER DELSLOTS {}", Slot::of_key(b"c")));
        assert_eq!(subscriber.receive(), "[sunsubscribe, c, 0]");
        assert_eq!(subscriber.call("PING"), "PONG");
    }

    fn expiry_and_served_waits_are_notified(kind) {
        let server = Server::owning_all_slots(kind, "--notify-keyspace-events Klxg");
        let [mut client, mut blocked, mut listener] = [(); 3].map(|()| server.client());
        listener.call("PSUBSCRIBE __keyspace@0__:*");
        blocked.send("BLPOP list 0");
        wait_until("it to block", || client.field("INFO", "blocked_clients") == "1");
        client.pipeline("RPUSH list x\nSET a 1 PX 20");
        assert_eq!(payloads(&mut listener, 5), ["rpush", "lpop", "del", "expire", "expired"]);
    }
}
