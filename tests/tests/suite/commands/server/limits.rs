//! Clients that do not read what they are sent.

use slotwise_tests::{Client, Kind, Server, on_both_kinds, wait_until};

use super::{number, wait_for_field};

const CLOSED: &str = "client_output_buffer_limit_disconnections";

/// In 128 messages. Returns how many subscribers the last one reached.
fn publish_a_megabyte(client: &mut Client) -> i64 {
    (0..128).for_each(|_| client.send_args(&[&b"PUBLISH"[..], b"news", &[b'x'; 8192]]));
    client.receive_many(128).items()[127].integer()
}

on_both_kinds! {
    fn the_hard_limit_closes_only_the_subscriber_that_lags(kind) {
        let server = Server::node(kind, "");
        let [mut admin, mut stalled, mut reading] = [(); 3].map(|()| server.client());
        admin.ok("CONFIG SET client-output-buffer-limit 'pubsub 4mb 0 0'");
        stalled.call("SUBSCRIBE news");
        reading.call("SUBSCRIBE news");
        wait_until("one subscriber to be closed", || {
            let receivers = publish_a_megabyte(&mut admin);
            assert_eq!(reading.receive_many(128).items()[127].items()[2].bytes().len(), 8192);
            receivers == 1
        });
        wait_for_field(&mut admin, CLOSED, 1);
    }

    fn the_soft_limit_closes_a_subscriber_that_stays_over_it(kind) {
        let server = Server::node(kind, "");
        let [mut admin, mut stalled] = [(); 2].map(|()| server.client());
        admin.ok("CONFIG SET client-output-buffer-limit 'pubsub 0 1mb 100000'");
        stalled.call("SUBSCRIBE news");
        // Far more than the socket's buffers take.
        (0..24).for_each(|_| assert_eq!(publish_a_megabyte(&mut admin), 1));
        assert_eq!(number(&mut admin, CLOSED), 0);
        admin.ok("CONFIG SET client-output-buffer-limit 'pubsub 0 1mb 1'");
        wait_for_field(&mut admin, CLOSED, 1);
        assert_eq!(publish_a_megabyte(&mut admin), 0);
    }

    fn the_normal_limit_closes_a_client_and_a_monitor(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut admin, mut client, mut monitor] = [(); 3].map(|()| server.client());
        admin.pipeline("CONFIG SET client-output-buffer-limit 'normal 2mb 0 0'\nSETRANGE big 1000000 x");
        client.send(&"GET big\n".repeat(100));
        wait_for_field(&mut admin, CLOSED, 1);
        monitor.ok("MONITOR");
        wait_until("the monitor to be closed", || {
            publish_a_megabyte(&mut admin);
            number(&mut admin, CLOSED) == 2
        });
    }
}

#[test]
fn subscriptions_count_against_the_query_buffer_limit() {
    let server = Server::node(Kind::Slotwise, "--client-query-buffer-limit 1mb");
    let mut client = server.client();
    let subscribe = |number: &u32| {
        client.send_args(&["SUBSCRIBE", &format!("{number:010000}")]);
        client.try_receive().is_some()
    };
    assert!((90..110).contains(&(0..200).take_while(subscribe).count()));
    wait_for_field(&mut server.client(), "pubsub_channels", 0);
}
