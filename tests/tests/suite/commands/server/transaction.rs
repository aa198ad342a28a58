//! MULTI, EXEC and WATCH between several clients, and while slots move.

use slotwise_common::slot::Slot;
use slotwise_tests::{Cluster, Server, on_both_kinds, wait_until};

const ABORTED: &str = "-EXECABORT Transaction discarded because of previous errors.";
const TRY_AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

/// The slot of `{b}`, which the first of two nodes owns.
fn slot() -> Slot {
    Slot::of_key(b"b")
}

fn redirect(kind: &str, to: &Server) -> String {
    format!("-{kind} {} {}", slot(), to.address())
}

on_both_kinds! {
    fn a_refused_command_dooms_a_transaction_and_a_failed_one_does_not(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        for refused in ["NONSENSE", "GET", "MGET a b"] {
            assert_eq!(client.pipeline(&format!("MULTI\nSET a 1\n{refused}\nEXEC")).items()[3], ABORTED);
        }
        assert_eq!(
            client.pipeline("MULTI\nSET a 1\nSET b 1\nEXEC\nDBSIZE"),
            "[OK, QUEUED, QUEUED, -CROSSSLOT Keys in request don't hash to the same slot, 0]"
        );
        assert_eq!(
            client.pipeline("MULTI\nSET a x\nINCR a\nGET a\nEXEC").items()[4],
            "[OK, -ERR value is not an integer or out of range, x]"
        );
    }

    fn watch_notices_every_kind_of_change(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut client, mut other] = [(); 2].map(|()| server.client());
        let changes = [("SET a 1", true), ("DEL a", true), ("EXPIRE a 1000", true), ("FLUSHALL", true), ("GET a", false), ("SETNX a 2", false), ("COPY a a DB 1", false)];
        for (change, aborts) in changes {
            client.pipeline("SET a 1\nWATCH a");
            other.call(change);
            assert_eq!(client.pipeline("MULTI\nGET a\nEXEC").items()[2].is_null(), aborts, "{change}");
        }
        // The watch is in place before the key expires, or it finds the key gone.
        wait_until("a watched key to expire", || {
            let was_alive = client.pipeline("SET a 1 PX 50\nWATCH a\nEXISTS a").items()[2] == 1;
            wait_until("the key to go", || other.call("EXISTS a") == 0);
            let is_aborted = client.pipeline("MULTI\nGET a\nEXEC").items()[2].is_null();
            assert!(is_aborted || !was_alive);
            is_aborted
        });
    }

    fn transactions_of_many_clients_are_atomic(kind) {
        let server = Server::owning_all_slots(kind, "");
        server.client().ok("SET checked 0");
        std::thread::scope(|scope| {
            for mut client in [(); 4].map(|()| server.client()) {
                scope.spawn(move || {
                    for _ in 0..100 {
                        let replies = client.pipeline("MULTI\nINCR {a}x\nPING\nINCR {a}y\nEXEC");
                        assert_eq!(replies.items()[4].items()[0], replies.items()[4].items()[2]);
                        loop {
                            let next = client.pipeline("WATCH checked\nGET checked").items()[1].integer() + 1;
                            if !client.pipeline(&format!("MULTI\nSET checked {next}\nEXEC")).items()[2].is_null() {
                                break;
                            }
                        }
                    }
                });
            }
        });
        assert_eq!(server.client().pipeline("GET {a}y\nGET checked"), "[400, 400]");
    }

    fn a_transaction_in_a_migrating_slot_needs_all_its_keys(kind) {
        let cluster = Cluster::start(&[kind; 2], "");
        let (mut client, ask) = (cluster.nodes[0].client(), redirect("ASK", &cluster.nodes[1]));
        client.ok("MSET {b}1 1 {b}2 2 {b}3 3");
        cluster.open_migration(slot(), 0, 1);
        assert_eq!(client.pipeline("MULTI\nINCR {b}1\nINCR {b}2\nEXEC").items()[3], "[2, 3]");
        assert_eq!(client.pipeline("MULTI\nINCR {b}1\nINCR {b}new\nEXEC"), format!("[OK, QUEUED, QUEUED, {TRY_AGAIN}]"));
        assert_eq!(client.pipeline("MULTI\nINCR {b}new\nEXEC"), format!("[OK, QUEUED, {ask}]"));

        client.pipeline("MULTI\nINCR {b}1\nINCR {b}2");
        cluster.migrate_keys(0, 1, "{b}2");
        assert_eq!(client.pipeline("EXEC\nGET {b}1"), format!("[{TRY_AGAIN}, 2]"));
        client.pipeline("MULTI\nINCR {b}1");
        cluster.migrate_keys(0, 1, "{b}1");
        assert_eq!(client.call("EXEC"), ask);

        client.pipeline("MULTI\nINCR {b}3");
        cluster.finish_migration(slot(), 0, 1);
        assert_eq!(client.pipeline("EXEC\nEXEC"), format!("[{}, -ERR EXEC without MULTI]", redirect("MOVED", &cluster.nodes[1])));
        assert_eq!(cluster.nodes[1].client().call("MGET {b}1 {b}2 {b}3"), "[2, 3, 3]");
    }

    fn asking_lasts_for_a_transaction_in_an_importing_slot(kind) {
        let cluster = Cluster::start(&[kind; 2], "");
        let (mut client, moved) = (cluster.nodes[1].client(), redirect("MOVED", &cluster.nodes[0]));
        cluster.nodes[0].client().ok("MSET {b}1 1 {b}2 2 {b}3 3");
        cluster.open_migration(slot(), 0, 1);
        cluster.migrate_keys(0, 1, "{b}1 {b}2");
        assert_eq!(client.pipeline("MULTI\nINCR {b}1\nEXEC"), format!("[OK, {moved}, {ABORTED}]"));
        assert_eq!(
            client.pipeline("ASKING\nMULTI\nINCR {b}1\nINCR {b}2\nEXEC\nGET {b}1"),
            format!("[OK, OK, QUEUED, QUEUED, [2, 3], {moved}]")
        );
        assert_eq!(client.pipeline("ASKING\nMULTI\nINCR {b}1\nINCR {b}3\nEXEC").items()[4], TRY_AGAIN);
        assert_eq!(client.pipeline("ASKING\nMULTI\nINCR {b}new\nINCR {b}new\nEXEC").items()[4], "[1, 2]");
    }

    fn a_watched_key_that_migrates_counts_as_changed(kind) {
        let cluster = Cluster::start(&[kind; 2], "");
        let mut client = cluster.nodes[0].client();
        client.pipeline("MSET {b}watched 1 {b}other 1\nWATCH {b}watched");
        cluster.open_migration(slot(), 0, 1);
        cluster.migrate_keys(0, 1, "{b}watched");
        assert_eq!(client.pipeline("MULTI\nINCR {b}other\nEXEC"), "[OK, QUEUED, (nil)]");
    }
}
