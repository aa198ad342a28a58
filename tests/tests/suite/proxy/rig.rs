//! A cluster with a proxy in front, and ways to keep its slots moving.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Server, wait_until};

pub fn slot(key: &str) -> Slot {
    Slot::of_key(key.as_bytes())
}

/// A hash tag, braces included, for keys in this slot.
pub fn tag(slot: Slot) -> &'static str {
    static TAGS: LazyLock<Vec<String>> = LazyLock::new(|| {
        let mut tags = vec![String::new(); Slot::COUNT];
        for tag in (0..200_000).rev().map(|number| format!("{{{number}}}")) {
            let slot = Slot::of_key(tag.as_bytes());
            tags[slot.index()] = tag;
        }
        tags
    });
    &TAGS[slot.index()]
}

/// Three shards: `{b}` is on node 0, `{c}` on node 1 and `{a}` on node 2.
pub struct Rig {
    pub proxy: Server,
    pub cluster: Cluster,
    /// Whether every third move in `while_moving` is atomic, which Redis 7 cannot do.
    pub mixes_methods: bool,
}

/// Raises a flag when dropped, so that a failing test stops its helper threads.
pub struct RaiseOnDrop<'a>(pub &'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Rig {
    pub fn start(kind: Kind) -> Self {
        Self::with_flags(kind, "", "")
    }

    pub fn with_flags(kind: Kind, node_flags: &str, proxy_flags: &str) -> Self {
        let cluster = Cluster::start(&[kind; 3], node_flags);
        let proxy = cluster.proxy(proxy_flags);
        wait_until("the proxy to know all slots", || {
            proxy.metric("slotwise_proxy_slots{state=\"unassigned\"}") == 0.0
        });
        Self { proxy, cluster, mixes_methods: kind != Kind::Redis }
    }

    pub fn client(&self) -> Client {
        self.proxy.client()
    }

    pub fn redirects(&self, kind: &str) -> f64 {
        self.proxy.metric(&format!("slotwise_proxy_redirects_total{{kind=\"{kind}\"}}"))
    }

    /// A replica of this node, started with `flags`, that is in step and known to all.
    pub fn add_replica(&self, shard: usize, kind: Kind, flags: &str) -> Server {
        let primary = &self.cluster.nodes[shard];
        // This makes Valkey follow its successor even if their shard ids have not met yet.
        primary.client().call("CONFIG SET cluster-allow-replica-migration yes");
        let replica = Server::node(kind, flags).replicate(primary);
        self.cluster.nodes.iter().for_each(|node| node.wait_to_know(&replica, primary));
        self.cluster.nodes.iter().for_each(|node| {
            wait_until("a replica to know all", || {
                replica.client().call("CLUSTER NODES").to_string().contains(&node.id())
            })
        });
        replica.wait_until_cluster_is_up();
        wait_until("the proxy to know the replica", || {
            Server::scrape(self.proxy.port + 1).contains(&replica.address())
        });
        replica
    }

    /// The number of clients blocked on a node.
    pub fn wait_for_blocked(&self, node: usize, count: usize) {
        let mut client = self.cluster.nodes[node].client();
        wait_until("clients to block", || {
            client.field("INFO clients", "blocked_clients") == count.to_string()
        });
    }

    /// Runs `work` while these slots go round the nodes. `work` can ask how many moves there have been.
    pub fn while_moving<T>(&self, slots: &[Slot], work: impl FnOnce(&dyn Fn() -> usize) -> T) -> T {
        let (stop, moves) = (AtomicBool::new(false), AtomicUsize::new(0));
        let mut owners: Vec<_> = slots.iter().map(|slot| self.cluster.owner(*slot)).collect();
        std::thread::scope(|scope| {
            let mover = scope.spawn(|| {
                while !stop.load(Relaxed) {
                    let index = fastrand::usize(..slots.len());
                    let (from, to) = (owners[index], (owners[index] + 1) % self.cluster.nodes.len());
                    self.move_slot(
                        slots[index],
                        from,
                        to,
                        self.mixes_methods && moves.load(Relaxed) % 3 == 2,
                    );
                    owners[index] = to;
                    moves.fetch_add(1, Relaxed);
                }
            });
            let _stop = RaiseOnDrop(&stop);
            work(&|| {
                assert!(!mover.is_finished(), "the slots have stopped moving");
                moves.load(Relaxed)
            })
        })
    }

    fn move_slot(&self, slot: Slot, from: usize, to: usize, atomically: bool) {
        let nodes = &self.cluster.nodes;
        if atomically {
            self.cluster.begin_export(&format!("{slot} {slot}"), from, to);
            nodes[from].job_outcome();
            nodes[to].job().iter().for_each(|_| _ = nodes[to].job_outcome());
            // A flush cancels it.
            if self.cluster.owner(slot) != to {
                self.cluster.move_slot(slot, from, to);
            }
        } else {
            self.cluster.move_slot(slot, from, to);
            // As redis-cli does. Redis 7.0 would credit the old owner with the slot under its next epoch.
            let handover = format!("CLUSTER SETSLOT {slot} NODE {}", nodes[to].id());
            for (_, node) in nodes.iter().enumerate().filter(|(index, _)| ![from, to].contains(index)) {
                node.client().ok(&handover);
            }
        }
        // Two nodes that take new epochs unaware of each other could undo each other's moves.
        let epoch = nodes[to].client().field("CLUSTER INFO", "cluster_my_epoch");
        let id = nodes[to].id();
        for node in nodes {
            let mut client = node.client();
            let has_heard = |line: &str| {
                line.starts_with(&id)
                    && line.split(' ').nth(6).unwrap().parse::<u64>().unwrap() >= epoch.parse().unwrap()
            };
            wait_until("all nodes to hear of a move", || {
                client.call("CLUSTER NODES").to_string().lines().any(has_heard)
            });
        }
    }
}
