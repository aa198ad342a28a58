//! Replicas and failover, among Slotwise nodes and with Valkey's and Redis's.

mod acknowledgements;
mod effects;
mod failover;
mod setslot;
mod sync;

use slotwise_tests::{Cluster, Kind, Server};

const BRISK: &str = "--cluster-node-timeout 2000";

/// A primary with every slot, and its replica.
fn pair([primary, replica]: [Kind; 2], flags: &str) -> (Server, Server) {
    let primary = Server::owning_all_slots(primary, flags);
    let replica = Server::node(replica, flags).replicate(&primary);
    primary.wait_to_know(&replica, &primary);
    replica.wait_until_cluster_is_up();
    (primary, replica)
}

/// Three primaries, and after them a replica of each of `shards`. `b` is a key of node 0, and `c` of node 1.
fn replicated(kind: Kind, shards: &[usize], flags: &str) -> Cluster {
    let mut cluster = Cluster::start(&[kind; 3], flags);
    shards.iter().for_each(|shard| _ = cluster.add_replica(*shard, kind, flags));
    cluster
}

/// Its full syncs and its partial ones.
fn syncs(primary: &Server) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.info(field))
}
