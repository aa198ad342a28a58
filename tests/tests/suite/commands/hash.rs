//! The hash commands.

use slotwise_tests::{Kind, Server, on_both_kinds};

on_both_kinds! {
    fn a_hash_is_packed_and_in_order_up_to_its_limits(kind) {
        let server = Server::owning_all_slots(kind, "--hash-max-listpack-entries 3 --hash-max-listpack-value 4");
        let mut client = server.client();
        for (change, encoding) in
            [("b 1234", "listpack"), ("d 4", "hashtable"), ("b 12345", "hashtable")]
        {
            client.pipeline("DEL h\nHSET h c 1 b 2 a 3");
            assert_eq!(client.pipeline("HKEYS h\nHSCAN h 77 COUNT 1"), "[[c, b, a], [0, [c, 1, b, 2, a, 3]]]");
            client.call(&format!("HSET h {change}"));
            assert_eq!(client.call("OBJECT ENCODING h"), encoding, "{change}");
        }
    }
}

#[test]
fn endless_picks_close_only_the_client_that_asked() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let (mut client, mut greedy) = (server.client(), server.client());
    client.ok("CONFIG SET client-output-buffer-limit \"normal 1mb 0 0\"");
    assert_eq!(client.call("HSET h a 1"), 1);
    greedy.send("HRANDFIELD h -4611686018427387903 WITHVALUES");
    assert_eq!(greedy.try_receive(), None);
    assert_eq!(client.call("HRANDFIELD h -2 WITHVALUES"), "[a, 1, a, 1]");
}

on_both_kinds! {
    fn scans_can_leave_out_values_and_scores(kind) {
        let node = Server::owning_all_slots(kind, "");
        let replies = node.client().pipeline("HSET h f v\nZADD z 1 m\nHSCAN h 0 NOVALUES\nZSCAN z 0 NOSCORES\nHSCAN h 0 NOSCORES");
        assert_eq!(replies, "[1, 1, [0, [f]], [0, [m]], -ERR NOSCORES option can only be used in ZSCAN]");
    }
}
