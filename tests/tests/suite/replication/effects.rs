//! Whatever commands a primary runs, its replicas and its log end up with the same data.

use slotwise_tests::{Contents, Kind, Server, wait_until};

use super::pair;
use crate::differential::{PACKING_LIMITS, Pair, Run};

/// The last replica of each round syncs while the commands run.
fn stay_equal(kind: Kind, replica_kinds: &[Kind]) -> Server {
    let flags = format!("{PACKING_LIMITS} --appendonly yes --auto-aof-rewrite-min-size 100kb");
    let (primary, oracle) =
        (Server::owning_all_slots(kind, &flags), Server::owning_all_slots(Kind::Valkey, PACKING_LIMITS));
    let replicas: Vec<_> =
        replica_kinds.iter().map(|kind| Server::node(*kind, &flags).replicate(&primary)).collect();
    let (run, mut keys) = (Run::from_environment(slotwise_tests::effort(6000, 15_000)), 0);
    for seed in (run.seed..).take(run.commands / 3000) {
        let latecomer = std::thread::scope(|scope| {
            let latecomer = scope.spawn(|| Server::node(Kind::Slotwise, "").replicate(&primary));
            Run { commands: 1, seed, ..run }
                .against(Pair { ours: primary.client(), theirs: oracle.client() });
            latecomer.join().unwrap()
        });
        let expected = Contents::of(&primary);
        keys += expected.keys.len();
        for replica in replicas.iter().chain([&latecomer]) {
            replica.catch_up_with(&primary);
            replica.wait_until_cluster_is_up();
            let mut found = Contents::of(replica);
            if kind == Kind::Valkey {
                // It does not tell of a consumer that a fruitless claim has created, nor of a repeated delivery.
                found.tallies.clone_from(&expected.tallies);
            }
            found.assert_equal(&expected);
            assert!(
                !replica.process.output().contains("cannot apply")
                    && !replica.process.output().contains("CRITICAL")
            );
        }
    }
    assert!(keys > 0);
    primary
}

#[test]
#[ignore = "needs valkey-server"]
fn replicas_of_both_kinds_and_the_log_follow_random_commands() {
    let mut primary = stay_equal(Kind::Slotwise, &[Kind::Slotwise, Kind::Valkey]);
    let expected = Contents::of(&primary);
    primary.recover();
    Contents::of(&primary).assert_equal(&expected);
}

#[test]
#[ignore = "needs valkey-server"]
fn a_replica_follows_valkeys_random_commands() {
    stay_equal(Kind::Valkey, &[Kind::Slotwise]);
}

#[test]
fn only_the_primary_expires_and_evicts() {
    let (primary, replica) = pair([Kind::Slotwise; 2], "--maxmemory-policy allkeys-random");
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.pipeline("READONLY\nCONFIG SET maxmemory 1");
    writer.pipeline("MULTI\nSET a 1 PX 1\nSET {a}kept 1\nCLIENT PAUSE 90000 WRITE\nEXEC");
    replica.catch_up_with(&primary);
    wait_until("the key to be hidden", || reader.call("GET a").is_null());
    assert_eq!(reader.pipeline("DBSIZE\nEXISTS a {a}kept\nKEYS *"), "[2, 1, [{a}kept]]");
    writer.ok("CLIENT UNPAUSE");
    wait_until("the key to be removed", || reader.call("DBSIZE") == 1);
    writer.ok("CONFIG SET maxmemory 1");
    wait_until("the other to be evicted", || reader.call("DBSIZE") == 0);
}

#[test]
fn a_script_chooses_who_learns_of_its_writes() {
    let (mut primary, replica) = pair([Kind::Slotwise; 2], "--appendonly yes");
    let script = "for _, name in ipairs{'NONE', 'AOF', 'REPLICA', 'ALL'} do \
        redis.set_repl(redis['REPL_' .. name]) redis.call('SET', '{a}' .. name, 1) end redis.set_repl(0)";
    assert_eq!(
        primary.client().pipeline(&format!("EVAL \"{script}\" 1 a\nSET {{a}}next 1\nWAIT 1 0")),
        "[(nil), OK, 1]"
    );
    assert_eq!(replica.client().call("KEYS *").sorted(1), "[{a}ALL, {a}REPLICA, {a}next]");
    drop(replica);
    primary.recover();
    assert_eq!(primary.client().call("KEYS *").sorted(1), "[{a}ALL, {a}AOF, {a}next]");
}

#[test]
fn a_replica_serves_blocked_readers_and_shard_subscribers() {
    let (primary, replica) = pair([Kind::Slotwise; 2], "");
    let (mut reader, mut listener) = (replica.client(), replica.client());
    reader.ok("READONLY");
    reader.send("XREAD BLOCK 0 STREAMS s $");
    assert_eq!(listener.call("SSUBSCRIBE news"), "[ssubscribe, news, 1]");
    replica.wait_for_info("blocked_clients", "1");
    primary.client().pipeline("XADD s 1-1 a b\nSPUBLISH news hello");
    assert_eq!(reader.receive(), "[[s, [[1-1, [a, b]]]]]");
    assert_eq!(listener.receive(), "[smessage, news, hello]");
}
