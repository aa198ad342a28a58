//! XREAD and XREADGROUP when they have to wait.

use slotwise_tests::{Server, on_both_kinds};

use crate::commands::list::blocked;

on_both_kinds! {
    fn every_reader_gets_what_came_after_it_began_to_wait(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut writer = server.client();
        writer.call("XADD {s}old 1 f before");
        let mut both = blocked(&server, "XREAD BLOCK 0 STREAMS {s}new {s}old $ $");
        let mut one = blocked(&server, "HELLO 3\nXREAD BLOCK 0 COUNT 1 STREAMS {s}old $");
        let mut later = blocked(&server, "XREAD BLOCK 0 STREAMS {s}old 3");
        writer.pipeline("MULTI\nXADD {s}old 2 f a\nXADD {s}old 3 f b\nEXEC");
        assert_eq!(both.receive(), "[[{s}old, [[2-0, [f, a]], [3-0, [f, b]]]]]");
        assert_eq!(one.receive_many(2).items()[1], "[{s}old, [[2-0, [f, a]]]]");
        writer.call("XADD {s}old 4 f c");
        assert_eq!(later.receive(), "[[{s}old, [[4-0, [f, c]]]]]");
    }

    fn a_reader_waits_through_changes_that_leave_nothing_to_read(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut reader = blocked(&server, "XREAD BLOCK 0 STREAMS s $");
        server.client().pipeline("MULTI\nXADD s 1 f v\nXDEL s 1\nEXEC\nDEL s\nSET s text\nDEL s\nXADD s 2 f v");
        assert_eq!(reader.receive(), "[[s, [[2-0, [f, v]]]]]");
    }

    fn a_wait_times_out(kind) {
        let server = Server::owning_all_slots(kind, "");
        let requests = "XGROUP CREATE s g $ MKSTREAM\nXREAD BLOCK 1 STREAMS s $\n\
                        XREADGROUP GROUP g ann BLOCK 1 STREAMS s >\nXREADGROUP GROUP g ann BLOCK 0 STREAMS s 0";
        assert_eq!(server.client().pipeline(requests), "[OK, (nil), (nil), [[s, []]]]");
    }

    fn a_group_serves_its_consumers_in_turn(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut writer = server.client();
        writer.pipeline("XGROUP CREATE s g $ MKSTREAM\nXGROUP CREATE s other $");
        let [mut ann, mut bob, mut cat] = ["g ann", "g bob", "other cat"]
            .map(|member| blocked(&server, &format!("XREADGROUP GROUP {member} BLOCK 0 STREAMS s >")));
        writer.pipeline("XADD s 1 f a\nXADD s 2 f b");
        assert_eq!(ann.receive(), "[[s, [[1-0, [f, a]]]]]");
        assert_eq!(bob.receive(), "[[s, [[2-0, [f, b]]]]]");
        assert_eq!(cat.receive(), "[[s, [[1-0, [f, a]]]]]");
        assert_eq!(writer.call("XPENDING s g"), "[2, 1-0, 2-0, [[ann, 1], [bob, 1]]]");
    }

    fn a_consumer_is_told_when_its_group_goes(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut writer = server.client();
        for (change, error) in [
            ("XGROUP DESTROY s g", "-NOGROUP"),
            ("DEL s", "-NOGROUP"),
            ("FLUSHALL", "-NOGROUP"),
            ("PEXPIRE s 1", "-NOGROUP"),
            ("SET s text", "-WRONGTYPE"),
        ] {
            writer.ok("XGROUP CREATE s g $ MKSTREAM");
            let mut consumer = blocked(&server, "XREADGROUP GROUP g ann BLOCK 0 STREAMS s >");
            writer.call(change);
            let reply = consumer.receive();
            assert!(reply.to_string().starts_with(error), "{change}: {reply}");
        }
    }
}
