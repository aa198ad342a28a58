//! Transfers between accounts on all nodes, through two proxies, while processes die at each step of the protocol.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Server, Value, wait_for, wait_until};

use super::{freeze_at, wait_until_all_is_forgotten};
use crate::proxy::rig::{RaiseOnDrop, Rig, tag};

const STEPS: [&str; 8] =
    ["locked", "prepared", "asking", "deciding", "decided", "announcing", "committing", "committed"];
const ACCOUNTS: usize = 6;
const TELLERS: usize = 4;
const TRANSFER: &str = "local amount = (redis.call('GET', KEYS[1]) or 0) % 7 + 1 \
    redis.call('DECRBY', KEYS[1], amount) redis.call('INCRBY', KEYS[2], amount) return redis.call('INCR', KEYS[3])";

fn slot_of(account: usize) -> Slot {
    Slot::new(account * Slot::COUNT / ACCOUNTS + 1).unwrap()
}

fn account(number: usize) -> &'static str {
    tag(slot_of(number))
}

/// Counts a teller's transfers, in the same transactions.
fn receipts(teller: usize) -> String {
    format!("{}receipts", account(teller))
}

/// A client that outlives its proxy.
pub struct Teller {
    proxy: SocketAddr,
    client: Option<Client>,
}

impl Teller {
    pub fn at(proxy: SocketAddr) -> Self {
        Self { proxy, client: None }
    }

    /// The replies that come before the connection is lost.
    pub fn exchange(&mut self, requests: &[Vec<String>]) -> Vec<Value> {
        let connect = || wait_for("the proxy", || TcpStream::connect(self.proxy).ok().map(Client::over));
        let mut client = self.client.take().unwrap_or_else(connect);
        let frames = encode::frame(|out| requests.iter().for_each(|request| encode::request(out, request)));
        let is_sent = client.socket.write_all(&frames).is_ok();
        let replies: Vec<_> =
            requests.iter().take_while(|_| is_sent).map_while(|_| client.try_receive()).collect();
        self.client = Some(client).filter(|_| replies.len() == requests.len());
        replies
    }

    /// The last reply, unless the connection was lost.
    pub fn call(&mut self, requests: &[Vec<String>]) -> Option<Value> {
        self.exchange(requests).into_iter().nth(requests.len() - 1)
    }

    pub fn transact(&mut self, commands: impl IntoIterator<Item = String>) -> Option<Value> {
        let lines = ["MULTI".to_owned()].into_iter().chain(commands).chain(["EXEC".to_owned()]);
        self.call(&lines.map(|line| line.split(' ').map(str::to_owned).collect()).collect::<Vec<_>>())
    }

    fn transfer(&mut self, teller: usize) -> Option<Value> {
        let [from, to] = [(); 2].map(|()| account(fastrand::usize(..ACCOUNTS)));
        match fastrand::u8(..3) {
            0 => {
                self.call(&[["EVAL", TRANSFER, "3", from, to, &receipts(teller)].map(str::to_owned).to_vec()])
            }
            1 => self.transact([
                format!("LMOVE {from}coins {to}coins LEFT RIGHT"),
                format!("INCR {}", receipts(teller)),
            ]),
            _ => self.transact([
                format!("DECRBY {from} 5"),
                format!("INCRBY {to} 5"),
                format!("INCR {}", receipts(teller)),
            ]),
        }
    }

    /// Whether the read went through.
    fn audit(&mut self) -> bool {
        let reads = (0..ACCOUNTS).flat_map(|number| {
            [format!("GET {}", account(number)), format!("LLEN {}coins", account(number))]
        });
        let Some(Value::Aggregate(_, figures)) = self.transact(reads) else { return false };
        let total = |first| figures.iter().skip(first).step_by(2).map(Value::integer).sum::<i64>();
        assert_eq!([total(0), total(1)], [100, 3].map(|each| each * ACCOUNTS as i64), "{figures:?}");
        true
    }
}

/// Runs `trouble` under transfers and audits. It is given a way to wait until those succeed again. Returns how many transfers had an error.
fn under_transfers(ports: [u16; 2], trouble: impl FnOnce(&dyn Fn())) -> i64 {
    let mut client = Client::connect(ports[0]);
    for name in (0..ACCOUNTS).map(account) {
        assert_eq!(client.pipeline(&format!("SET {name} 100\nRPUSH {name}coins 1 2 3")), "[OK, 3]");
    }
    let (stop, successes) = (&AtomicBool::new(false), &[(); TELLERS].map(|()| AtomicUsize::new(0)));
    let counts = std::thread::scope(|scope| {
        let work = |teller: usize| {
            move || {
                let (mut own, mut done, mut doubtful) =
                    (Teller::at(([127, 0, 0, 1], ports[teller % 2]).into()), 0, 0);
                while !stop.load(Relaxed) {
                    let is_done = own.transfer(teller).is_some_and(|reply| !reply.is_error());
                    *(if is_done { &mut done } else { &mut doubtful }) += 1;
                    successes[teller].fetch_add((own.audit() && is_done).into(), Relaxed);
                }
                (done, doubtful)
            }
        };
        let (tellers, stopper) =
            ((0..TELLERS).map(|teller| scope.spawn(work(teller))).collect::<Vec<_>>(), RaiseOnDrop(stop));
        trouble(&|| {
            for (count, teller) in successes.iter().zip(&tellers) {
                let before = count.load(Relaxed);
                wait_until("transfers to succeed", || {
                    count.load(Relaxed) > before + 2 || teller.is_finished()
                });
            }
        });
        drop(stopper);
        tellers.into_iter().map(|teller| teller.join().unwrap()).collect::<Vec<_>>()
    });
    for (teller, (done, doubtful)) in counts.iter().enumerate() {
        let stored = Client::connect(ports[0]).call(&format!("GET {}", receipts(teller))).integer();
        assert!(
            (*done..=done + doubtful).contains(&stored),
            "{stored} stored, {done} acknowledged, {doubtful} in doubt"
        );
    }
    counts.iter().map(|(_, doubtful)| doubtful).sum()
}

/// The primary that is neither the first nor the last to be locked, and so comes to every step.
fn middle(nodes: &[Server]) -> usize {
    let primaries = wait_for("three primaries", || {
        let mut primaries: Vec<_> = (0..nodes.len()).filter(|index| nodes[*index].is_primary()).collect();
        primaries.sort_by_cached_key(|index| nodes[*index].id());
        (primaries.len() == 3).then_some(primaries)
    });
    primaries[1]
}

fn recoveries(nodes: &[Server]) -> u64 {
    nodes.iter().map(|node| node.info("cross_slot_recoveries").parse::<u64>().unwrap()).sum()
}

#[test]
fn the_total_holds_when_any_process_is_killed_at_any_step() {
    let mut cluster = Cluster::start(&[Kind::Slotwise; 3], "--appendonly yes --appendfsync always");
    let mut proxies = [(); 2].map(|()| cluster.proxy(""));
    let (frozen, mut recovered) = (middle(&cluster.nodes), 0);
    under_transfers(proxies.each_ref().map(|proxy| proxy.port), |recover| {
        for (step, victim) in STEPS
            .iter()
            .flat_map(|step| ["the node", "the others", "the proxies"].map(|victim| (step, victim)))
        {
            freeze_at(&cluster.nodes[frozen], step, || {});
            match victim {
                "the node" => cluster.nodes[frozen].restart(),
                "the others" => cluster
                    .nodes
                    .iter_mut()
                    .enumerate()
                    .filter(|(index, _)| *index != frozen)
                    .for_each(|(_, node)| node.restart()),
                _ => proxies.iter_mut().for_each(Server::restart),
            }
            cluster.nodes[frozen].process.thaw();
            recover();
            recovered += recoveries(&cluster.nodes);
        }
    });
    assert!(recovered > 0);
    wait_until_all_is_forgotten(&cluster.nodes);
}

#[test]
fn the_total_holds_when_a_replica_takes_over_in_the_middle() {
    let flags = "--min-replicas-to-ack 1 --cluster-node-timeout 3000";
    let mut cluster = Cluster::start(&[Kind::Slotwise; 3], flags);
    (0..3).for_each(|shard| _ = cluster.add_replica(shard, Kind::Slotwise, flags));
    let proxies = [(); 2].map(|()| cluster.proxy(""));
    under_transfers(proxies.each_ref().map(|proxy| proxy.port), |recover| {
        for step in ["prepared", "decided", "announcing", "committing"] {
            let victim = middle(&cluster.nodes);
            let heir = (victim + 3) % 6;
            freeze_at(&cluster.nodes[victim], step, || {});
            cluster.nodes[victim].process.kill();
            wait_until("a failover", || cluster.nodes[heir].is_primary());
            cluster.nodes[victim].restart();
            cluster.nodes[victim].wait_until_following(&cluster.nodes[heir]);
            recover();
        }
    });
    wait_until_all_is_forgotten(&cluster.nodes);
}

#[test]
fn no_transfer_fails_while_its_slots_move() {
    let rig = Rig::start(Kind::Slotwise);
    let other = rig.cluster.proxy("");
    let failures = under_transfers([rig.proxy.port, other.port], |progress| {
        rig.while_moving(&(0..ACCOUNTS).map(slot_of).collect::<Vec<_>>(), |moves| {
            while moves() < 40 {
                progress();
            }
        })
    });
    assert_eq!(failures, 0);
}
