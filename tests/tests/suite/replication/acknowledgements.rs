//! WAIT, WAITAOF, and the settings that make writes depend on replicas.

use slotwise_tests::{Kind, on_both_kinds, wait_until};

use super::{BRISK, pair, replicated};

const TOO_FEW: &str = "-NOREPLICAS Not enough good replicas to write.";

on_both_kinds! {
    fn wait_and_waitaof_count_the_copies_of_a_connections_writes(kind) {
        let (primary, replica) = pair([kind; 2], "--appendonly yes");
        let mut client = primary.client();
        assert_eq!(client.pipeline("SET a 1\nWAIT 1 0\nWAIT 2 20\nWAITAOF 1 1 0"), "[OK, 1, 1, [1, 1]]");
        replica.process.freeze();
        assert_eq!(client.pipeline("SET a 2\nWAIT 1 20\nWAITAOF 1 0 0\nMULTI\nWAIT 1 0\nEXEC"), "[OK, 0, [1, 0], OK, QUEUED, [0]]");
        client.send("WAIT 1 0");
        primary.wait_for_info("blocked_clients", "1");
        replica.process.thaw();
        assert_eq!(client.receive(), 1);
        assert_eq!(
            client.pipeline("CONFIG SET appendonly no\nWAITAOF 1 0 0\nWAITAOF 2 0 0\nWAIT 1 -1"),
            "[OK, -ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled., \
             -ERR value is out of range, value must between 0 and 1, -ERR timeout is negative]"
        );
    }

    fn writes_need_replicas_that_are_in_touch(kind) {
        let (primary, replica) = pair([kind; 2], "");
        let mut client = primary.client();
        assert_eq!(client.pipeline("CONFIG SET min-replicas-to-write 2\nSET a 1\nGET a"), format!("[OK, {TOO_FEW}, (nil)]"));
        assert!(client.call("EVAL \"redis.call('SET', KEYS[1], 1)\" 1 a").to_string().starts_with(TOO_FEW));
        client.ok("CONFIG SET min-replicas-to-write 1 min-replicas-max-lag 1");
        replica.process.freeze();
        wait_until("writes to be refused", || client.call("SET a 1") == TOO_FEW);
        replica.process.thaw();
        wait_until("writes to be taken", || client.call("SET a 1") == "OK");
    }
}

#[test]
fn a_write_that_no_replica_holds_is_neither_answered_nor_shown() {
    let (primary, replica) = pair(
        [Kind::Slotwise; 2],
        "--min-replicas-to-ack 1 --replica-ack-timeout 90000 --min-replicas-max-lag 90",
    );
    let (mut writer, mut reader) = (primary.client(), primary.client());
    assert_eq!(writer.pipeline("SET a 1\nSET b 1"), "[OK, OK]");
    assert_eq!(replica.client().call("DBSIZE"), 2);

    replica.process.freeze();
    writer.ok("CONFIG SET replica-ack-timeout 100");
    let doubt = "-NOREPLICAS Not enough replicas hold the latest write to this slot. It has been made, but may not last.";
    assert_eq!(writer.pipeline("PING\nSET a 2\nGET b\nECHO end"), format!("[PONG, {doubt}, 1, end]"));
    assert_eq!(reader.pipeline("GET a\nGET b"), format!("[{doubt}, 1]"));
    replica.process.thaw();
    wait_until("the write to be shown", || reader.call("GET a") == "2");

    drop(replica);
    primary.wait_for_info("connected_slaves", "0");
    assert_eq!(writer.pipeline("SET a 3\nGET a"), format!("[{TOO_FEW}, 2]"));
}

#[test]
fn no_answered_write_is_lost_with_a_primary_even_one_that_is_back_at_once() {
    let flags = format!("{BRISK} --min-replicas-to-ack 1 --replica-ack-timeout 90000");
    let (mut cluster, mut count) = (replicated(Kind::Slotwise, &[0], &flags), 0);
    for (primary, replica, returns_at_once) in [(0, 3, false), (3, 0, true)] {
        let mut client = cluster.nodes[primary].client();
        client.send(&"INCR b\n".repeat(20_000));
        let first = client.receive();
        cluster.nodes[primary].process.kill();
        count = std::iter::from_fn(|| client.try_receive()).last().unwrap_or(first).integer().max(count);
        if returns_at_once {
            cluster.nodes[primary].restart();
        }
        cluster.nodes[replica].wait_for_info("role", "master");
        if !returns_at_once {
            cluster.nodes[primary].restart();
        }
        cluster.nodes[primary].catch_up_with(&cluster.nodes[replica]);
        cluster.wait_until_agreed();
        assert!(cluster.nodes[replica].client().call("GET b").integer() >= count);
    }
}
