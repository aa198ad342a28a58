//! SAVE, BGSAVE, `save` and the snapshot at shutdown.

use rustix::process::Signal;
use slotwise_tests::{Contents, Kind, Server, on_both_kinds, wait_until};

use super::{fill, node, write_samples};

#[test]
fn a_snapshot_is_of_the_instant_at_which_it_was_asked_for() {
    let mut node = node("");
    let mut client = node.client();
    write_samples(&mut client);
    fill(&mut client, "", 1500, "old");
    fill(&mut client, "{z}", 1500, "old");
    let members: String = (0..30_000).map(|number| format!(" {number} m{number}")).collect();
    client.call_words(&format!("ZADD {{z}}huge{members}"));
    let before = Contents::of(&node);
    let changes = (0..1500).rev().map(|n| {
        format!("APPEND {{z}}key:{n} new\nDEL key:{n}\nSET {{z}}new:{n} 1\nZINCRBY {{z}}huge 0.5 m{n}\n")
    });
    let replies = client.pipeline(&format!(
        "BGSAVE\nLPOP list:large 9\n{}FUNCTION FLUSH\nFLUSHALL",
        changes.collect::<String>()
    ));
    assert_eq!(replies.items()[0], "Background saving started");
    node.wait_for_info("rdb_saves", "1");
    node.recover();
    Contents::of(&node).assert_equal(&before);
}

on_both_kinds! {
    fn save_points_cause_snapshots_and_one_at_shutdown(kind) {
        let mut node = Server::owning_all_slots(kind, "");
        let mut client = node.client();
        assert_eq!(client.pipeline("CONFIG SET save \"1 2\"\nCONFIG GET save\nSET a 1\nSET b 1"), "[OK, [save, 1 2], OK, OK]");
        wait_until("a snapshot", || client.field("INFO", "rdb_changes_since_last_save") == "0");
        client.ok("SET c 1");
        node.process.signal(Signal::TERM);
        assert!(node.process.wait().success());
        node.recover();
        assert_eq!(node.client().call("DBSIZE"), 3);

        for (order, keys) in [("SHUTDOWN", 3), ("CONFIG SET save \"1 9\"\nSHUTDOWN NOSAVE", 3), ("SHUTDOWN SAVE", 4)] {
            node.client().send(&format!("SET d 1\n{order}"));
            assert!(node.process.wait().success());
            node.recover();
            assert_eq!(node.client().call("DBSIZE"), keys, "{order}");
        }
    }
}

#[test]
fn a_snapshot_is_not_ignored_when_the_log_is_first_turned_on() {
    let (plain, mut logging) = (node(""), Server::owning_all_slots(Kind::Slotwise, super::LOGGING));
    assert_eq!(plain.client().pipeline("SET a 1\nSAVE"), "[OK, OK]");
    logging.process.kill();
    std::fs::remove_dir_all(logging.path("appendonlydir")).unwrap();
    std::fs::copy(plain.path("dump.rdb"), logging.path("dump.rdb")).unwrap();
    logging.recover();
    std::fs::remove_file(logging.path("dump.rdb")).unwrap();
    logging.recover();
    assert_eq!(logging.client().call("GET a"), "1");
}
