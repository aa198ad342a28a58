//! The product's promise: plain pipelining clients notice nothing of a reshard.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::channel;

use slotwise_common::command::table;
use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Server, effort, on_all_kinds, redis_cli, wait_until};

use super::rig::{RaiseOnDrop, Rig, slot, tag};
use crate::differential::{PACKING_LIMITS, Pair, Run};

const CLIENTS: usize = 50;
/// The reshard sets the load's pace, so that a slow machine does the same work: this many clients
/// send a pipeline for each slot that starts to move.
const CLIENTS_PER_SLOT: usize = 5;

/// Knows the reply that each of its commands must get, if none is lost, doubled or reordered.
struct Checker {
    id: usize,
    client: Client,
    random: fastrand::Rng,
    counters: HashMap<String, i64>,
    shared_increments: HashMap<Slot, i64>,
}

impl Checker {
    fn new(id: usize, proxy: &Server) -> Self {
        let (counters, shared_increments) = Default::default();
        Self {
            id,
            client: proxy.client(),
            random: fastrand::Rng::with_seed(id as u64),
            counters,
            shared_increments,
        }
    }

    fn counter(&mut self, key: &str) -> &mut i64 {
        self.counters.entry(key.to_owned()).or_default()
    }

    /// One pipeline over these slots. Each operation depends on the one before it on its key.
    fn round(&mut self, slots: &[Slot]) {
        let (mut commands, mut expected) = (String::new(), Vec::new());
        for _ in 0..12 {
            let [here, there] = [(); 2].map(|()| slots[self.random.usize(..slots.len())]);
            let [x, y, z] = [(here, "x"), (here, "y"), (there, "z")]
                .map(|(slot, name)| format!("{}{}{name}", tag(slot), self.id));
            let (command, reply) = match self.random.u8(..8) {
                0 => {
                    let value = self.random.i64(1..1000);
                    [&x, &y, &z].into_iter().for_each(|key| *self.counter(key) = value);
                    (format!("MSET {x} {value} {z} {value} {y} {value}"), Some("OK".to_owned()))
                }
                1 => {
                    let values = [&y, &z, &x]
                        .map(|key| self.counters.get(key).map_or("(nil)".to_owned(), i64::to_string));
                    (format!("MGET {y} {z} {x}"), Some(format!("[{}]", values.join(", "))))
                }
                2 => (
                    format!("DEL {x} {y}"),
                    Some([&x, &y].iter().filter_map(|key| self.counters.remove(*key)).count().to_string()),
                ),
                3 => {
                    *self.shared_increments.entry(here).or_default() += 1;
                    (format!("INCR {}shared", tag(here)), None)
                }
                _ => {
                    let key = [&x, &x, &y, &z][self.random.usize(..4)];
                    *self.counter(key) += 1;
                    (format!("INCR {key}"), Some(self.counter(key).to_string()))
                }
            };
            writeln!(commands, "{command}").unwrap();
            expected.push(reply);
        }
        for (reply, expected) in self.client.pipeline(&commands).items().iter().zip(expected) {
            assert!(
                expected.as_ref().map_or(!reply.is_error(), |expected| reply == expected),
                "{reply} for {expected:?} in\n{commands}"
            );
        }
    }
}

/// Checks the counters that each client has for itself, and those that all of them increment.
fn check_totals(checkers: Vec<Checker>, client: &mut Client) {
    let mut totals: HashMap<String, i64> = HashMap::new();
    for checker in checkers {
        totals.extend(checker.counters);
        for (slot, count) in checker.shared_increments {
            *totals.entry(format!("{}shared", tag(slot))).or_default() += count;
        }
    }
    for chunk in Vec::from_iter(totals).chunks(1000) {
        let values = client.call_args(
            &["MGET"].into_iter().chain(chunk.iter().map(|(key, _)| key.as_str())).collect::<Vec<_>>(),
        );
        values
            .items()
            .iter()
            .zip(chunk)
            .for_each(|(value, (key, total))| assert_eq!(value.integer(), *total, "{key}"));
    }
}

/// Runs `work` while clients check every reply that they get, on keys of all shards, and at the end their totals.
pub fn under_checked_load<T>(proxy: &Server, work: impl FnOnce() -> T) -> T {
    let (stop, slots) =
        (AtomicBool::new(false), (0..32).map(|index| Slot::from_low_bits(index * 523)).collect::<Vec<_>>());
    std::thread::scope(|scope| {
        let start = |id| {
            let (mut checker, stop, slots) = (Checker::new(id, proxy), &stop, &slots);
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    checker.round(slots);
                    // Other tests share the machine.
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
                checker.round(slots);
                checker
            })
        };
        let (clients, stopper): (Vec<_>, _) = ((0..3).map(start).collect(), RaiseOnDrop(&stop));
        let result = work();
        drop(stopper);
        check_totals(clients.into_iter().map(|client| client.join().unwrap()).collect(), &mut proxy.client());
        result
    })
}

/// Moves slots with stock redis-cli, as given by `moves`: from, to and how many.
fn reshard_under_load(kinds: [Kind; 3], moves: &[(usize, usize, usize)]) {
    let cluster = Cluster::start(&kinds, "");
    let proxy = cluster.proxy("");
    let mut client = proxy.client();
    let batches = || (0..effort(50_000, 200_000)).step_by(1000).map(|first| first..first + 1000);
    for batch in batches() {
        client
            .ok(&batch.fold("MSET".to_owned(), |command, number| format!("{command} key:{number} {number}")));
    }

    let checkers = std::thread::scope(|scope| {
        let start = |id| {
            let (mut checker, (cue, cues)) = (Checker::new(id, &proxy), channel::<u64>());
            let run = move || {
                for moving in cues {
                    let [here, next, anywhere] =
                        [moving, moving + 1, checker.random.u64(..)].map(Slot::from_low_bits);
                    checker.round(&[here, here, next, anywhere]);
                }
                checker
            };
            (cue, scope.spawn(run))
        };
        let (cues, clients): (Vec<_>, Vec<_>) = (0..CLIENTS).map(start).unzip();
        let mut turns = cues.iter().cycle();
        for &(from, to, count) in moves {
            let (source, target) = (&cluster.nodes[from], &cluster.nodes[to]);
            let flags = format!(
                "--cluster-from {} --cluster-to {} --cluster-slots {count} --cluster-yes",
                source.id(),
                target.id()
            );
            let before = owned_slots(&mut target.client()).count();
            let tool =
                scope.spawn(move || redis_cli(&format!("--cluster reshard {} {flags}", source.address())));
            let (mut watcher, mut moving) = (source.client(), None);
            while !tool.is_finished() {
                wait_until("the next slot", || {
                    let lowest = owned_slots(&mut watcher).next();
                    std::mem::replace(&mut moving, lowest) != lowest || tool.is_finished()
                });
                // A client that has failed has hung up, and says why when it is joined.
                turns.by_ref().take(CLIENTS_PER_SLOT).for_each(|cue| _ = cue.send(moving.unwrap()));
            }
            tool.join()
                .unwrap()
                .unwrap_or_else(|output| panic!("{}", &output[output.len().saturating_sub(1000)..]));
            cluster.wait_until_agreed();
            assert_eq!(owned_slots(&mut target.client()).count(), before + count);
        }
        drop(cues);
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });

    check_totals(checkers, &mut client);
    for batch in batches() {
        let values = client.call(
            &batch.clone().fold("MGET".to_owned(), |command, number| format!("{command} key:{number}")),
        );
        assert!(values.items().iter().map(|value| value.integer() as usize).eq(batch));
    }
    for kind in ["moved", "ask"] {
        assert!(
            proxy.metric(&format!("slotwise_proxy_redirects_total{{kind=\"{kind}\"}}")) > 0.0,
            "the load met no {kind}"
        );
    }
}

/// In ascending order, which is the order in which redis-cli moves them.
fn owned_slots(node: &mut Client) -> impl Iterator<Item = u64> + use<> {
    let nodes = node.call("CLUSTER NODES").to_string();
    let ranges = nodes
        .lines()
        .find(|line| line.contains("myself"))
        .unwrap()
        .split(' ')
        .skip(8)
        .filter(|range| !range.starts_with('['));
    let ranges = ranges.map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse().unwrap()..=last.parse().unwrap()
    });
    ranges.collect::<Vec<_>>().into_iter().flatten()
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_reshards_slotwise_nodes() {
    reshard_under_load([Kind::Slotwise; 3], &[(0, 1, effort(300, 4000))]);
}

#[test]
#[ignore = "needs redis-cli and valkey-server"]
fn redis_cli_reshards_valkey_nodes() {
    reshard_under_load([Kind::Valkey; 3], &[(0, 1, effort(300, 4000))]);
}

#[test]
#[ignore = "needs redis-cli and valkey-server"]
fn redis_cli_reshards_both_ways_in_a_mixed_cluster() {
    reshard_under_load(
        [Kind::Slotwise, Kind::Valkey, Kind::Slotwise],
        &[(0, 1, effort(150, 2000)), (1, 2, effort(150, 2000))],
    );
}

on_all_kinds! {
    fn order_holds_while_the_same_slots_move_again_and_again(kind) {
        let rig = Rig::start(kind);
        let slots = [slot("a"), slot("b")];
        let mut checkers: Vec<_> = (0..4).map(|id| Checker::new(id, &rig.proxy)).collect();
        rig.while_moving(&slots, |moves| {
            while moves() < 40 {
                std::thread::scope(|scope| {
                    for checker in &mut checkers {
                        scope.spawn(|| (0..10).for_each(|_| checker.round(&slots)));
                    }
                });
            }
        });
        check_totals(checkers, &mut rig.client());
        assert!(rig.redirects("moved") > 0.0);
    }
}

/// Leaves out what docs/proxy.md lists as refused or different.
fn sift(requests: &mut Vec<Vec<Vec<u8>>>) {
    fn args(request: &[Vec<u8>]) -> Vec<&[u8]> {
        request.iter().map(Vec::as_slice).collect()
    }
    requests.retain(|request| is_served_as_by_one_server(&args(request)));
    let slots = requests.iter().flat_map(|request| {
        let args = args(request);
        table()
            .resolve(&args)
            .map(|command| Vec::from_iter(command.key_args(&args).map(Slot::of_key)))
            .unwrap_or_default()
    });
    if slots.collect::<HashSet<_>>().len() > 1 && requests.iter().any(|request| request[0] == b"MULTI") {
        requests.clear();
    }
}
fn is_served_as_by_one_server(request: &[&[u8]]) -> bool {
    let Ok(command) = table().resolve(request) else { return request[0] != b"RESTORE-ASKING" };
    let Ok(slot) = command.slot(request) else { return command.tips.contains("multi_shard") };
    let reaches_further = |option: &[&[u8]]| {
        let is_pattern =
            option[0] == b"BY" && option[1].contains(&b'*') || option[0] == b"GET" && option[1] != b"#";
        is_pattern && Slot::of_pattern(option[1]) != slot
    };
    match command.name {
        // A watch rightly fails when its slot moves.
        "restore-asking" | "watch" => false,
        // MIGRATE shifts a deadline by the time that it takes.
        "expireat" | "pexpireat" => !request.iter().any(|arg| *arg == b"GT" || *arg == b"LT"),
        // A key in another database is undeclared, which a moving slot does not allow.
        "eval" | "eval_ro" | "script|load" => {
            !request.iter().any(|arg| arg.starts_with(b"redis.call('SELECT'"))
        }
        "sort" | "sort_ro" => !request.windows(2).any(reaches_further),
        _ => true,
    }
}

fn answers_as_one_valkey_while_slots_move(kind: Kind) {
    let (mut rig, oracle) =
        (Rig::with_flags(kind, PACKING_LIMITS, ""), Server::standalone(Kind::Valkey, PACKING_LIMITS));
    // Valkey 9.1's own atomic migration loses writes when a slot has keys in several databases.
    rig.mixes_methods = kind == Kind::Slotwise;
    let run = Run { sift, ..Run::from_environment(slotwise_tests::effort(3000, 20_000)) };
    rig.while_moving(&["a", "b", "c"].map(slot), |moves| {
        run.against(Pair { ours: rig.client(), theirs: oracle.client() });
        assert!(moves() > 0);
    });
}

#[test]
#[ignore = "needs valkey-server"]
fn differential_on_slotwise_nodes() {
    answers_as_one_valkey_while_slots_move(Kind::Slotwise);
}

#[test]
#[ignore = "needs valkey-server"]
fn differential_on_valkey_nodes() {
    answers_as_one_valkey_while_slots_move(Kind::Valkey);
}
