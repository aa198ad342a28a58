//! Several nodes that form a cluster, and the steps that move a slot between them.

use slotwise_common::slot::Slot;

use crate::{Kind, Server, wait_until};

pub struct Cluster {
    pub nodes: Vec<Server>,
}

impl Cluster {
    /// One primary of each given kind, with equal ranges of slots in order.
    pub fn start(kinds: &[Kind], flags: &str) -> Self {
        Self::of(kinds.iter().map(|kind| Server::node(*kind, flags)).collect())
    }

    /// The same from nodes that are running.
    pub fn of(nodes: Vec<Server>) -> Self {
        for (index, node) in nodes.iter().enumerate() {
            let [first, end] = [index, index + 1].map(|index| index * Slot::COUNT / nodes.len());
            let mut client = node.client();
            client.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            client.ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
            for earlier in &nodes[..index] {
                client.ok(&format!("CLUSTER MEET 127.0.0.1 {}", earlier.port));
            }
        }
        let cluster = Self { nodes };
        cluster.wait_until_agreed();
        cluster
    }

    /// Waits until every node is serving, knows every other, and has the same slot map.
    pub fn wait_until_agreed(&self) {
        self.nodes.iter().for_each(Server::wait_until_cluster_is_up);
        let view = |node: &Server| {
            let text = node.client().call("CLUSTER NODES").to_string();
            let summary = |line: &str| {
                let fields: Vec<_> = line.split(' ').collect();
                let slots = fields[8..].iter().filter(|range| !range.starts_with('['));
                (fields[0].to_owned(), slots.map(|range| range.to_string()).collect::<Vec<_>>())
            };
            text.lines().map(summary).collect::<std::collections::BTreeSet<_>>()
        };
        wait_until("the nodes to agree", || {
            let first = view(&self.nodes[0]);
            first.len() == self.nodes.len() && self.nodes[1..].iter().all(|node| view(node) == first)
        });
    }

    /// Adds a replica of this node, which every node knows as that, and returns its index.
    pub fn add_replica(&mut self, primary: usize, kind: Kind, flags: &str) -> usize {
        let replica = Server::node(kind, flags);
        self.nodes
            .iter()
            .for_each(|node| replica.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", node.port)));
        let replica = replica.replicate(&self.nodes[primary]);
        self.nodes.iter().for_each(|node| node.wait_to_know(&replica, &self.nodes[primary]));
        self.nodes.push(replica);
        self.wait_until_agreed();
        self.nodes.len() - 1
    }

    pub fn proxy(&self, flags: &str) -> Server {
        Server::proxy(self.nodes[0].port, flags)
    }

    /// The index of the node that says it owns the slot.
    pub fn owner(&self, slot: Slot) -> usize {
        let owns = |node: &Server| {
            let number = i64::from(slot.number());
            node.client().call("CLUSTER SLOTS").items().iter().map(|range| range.items()).any(|range| {
                (range[0].integer()..=range[1].integer()).contains(&number)
                    && range[2].items()[1] == i64::from(node.port)
            })
        };
        self.nodes.iter().position(owns).expect("the slot has an owner")
    }

    /// Marks the slot as importing on `to` and migrating on `from`.
    pub fn open_migration(&self, slot: Slot, from: usize, to: usize) {
        let (source, target) = (&self.nodes[from], &self.nodes[to]);
        target.client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()));
        source.client().ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()));
    }

    /// Moves keys of database 0, named with spaces between them.
    pub fn migrate_keys(&self, from: usize, to: usize, keys: &str) {
        self.nodes[from]
            .client()
            .ok(&format!("MIGRATE 127.0.0.1 {} \"\" 0 60000 KEYS {keys}", self.nodes[to].port));
    }

    /// Moves the keys that are left, in every database, and hands the slot over.
    pub fn finish_migration(&self, slot: Slot, from: usize, to: usize) {
        let mut source = self.nodes[from].client();
        // Redis 7 has only database 0 in a cluster.
        for db in (0..16).map(|db: u8| db.to_string()) {
            if source.call(&format!("SELECT {db}")).is_error() {
                break;
            }
            while let keys @ [_, ..] = source.call(&format!("CLUSTER GETKEYSINSLOT {slot} 100")).items() {
                let port = self.nodes[to].port.to_string();
                let options = ["MIGRATE", "127.0.0.1", &port, "", &db, "60000", "KEYS"].map(str::as_bytes);
                let reply = source.call_args(
                    &options.into_iter().chain(keys.iter().map(|key| key.bytes())).collect::<Vec<_>>(),
                );
                assert!(reply == "OK" || reply == "NOKEY", "MIGRATE gave {reply}");
            }
        }
        let handover = format!("CLUSTER SETSLOT {slot} NODE {}", self.nodes[to].id());
        self.nodes[to].client().ok(&handover);
        source.ok(&handover);
    }

    /// `ranges` are pairs of slots.
    pub fn begin_export(&self, ranges: &str, from: usize, to: usize) {
        self.nodes[from]
            .client()
            .ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {}", self.nodes[to].id()));
    }

    pub fn move_slot(&self, slot: Slot, from: usize, to: usize) {
        self.open_migration(slot, from, to);
        self.finish_migration(slot, from, to);
    }
}
