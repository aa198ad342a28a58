//! MULTI, EXEC and WATCH.

use slotwise_tests::{Kind, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

on_all_kinds! {
    fn a_refused_transaction_is_retried_whole(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        client.ok("MSET {b}moved 0 {b}stays 0");
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "{b}moved");
        assert_eq!(client.pipeline("MULTI\nINCR {b}moved\nPING\nINCR {b}moved\nEXEC"), "[OK, QUEUED, QUEUED, QUEUED, [1, PONG, 2]]");

        assert_eq!(client.pipeline("MULTI\nINCR {b}stays\nINCR {b}moved"), "[OK, QUEUED, QUEUED]");
        client.send("EXEC\nINCR {b}stays");
        // Slotwise nodes run it on both sides.
        if kind != Kind::Slotwise {
            wait_until("the transaction to be retried", || rig.redirects("tryagain") > 2.0);
            assert_eq!(rig.client().call("MGET {b}stays {b}moved"), "[0, 2]");
        }
        rig.cluster.finish_migration(slot("b"), 0, 1);
        assert_eq!(client.receive_many(2), "[[1, 3], 2]");
    }

    fn a_watch_never_misses_a_change_on_the_other_side(kind) {
        let rig = Rig::start(kind);
        let (mut client, mut other) = (rig.client(), rig.client());
        client.ok("MSET {b}stays 0 {b}moves 0");
        assert_eq!(client.pipeline("WATCH {b}stays\nMULTI\nINCR {b}stays\nEXEC"), "[OK, OK, QUEUED, [1]]");

        // The watched key comes to be on the target, and the transaction's own key is still on the source.
        client.ok("WATCH {b}new");
        rig.cluster.open_migration(slot("b"), 0, 1);
        other.ok("SET {b}new 1");
        assert_eq!(client.pipeline("MULTI\nINCR {b}stays\nEXEC"), "[OK, QUEUED, (nil)]");

        client.ok("WATCH {b}moves");
        rig.cluster.migrate_keys(0, 1, "{b}moves");
        assert_eq!(client.pipeline("MULTI\nINCR {b}moves\nEXEC"), "[OK, QUEUED, (nil)]");
        assert_eq!(client.pipeline("WATCH {b}moves\nMULTI\nINCR {b}moves\nEXEC"), "[OK, OK, QUEUED, [1]]");

        client.ok("WATCH {b}moves");
        assert_eq!(other.call("INCR {b}moves"), 2);
        assert_eq!(client.pipeline("MULTI\nINCR {b}moves\nEXEC"), "[OK, QUEUED, (nil)]");

        // An abandoned watch is not inherited with its connection.
        assert_eq!(client.pipeline("WATCH {b}stays\nUNWATCH\nINCR {b}stays"), "[OK, OK, 2]");
        assert_eq!(client.pipeline("WATCH {c}\nMULTI\nSET {c} 1\nEXEC"), "[OK, OK, QUEUED, [OK]]");
        assert_eq!(client.pipeline("WATCH {b}stays\nMULTI\nINCR {b}stays\nEXEC"), "[OK, OK, QUEUED, [3]]");
    }

    fn optimistic_increments_add_up_while_their_slot_moves(kind) {
        let rig = Rig::start(kind);
        rig.client().ok("SET b 0");
        let mut clients = [(); 3].map(|()| (rig.client(), 0));
        rig.while_moving(&[slot("b")], |moves| {
            while moves() < 20 {
                std::thread::scope(|scope| {
                    for (client, commits) in &mut clients {
                        scope.spawn(move || {
                            let value = client.pipeline("WATCH b\nGET b").items()[1].integer();
                            let outcome = client.pipeline(&format!("MULTI\nSET b {}\nEXEC", value + 1)).items()[2].clone();
                            assert!(outcome.is_null() || outcome == "[OK]", "{outcome}");
                            *commits += i64::from(!outcome.is_null());
                        });
                    }
                });
            }
        });
        assert_eq!(rig.client().call("GET b").integer(), clients.iter().map(|(_, commits)| commits).sum::<i64>());
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn what_a_transaction_cannot_do_is_refused_and_changes_nothing() {
    let rig = Rig::start(Kind::Valkey);
    let mut client = rig.client();
    for (command, error) in [
        ("SET b 1", "-CROSSSLOT"),
        ("MGET a b", "-CROSSSLOT"),
        ("FLUSHDB", "-ERR 'flushdb' is not available"),
        ("NOSUCH", "-ERR unknown command"),
        ("GET", "-ERR wrong number"),
        ("MULTI", "-ERR Command 'multi' not allowed"),
    ] {
        let replies = client.pipeline(&format!("MULTI\nSET a 1\n{command}\nEXEC\nEXISTS a b"));
        assert!(replies.items()[2].to_string().starts_with(error), "{replies}");
        assert!(
            replies.to_string().ends_with("-EXECABORT Transaction discarded because of previous errors., 0]"),
            "{replies}"
        );
    }
    assert_eq!(
        client.pipeline("EXEC\nDISCARD\nMULTI\nEXEC"),
        "[-ERR EXEC without MULTI, -ERR DISCARD without MULTI, OK, []]"
    );
    assert!(
        client.pipeline("WATCH a\nMULTI\nSET b 1\nDISCARD").items()[2].to_string().starts_with("-CROSSSLOT")
    );
}

#[test]
fn select_inside_a_transaction_changes_only_that_client() {
    let rig = Rig::start(Kind::Slotwise);
    let mut client = rig.client();
    assert_eq!(
        client.pipeline("MULTI\nSELECT 2\nSET a two\nEXEC\nGET a"),
        "[OK, QUEUED, QUEUED, [OK, OK], two]"
    );
    for mut other in [rig.client(), rig.client()] {
        assert_eq!(other.pipeline("WATCH a\nMULTI\nGET a\nEXEC\nGET a"), "[OK, OK, QUEUED, [(nil)], (nil)]");
    }
}
