//! The cluster commands.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::container("cluster").doc("3.0.0", "Inspects and changes the cluster."),
        Command::new("cluster|addslots", -3, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Takes slots that have no owner."),
        Command::new("cluster|addslotsrange", -4, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("7.0.0", "Takes ranges of slots that have no owner."),
        Command::new("cluster|bumpepoch", 2, ADMIN | STALE | NO_ASYNC_LOADING)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Takes a new config epoch, unless this node's is the greatest."),
        Command::new("cluster|cancelslotmigrations", 2, ADMIN | STALE | NO_ASYNC_LOADING).doc("9.0.0", "Calls off this node's atomic exports."),
Command::new("cluster|count-failure-reports", 3, ADMIN | STALE)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Counts the primaries that have lately found a node unreachable."),
        Command::new("cluster|countkeysinslot", 3, STALE).doc("3.0.0", "Counts this node's keys in a slot."),
        Command::new("cluster|delslots", -3, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Forgets who owns slots."),
        Command::new("cluster|delslotsrange", -4, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("7.0.0", "Forgets who owns ranges of slots."),
        Command::new("cluster|failover", -2, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Has this replica take its primary's place; FORCE does not wait for it, and TAKEOVER holds no election."),
        Command::new("cluster|flushslot", -3, WRITE | ADMIN | NO_ASYNC_LOADING)
            .acl(Acl::KEYSPACE)
            .doc("9.0.0", "Deletes a slot's keys from every database."),
        Command::new("cluster|flushslots", 2, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Gives up all slots of a node that has no keys."),
        Command::new("cluster|forget", 3, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Removes a node, and keeps gossip from adding it for a minute."),
        Command::new("cluster|getkeysinslot", 4, STALE)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Lists some of this node's keys in a slot."),
        Command::new("cluster|getslotmigrations", 2, ADMIN | STALE | NO_ASYNC_LOADING).doc("9.0.0", "Lists the atomic migrations under way, and the latest that have ended."),
Command::new("cluster|info", 2, LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Gives the cluster's state and the bus's statistics."),
        Command::new("cluster|keyslot", 3, STALE).doc("3.0.0", "Gives the slot of a key."),
        Command::new("cluster|links", 2, STALE)
            .tips("nondeterministic_output")
            .doc("7.0.0", "Lists the bus connections with other nodes."),
        Command::new("cluster|meet", -4, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Joins the node at an address to this cluster."),
        Command::new("cluster|migrateslots", -4, ADMIN | STALE | NO_ASYNC_LOADING).doc("9.0.0", "Moves ranges of slots to other nodes, each node's atomically."),
Command::new("cluster|myid", 2, LOADING | STALE).doc("3.0.0", "Gives this node's id."),
        Command::new("cluster|myshardid", 2, LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("7.2.0", "Gives the id of this node's shard."),
        Command::new("cluster|nodes", 2, LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Describes each known node in a line of text."),
        Command::new("cluster|replicas", 3, ADMIN | STALE)
            .tips("nondeterministic_output")
            .doc("5.0.0", "Describes a primary's replicas."),
        Command::new("cluster|replicate", -3, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Makes this node a replica, or with NO ONE an empty primary."),
        Command::new("cluster|reset", -2, ADMIN | NOSCRIPT | STALE)
            .doc("3.0.0", "Forgets all slots and other nodes; HARD also takes a new id."),
        Command::new("cluster|saveconfig", 2, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Writes the cluster state to its file again."),
        Command::new("cluster|set-config-epoch", 3, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Gives a new node its first config epoch."),
        Command::new("cluster|setslot", -4, ADMIN | STALE | NO_ASYNC_LOADING)
            .doc("3.0.0", "Marks a slot as MIGRATING, IMPORTING or STABLE, or binds it to a NODE."),
        Command::new("cluster|shards", 2, LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("7.0.0", "Lists the shards with their slots and nodes."),
        Command::new("cluster|slaves", 3, ADMIN | STALE)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Is the older name of REPLICAS."),
        Command::new("cluster|slot-stats", -4, LOADING | STALE).tips("nondeterministic_output request_policy:all_shards").doc("8.0.0", "Gives the keys and the load of this shard's slots."),
Command::new("cluster|slots", 2, LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("3.0.0", "Lists the ranges of slots with the nodes that serve them."),
        Command::new("cluster|syncslots", -3, ADMIN | STALE | NO_ASYNC_LOADING).doc("9.0.0", "Is what nodes say to each other in an atomic migration."),
Command::new("cluster|help", 2, LOADING | STALE).doc("5.0.0", "Lists these subcommands."),
    ]
}
