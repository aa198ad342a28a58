//! `slotwise cluster`.

use std::process::Command;

use serde_json::Value as Json;
use slotwise_common::slot::Slot;
use slotwise_tests::{Cluster, Kind, Process, Server, on_all_kinds, slotwise, wait_until};

use crate::proxy::reshard::under_checked_load;
use crate::proxy::rig::slot;

fn command(seed: &Server, args: &str) -> Command {
    let mut command = slotwise();
    command.args(["cluster", "--seed", &seed.address()]).args(args.split_whitespace());
    command
}

/// Its exit status, and what it has printed.
fn attempt(seed: &Server, args: &str) -> (i32, String) {
    let output = command(seed, args).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
pub fn run(seed: &Server, args: &str) -> Json {
    let (code, output) = attempt(seed, &format!("{args} --json --yes"));
    assert_eq!(code, 0, "{args}: {output}");
    serde_json::from_str(&output).unwrap()
}

fn column(report: &Json, list: &str, field: &str) -> Vec<String> {
    let text = |value: &Json| value.as_str().map_or(value.to_string(), str::to_owned);
    let mut values: Vec<_> =
        report[list].as_array().into_iter().flatten().map(|item| text(&item[field])).collect();
    values.sort();
    values
}

fn addresses(nodes: &[Server]) -> String {
    nodes.iter().map(|node| node.address() + " ").collect()
}

const KEYS: i64 = 6000;

fn fill(proxy: &Server, db: u8) {
    let mut client = proxy.client();
    client.ok(&format!("SELECT {db}"));
    assert_eq!(
        client.call_words(
            &(0..KEYS).fold("MSET".to_owned(), |words, key| words + &format!(" key:{key} {key}"))
        ),
        "OK"
    );
}

fn assert_filled(proxy: &Server, db: u8) {
    let mut client = proxy.client();
    client.ok(&format!("SELECT {db}"));
    let values =
        client.call_words(&(0..KEYS).fold("MGET".to_owned(), |words, key| words + &format!(" key:{key}")));
    assert!(values.items().iter().map(|value| value.integer()).eq(0..KEYS));
}

/// The new shards have the weight `share`.
fn grow_and_shrink(method: &str, share: f64) {
    let cluster = Cluster::start(&[Kind::Slotwise; 3], "");
    let (seed, proxy, extra) =
        (&cluster.nodes[0], cluster.proxy(""), [(); 3].map(|()| Server::node(Kind::Slotwise, "")));
    [0, 7].into_iter().for_each(|db| fill(&proxy, db));
    under_checked_load(&proxy, || {
        let weights: String =
            extra.iter().map(|node| format!(" --weight {}={share}", node.address())).collect();
        let report = if share == 1.0 {
            run(seed, &format!("add-node {} --rebalance --method {method}", addresses(&extra)))
        } else {
            run(seed, &format!("add-node {}", addresses(&extra)));
            run(seed, &format!("rebalance --method {method}{weights}"))
        };
        assert!(column(&report, "moves", "method").iter().all(|used| used == method));
        let counts = column(&run(seed, "status"), "nodes", "slot_count");
        let is_fair = |count: &String| {
            [1.0, share].iter().any(|weight| {
                (count.parse::<f64>().unwrap() - 16384.0 * weight / (3.0 + 3.0 * share)).abs() < 1.0
            })
        };
        assert!(counts.len() == 6 && counts.iter().all(is_fair), "{counts:?}");
        run(seed, &format!("remove-node {} --method {method}", addresses(&extra)));
    });
    assert_eq!(column(&run(seed, "status"), "nodes", "slot_count"), ["5461", "5461", "5462"]);
    run(seed, "check");
    [0, 7].into_iter().for_each(|db| assert_filled(&proxy, db));
    assert!(method == "setslot" || proxy.metric("slotwise_proxy_redirects_total{kind=\"ask\"}") == 0.0);
}

#[test]
fn three_shards_become_six_and_three_again_atomically() {
    grow_and_shrink("atomic", 1.0);
}

#[test]
fn three_shards_become_six_and_three_again_key_by_key() {
    grow_and_shrink("setslot", slotwise_tests::effort(0.1, 1.0));
}

#[test]
#[ignore = "needs valkey-server and redis-server"]
fn each_pair_of_kinds_gets_the_method_that_it_can_use() {
    let cluster =
        Cluster::start(&[Kind::Slotwise, Kind::Slotwise, Kind::Valkey, Kind::Valkey, Kind::Redis], "");
    let (seed, proxy) = (&cluster.nodes[0], cluster.proxy(""));
    fill(&proxy, 0);
    let give = |node: usize| format!("move --slots 0-99,200 --to {}", &cluster.nodes[node].id()[..12]);
    for (node, method) in
        [(1, "atomic"), (2, "setslot"), (3, "atomic"), (1, "setslot"), (4, "setslot"), (0, "setslot")]
    {
        assert_eq!(
            attempt(seed, &format!("{} --method atomic --dry-run", give(node))).0,
            if method == "atomic" { 0 } else { 2 }
        );
        assert_eq!(column(&run(seed, &give(node)), "moves", "method"), [method]);
    }
    assert_filled(&proxy, 0);
    seed.client().pipeline(&format!("SELECT 3\nSET {} 1", crate::proxy::rig::tag(Slot::from_low_bits(5))));
    let (code, output) = attempt(seed, &format!("{} --yes", give(4)));
    assert!(code == 1 && output.contains("keys in database 3"), "{output}");
    run(seed, "check");
}

on_all_kinds! {
    fn a_cluster_is_created_once_fails_over_and_loses_a_shard(kind) {
        let nodes = [(); 6].map(|()| Server::node(kind, ""));
        let (seed, create) = (&nodes[1], format!("create {} --replicas 1", addresses(&nodes)));
        assert_eq!([attempt(seed, &create).0, attempt(seed, &format!("{create} --dry-run")).0], [4, 0]);
        assert_eq!([(); 2].map(|()| run(seed, &create)["plan"].as_array().unwrap().len()), [6, 0]);
        nodes[3].wait_until_following(&nodes[0]);
        run(seed, &format!("failover {}", nodes[3].address()));
        nodes[0].wait_until_following(&nodes[3]);
        run(seed, &format!("move --slots 1-5460 --to {}", seed.address()));
        run(seed, &format!("remove-node {}", nodes[3].address()));
        let status = run(seed, "status");
        assert_eq!(column(&status, "nodes", "role"), ["primary", "primary", "replica", "replica", "replica"]);
        assert_eq!(run(seed, &format!("remove-node {}", nodes[3].address()))["plan"], Json::Array(Vec::new()));
    }

    fn fix_repairs_every_interrupted_step_an_uncovered_slot_and_stray_keys(kind) {
        let cluster = Cluster::start(&[kind; 3], "");
        let (source, target, proxy) = (&cluster.nodes[0], &cluster.nodes[1], cluster.proxy(""));
        let tags = [1, 2, 3, 4, 5, 6].map(|number| crate::proxy::rig::tag(Slot::from_low_bits(number)));
        tags.iter().for_each(|tag| source.client().ok(&format!("MSET {tag}a 1 {tag}b 2")));
        target.client().ok(&format!("CLUSTER SETSLOT 1 IMPORTING {}", source.id()));
        for tag in &tags[1..5] {
            cluster.open_migration(slot(tag), 0, 1);
        }
        cluster.migrate_keys(0, 1, &format!("{}a", tags[2]));
        cluster.migrate_keys(0, 1, &format!("{0}a {0}b", tags[3]));
        source.client().ok(&format!("CLUSTER SETSLOT 4 NODE {}", target.id()));
        cluster.migrate_keys(0, 1, &format!("{}a", tags[4]));
        target.client().pipeline(&format!("ASKING\nSET {}b stale", tags[4]));
        [source, target].iter().for_each(|node| node.client().ok("CLUSTER SETSLOT 5 STABLE"));
        cluster.nodes.iter().for_each(|node| _ = node.client().call("CLUSTER DELSLOTS 6"));
        let (code, output) = attempt(source, "check");
        assert!(code == 3 && ["no node claims", "is migrating", "that it does not own"].iter().all(|text| output.contains(text)), "{output}");
        assert!(attempt(source, "status").1.contains("\n    0 >"));
        run(source, "fix");
        tags.iter().for_each(|tag| assert_eq!(proxy.client().call(&format!("MGET {tag}a {tag}b")), "[1, 2]", "{tag}"));
        assert_eq!(proxy.client().call("DBSIZE"), 12);
    }
}

#[test]
fn a_killed_move_is_finished_by_the_same_command() {
    for method in ["atomic", "setslot"] {
        let cluster = Cluster::start(&[Kind::Slotwise; 2], "--cluster-slot-migration-rate-limit 1");
        let (source, target, proxy) = (&cluster.nodes[0], &cluster.nodes[1], cluster.proxy(""));
        fill(&proxy, 0);
        let give = format!("move --slots 0-4000 --to {} --method {method}", target.address());
        // The target takes no key for now, which stops the tool in the middle.
        target.client().ok("CLIENT PAUSE 90000 WRITE");
        let mut tool = Process::spawn(command(source, &format!("{give} --yes")), &source.path("tool.log"));
        wait_until("the move to begin", || {
            column(&run(source, "migrations"), "migrations", "method") == [method]
        });
        tool.kill();
        source.client().ok("CONFIG SET cluster-slot-migration-rate-limit 0");
        target.client().ok("CLIENT UNPAUSE");
        run(source, &give);
        assert_eq!(column(&run(source, "status"), "nodes", "slots"), ["0-4000,8192-16383", "4001-8191"]);
        run(source, "check");
        assert_filled(&proxy, 0);
    }
}

#[test]
fn rebalancing_by_keys_follows_weights_and_a_cancel_ends_a_move() {
    let cluster = Cluster::start(&[Kind::Slotwise; 2], "");
    let (seed, proxy) = (&cluster.nodes[0], cluster.proxy(""));
    fill(&proxy, 0);
    run(seed, &format!("rebalance --by keys --weight {}=2", seed.address()));
    assert!((seed.client().call("DBSIZE").integer() - KEYS * 2 / 3).abs() < 10);

    seed.client().ok("CONFIG SET cluster-slot-migration-rate-limit 1");
    let mut tool = Process::spawn(command(seed, "rebalance --yes"), &seed.path("tool.log"));
    wait_until("the move to begin", || attempt(seed, "status").1.contains(">>>"));
    run(seed, "cancel");
    assert!(
        tool.wait().code() == Some(1)
            && tool.output().contains("cancelled")
            && !tool.output().contains('\x1b')
    );
    assert_filled(&proxy, 0);
}

#[test]
fn bad_requests_and_missing_nodes_have_their_own_exit_codes() {
    let (mut cluster, other) =
        (Cluster::start(&[Kind::Slotwise; 2], ""), Server::owning_all_slots(Kind::Slotwise, ""));
    let gone = cluster.nodes.pop().unwrap().address();
    for (args, code, text) in [
        ("move --slots 9-1 --to x".to_owned(), 2, "range"),
        ("move --slots 1 --to nobody".into(), 2, "no node \"nobody\""),
        (format!("add-node {}", other.address()), 2, "has slots"),
        (format!("create {} {}", other.address(), other.address()), 2, "slots of its own"),
        (format!("move --slots 1 --to {gone}"), 5, "cannot reach"),
        ("rebalance".into(), 5, "cannot reach"),
        ("fix".into(), 5, "--force"),
        ("check --json".into(), 3, "\"ok\":false"),
        (format!("remove-node {gone} --yes"), 5, "--force"),
        (format!("remove-node {gone} --yes --force"), 0, "Give up"),
        ("fix --yes".into(), 0, "agree"),
    ] {
        let (found, output) = attempt(&cluster.nodes[0], &args);
        assert!(found == code && output.contains(text), "{args}: {found} {output}");
    }
}
