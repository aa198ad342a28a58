//! SETSLOT reaches the replicas first, and an open migration outlasts a failover.

use slotwise_common::slot::Slot;
use slotwise_tests::{Cluster, Kind, Server, on_both_kinds, redis_cli, wait_until};

use super::{BRISK, replicated};
use crate::persistence::fill;

const TOO_FEW: &str = "-NOREPLICAS Not enough good replicas to write.";

/// What a node says of its own open slots, and of who owns which.
fn slot_states(node: &Server) -> (Vec<String>, String) {
    let text = node.client().call("CLUSTER NODES").to_string();
    let mut owners: Vec<_> = text
        .lines()
        .filter(|line| !line.contains("handshake"))
        .map(|line| {
            line.split(' ')
                .enumerate()
                .filter(|(index, field)| *index == 0 || *index >= 8 && !field.starts_with('['))
                .map(|(_, field)| field)
                .collect::<String>()
        })
        .collect();
    owners.sort();
    (
        text.split_whitespace().filter(|field| field.starts_with('[')).map(str::to_owned).collect(),
        owners.join(" "),
    )
}

on_both_kinds! {
    fn a_slow_replica_fails_the_command_and_ends_up_agreeing(kind) {
        let mut cluster = Cluster::start(&[Kind::Slotwise; 2], "--cluster-setslot-timeout-unit ms");
        cluster.add_replica(0, kind, "");
        let [primary, other, replica] = &cluster.nodes[..] else { unreachable!() };
        let (mut client, own, peer) = (primary.client(), primary.id(), other.id());
        for change in [format!("1 MIGRATING {peer}"), "1 STABLE".to_owned(), format!("9000 IMPORTING {peer}"), format!("9000 NODE {own}")] {
            let before = slot_states(primary);
            replica.process.freeze();
            assert_eq!(client.call(&format!("CLUSTER SETSLOT {change} TIMEOUT 50")), TOO_FEW);
            assert_eq!(slot_states(primary), before);
            replica.process.thaw();
            replica.catch_up_with(primary);
            wait_until("the replica to agree", || slot_states(replica) == before);

            client.ok(&format!("CLUSTER SETSLOT {change} TIMEOUT 0"));
            assert_ne!(slot_states(primary), before);
            assert!(slot_states(replica).0 == slot_states(primary).0 || change.contains("NODE"));
            wait_until("the replica to agree", || slot_states(replica) == slot_states(primary));
        }
    }

    fn a_full_sync_brings_the_open_slots(kind) {
        for kinds in [[kind, Kind::Slotwise], [Kind::Slotwise, kind]] {
            let mut cluster = Cluster::start(&[kinds[0]; 2], "");
            cluster.open_migration(Slot::from_low_bits(1), 0, 1);
            cluster.open_migration(Slot::from_low_bits(9000), 1, 0);
            let replica = Server::node(kinds[1], "");
            replica.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", cluster.nodes[0].port));
            cluster.nodes.push(replica);
            cluster.wait_until_agreed();
            let replica = cluster.nodes.pop().unwrap().replicate(&cluster.nodes[0]);
            assert_eq!(slot_states(&replica), slot_states(&cluster.nodes[0]));
        }
    }
}

#[test]
fn the_wait_is_two_seconds_unless_a_timeout_in_seconds_says_otherwise() {
    let cluster = replicated(Kind::Slotwise, &[0], "");
    let [mut default, mut seconds, mut unlimited] = [(); 3].map(|()| cluster.nodes[0].client());
    let order = |slot: u16, option: &str| {
        format!("CLUSTER SETSLOT {slot} MIGRATING {} {option}", cluster.nodes[1].id())
    };
    cluster.nodes[3].process.freeze();
    seconds.send(&order(1, "TIMEOUT 80"));
    unlimited.send(&order(2, "TIMEOUT 0"));
    assert_eq!(default.call(&order(3, "")), TOO_FEW);
    assert_eq!(slot_states(&cluster.nodes[0]).0, [""; 0]);
    cluster.nodes[3].process.thaw();
    assert_eq!([seconds.receive(), unlimited.receive()], ["OK", "OK"]);
    wait_until("the replica to agree", || slot_states(&cluster.nodes[3]) == slot_states(&cluster.nodes[0]));
    assert_eq!(slot_states(&cluster.nodes[3]).0.len(), 2);
}

/// Shard 0 gives a slot to shard 1, and the primary of `victim` dies after each of the steps in turn.
fn survives_a_kill_at_each_step(victim: usize) {
    let (mut cluster, mut primaries) = (replicated(Kind::Slotwise, &[0, 1], BRISK), [0, 1, 2]);
    let mut tags =
        (0..).map(|number| format!("{{{number}}}")).filter(|tag| Slot::of_key(tag.as_bytes()).index() < 5000);
    for steps in 1..=6 {
        let (tag, [source, target, third]) =
            (tags.next().unwrap(), primaries.map(|index| &cluster.nodes[index]));
        let (slot, mut client) = (Slot::of_key(tag.as_bytes()), source.client());
        fill(&mut client, &tag, 40, "value");
        assert_eq!(client.call("WAIT 1 0"), 1);
        let handover = format!("CLUSTER SETSLOT {slot} NODE {} TIMEOUT 0", target.id());
        let moved = (0..if steps == 3 { 20 } else { 40 }).map(|number| format!(" {tag}key:{number}"));
        let orders = [
            (target, format!("CLUSTER SETSLOT {slot} IMPORTING {} TIMEOUT 0", source.id())),
            (source, format!("CLUSTER SETSLOT {slot} MIGRATING {} TIMEOUT 0", target.id())),
            (
                source,
                format!("MIGRATE 127.0.0.1 {} \"\" 0 60000 KEYS{}", target.port, moved.collect::<String>()),
            ),
            (target, handover.clone()),
            (source, handover.clone()),
            (third, handover),
        ];
        orders[..steps].iter().for_each(|(node, order)| node.client().ok(order));

        let (dead, heir) = (primaries[victim], 3 + 2 * victim - primaries[victim]);
        cluster.nodes[dead].process.kill();
        primaries[victim] = heir;
        cluster.nodes[heir].wait_for_info("role", "master");
        let id = cluster.nodes[heir].id();
        for node in cluster.nodes.iter().enumerate().filter(|(index, _)| *index != dead).map(|(_, node)| node)
        {
            let is_heir = |line: &str| line.starts_with(&id) && line.contains("master");
            wait_until("all to know the heir", || {
                node.client().call("CLUSTER NODES").to_string().lines().any(is_heir)
            });
            node.wait_until_cluster_is_up();
        }
        let address = cluster.nodes[2].address();
        // It fails if it has found anything to fix, and the check after it is what counts.
        let output = redis_cli(&format!("--cluster fix {address} --cluster-fix-with-unreachable-masters"))
            .unwrap_or_else(|output| output);
        cluster.nodes[dead].restart();
        cluster.nodes[dead].catch_up_with(&cluster.nodes[heir]);
        cluster.wait_until_agreed();
        wait_until(&format!("no slot to be open after step {steps}:\n{output}"), || {
            cluster.nodes.iter().all(|node| slot_states(node).0.is_empty())
        });
        redis_cli(&format!("--cluster check {address}")).unwrap();
        let counts = primaries.map(|index| {
            cluster.nodes[index].client().call(&format!("CLUSTER COUNTKEYSINSLOT {slot}")).integer()
        });
        let owner = primaries.iter().position(|index| *index == cluster.owner(slot)).unwrap();
        assert!(
            counts[owner] == 40 && counts.iter().sum::<i64>() == 40,
            "step {steps}: {counts:?}\n{output}"
        );
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_completes_a_move_whose_source_dies_at_any_step() {
    survives_a_kill_at_each_step(0);
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_completes_a_move_whose_target_dies_at_any_step() {
    survives_a_kill_at_each_step(1);
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_completes_a_move_with_a_key_on_both_sides() {
    let cluster = replicated(Kind::Slotwise, &[], "");
    let mut client = cluster.nodes[0].client();
    client.pipeline("HSET b a 1 b 2\nSET {b}other 1");
    cluster.open_migration(Slot::of_key(b"b"), 0, 1);
    client.ok(&format!("MIGRATE 127.0.0.1 {} b 0 60000 COPY", cluster.nodes[1].port));
    let output =
        redis_cli(&format!("--cluster fix {}", cluster.nodes[2].address())).unwrap_or_else(|output| output);
    assert_eq!([0, 1].map(|index| cluster.nodes[index].client().call("DBSIZE")), [2, 0], "{output}");
}
