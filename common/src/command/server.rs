//! The commands about the server as a whole.

use super::Flags;
use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("bgrewriteaof", 1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING)
            .doc("1.0.0", "Rewrites the append-only log in the background."),
        Command::new("bgsave", -1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING)
            .doc("1.0.0", "Saves a snapshot in the background."),
        Command::new("command", -1, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .tips("nondeterministic_output_order")
            .doc("2.8.13", "Describes every command."),
        Command::new("command|count", 2, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .doc("2.8.13", "Counts the commands."),
        Command::new("command|docs", -2, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .tips("nondeterministic_output_order")
            .doc("7.0.0", "Gives the summary, group and first version of commands."),
        Command::new("command|getkeys", -3, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .doc("2.8.13", "Picks the keys out of a request."),
        Command::new("command|getkeysandflags", -3, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .doc("7.0.0", "Picks the keys out of a request, with what it does to each."),
        Command::new("command|info", -2, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .tips("nondeterministic_output_order")
            .doc("2.8.13", "Gives the arity, flags and key positions of commands."),
        Command::new("command|list", -2, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .tips("nondeterministic_output_order")
            .doc("7.0.0", "Lists command names, optionally FILTERBY ACLCAT or PATTERN."),
        Command::new("command|help", 2, LOADING | STALE)
            .acl(Acl::CONNECTION)
            .doc("5.0.0", "Lists these subcommands."),
        Command::container("config").doc("2.0.0", "Reads and changes settings."),
        Command::new("config|get", -3, ADMIN | NOSCRIPT | LOADING | STALE)
            .doc("2.0.0", "Gives the settings whose names match patterns."),
        Command::new("config|resetstat", 2, ADMIN | NOSCRIPT | LOADING | STALE)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("2.0.0", "Resets the statistics that INFO shows."),
        Command::new("config|set", -4, ADMIN | NOSCRIPT | LOADING | STALE)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("2.0.0", "Changes settings, all or none of those given."),
        Command::new("config|help", 2, LOADING | STALE).doc("5.0.0", "Lists these subcommands."),
        Command::new("dbsize", 1, READONLY | FAST)
            .acl(Acl::KEYSPACE)
            .tips("request_policy:all_shards response_policy:agg_sum")
            .doc("1.0.0", "Counts the keys in the database."),
        Command::new("debug", -2, ADMIN | NOSCRIPT | LOADING | STALE)
            .doc("1.0.0", "Gives digests of values with DIGEST-VALUE, and nothing else."),
        Command::new("failover", -1, ADMIN | NOSCRIPT | STALE).doc("6.2.0", "Is refused, as in any cluster."),
        Command::new("flushall", -1, WRITE)
            .acl(Acl::KEYSPACE | Acl::DANGEROUS)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("1.0.0", "Deletes every key of every database."),
        Command::new("flushdb", -1, WRITE)
            .acl(Acl::KEYSPACE | Acl::DANGEROUS)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("1.0.0", "Deletes every key of the database."),
        Command::new("info", -1, LOADING | STALE)
            .acl(Acl::DANGEROUS)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("1.0.0", "Reports on the server, by section."),
        Command::new("lastsave", 1, LOADING | STALE | FAST)
            .acl(Acl::ADMIN | Acl::DANGEROUS)
            .tips("nondeterministic_output")
            .doc("1.0.0", "Gives the time of the last snapshot."),
        Command::container("memory").doc("4.0.0", "Inspects the use of memory."),
        Command::new("memory|doctor", 2, Flags::empty())
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("4.0.0", "Says what looks wrong about the use of memory."),
        Command::new("memory|stats", 2, Flags::empty())
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("4.0.0", "Gives figures on the use of memory."),
        Command::new("memory|usage", -3, READONLY)
            .keys(Keys::at(2), RO)
            .doc("4.0.0", "Estimates the bytes that a key takes, from SAMPLES of its parts."),
        Command::new("memory|help", 2, LOADING | STALE).doc("4.0.0", "Lists these subcommands."),
        Command::new("monitor", 1, ADMIN | NOSCRIPT | LOADING | STALE)
            .doc("1.0.0", "Streams every command that the server runs."),
        Command::new("psync", -3, ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI)
            .doc("2.8.0", "Makes the connection a replica's, from where it left off if that can be."),
        Command::new("replconf", -1, ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY)
            .doc("3.0.0", "Is how a replica describes itself, and says how far it is."),
        Command::new("replicaof", 3, ADMIN | NOSCRIPT | STALE | NO_ASYNC_LOADING)
            .doc("5.0.0", "Is refused, as in any cluster."),
        Command::new("role", 1, NOSCRIPT | LOADING | STALE | FAST)
            .acl(Acl::ADMIN | Acl::DANGEROUS)
            .doc("2.8.12", "Gives a primary's replicas, or a replica's primary."),
        Command::new("save", 1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI)
            .doc("1.0.0", "Saves a snapshot."),
        Command::new("shutdown", -1, ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY)
            .doc("1.0.0", "Stops the server."),
        Command::new("slaveof", 3, ADMIN | NOSCRIPT | STALE | NO_ASYNC_LOADING)
            .doc("1.0.0", "Is refused, as in any cluster."),
        Command::container("slowlog").doc("2.2.12", "Inspects the log of slow commands."),
        Command::new("slowlog|get", -2, ADMIN | LOADING | STALE)
            .tips("request_policy:all_nodes nondeterministic_output")
            .doc("2.2.12", "Gives the latest slow commands."),
        Command::new("slowlog|len", 2, ADMIN | LOADING | STALE)
            .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
            .doc("2.2.12", "Counts the logged commands."),
        Command::new("slowlog|reset", 2, ADMIN | LOADING | STALE)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("2.2.12", "Empties the log."),
        Command::new("slowlog|help", 2, LOADING | STALE).doc("6.2.0", "Lists these subcommands."),
        Command::new("swapdb", 3, WRITE | FAST)
            .acl(Acl::KEYSPACE | Acl::DANGEROUS)
            .doc("4.0.0", "Is refused, as in any cluster."),
        Command::new("sync", 1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI)
            .doc("1.0.0", "Sends a snapshot, and then every change."),
        Command::new("time", 1, LOADING | STALE | FAST)
            .tips("nondeterministic_output")
            .doc("2.6.0", "Gives the server's clock."),
    ]
}
