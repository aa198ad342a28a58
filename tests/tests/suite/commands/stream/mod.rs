//! The stream commands.

mod blocking;
mod exchange;
mod migration;

use slotwise_tests::{Server, on_both_kinds};

on_both_kinds! {
    fn ids_from_the_clock_only_go_up(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        let clock = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis();
        let (before, ids, after) = (clock(), client.pipeline(&"XADD s * f v\n".repeat(200)), clock());
        let parse = |id: String| id.split('-').map(|half| half.parse().unwrap()).collect();
        let ids: Vec<Vec<u128>> = ids.items().iter().map(|id| parse(id.to_string())).collect();
        assert!(ids.is_sorted_by(|earlier, later| earlier < later));
        assert!(ids.iter().all(|id| (before..=after).contains(&id[0])));

        let max = u64::MAX;
        client.ok(&format!("XSETID s {}-{max}", max - 1));
        assert_eq!(client.call("XADD s * f v"), format!("{max}-0"));
        client.ok(&format!("XSETID s {max}-{max}"));
        assert!(client.call("XADD s * f v").to_string().contains("exhausted"));
    }

    fn approximate_trimming_removes_whole_parts(kind) {
        let server = Server::owning_all_slots(kind, "--stream-node-max-entries 10 --stream-node-max-bytes 1000");
        let mut client = server.client();
        client.pipeline(&"XADD small * f v\n".repeat(35));
        assert_eq!(client.pipeline("XTRIM small MAXLEN ~ 8 LIMIT 19\nXTRIM small MAXLEN ~ 8"), "[10, 10]");
        client.pipeline(&format!("XADD large * f {}\n", "x".repeat(400)).repeat(9));
        assert_eq!(client.call("XTRIM large MAXLEN ~ 4"), 4);
    }

    fn watch_sees_entries_but_not_their_consumers(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut watcher, mut other] = [server.client(), server.client()];
        other.call("XADD s 1 f v");
        for (command, is_seen) in [
            ("XGROUP CREATE s g 0", false),
            ("XREADGROUP GROUP g ann STREAMS s >", false),
            ("XCLAIM s g bob 0 1", false),
            ("XACK s g 1", false),
            ("XDEL s 9", false),
            ("XDEL s 1", true),
            ("XADD s 2 f v", true),
            ("XTRIM s MAXLEN 0", true),
        ] {
            watcher.ok("WATCH s");
            assert!(!other.call(command).is_error());
            assert_eq!(watcher.pipeline("MULTI\nEXEC").items()[1].is_null(), is_seen, "{command}");
        }
    }

    fn each_change_is_notified_once(kind) {
        let server = Server::owning_all_slots(kind, "--notify-keyspace-events EA");
        let mut listener = server.client();
        listener.call("PSUBSCRIBE *");
        server.client().pipeline(
            "XGROUP CREATE s g 0 MKSTREAM\nXADD s 1 f v\nXADD s MAXLEN 1 2 f v\nXTRIM s MAXLEN 1\n\
             XREADGROUP GROUP g ann STREAMS s >\nXCLAIM s g ann 0 2\nXAUTOCLAIM s g bob 0 0\nXACK s g 2\n\
             XGROUP DELCONSUMER s g ann\nXGROUP DELCONSUMER s g ann\nXGROUP SETID s g 0\nXSETID s 3\n\
             XDEL s 2\nXDEL s 2\nXGROUP DESTROY s g\nDEL s",
        );
        let events = "xgroup-create xadd xadd xtrim xgroup-createconsumer xgroup-createconsumer \
                      xgroup-delconsumer xgroup-setid xsetid xdel xgroup-destroy del";
        for event in events.split(' ') {
            assert_eq!(listener.receive().items()[2], format!("__keyevent@0__:{event}"));
        }
    }

    fn only_reading_something_makes_a_consumer_active(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.pipeline("XGROUP CREATE s g 0 MKSTREAM\nXREADGROUP GROUP g ann STREAMS s >");
        client.pipeline("XADD s 1 f v\nXREADGROUP GROUP g bob STREAMS s >");
        let consumers = client.call("XINFO CONSUMERS s g");
        let inactive = |index: usize| consumers.items()[index].items()[7].integer();
        assert!(inactive(0) == -1 && inactive(1) >= 0, "{consumers}");
    }
}
