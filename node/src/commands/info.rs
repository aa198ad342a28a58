//! INFO.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::command::table;
use slotwise_common::info::InfoText;
use slotwise_common::{allocator, process};

use super::prelude::*;
use crate::node::Node;
use crate::stats::Stats;
use crate::store::DbIndex;

pub(super) const HANDLERS: Handlers = &[("info", info)];

fn info(call: &mut Call) -> Outcome {
    call.stats.count_activity(std::mem::take(&mut call.db.activity));
    let (node, settings, stats) = (call.node, call.settings, &call.node.stats);
    let mut info = InfoText::new(call.args);
    info.section("Server", |info| {
        info.process_fields("cluster", settings.port.get(), node.started);
        info.field("run_id", &node.run_id);
    });
    info.section("Clients", |info| {
        info.field("connected_clients", node.connected_clients.load(Relaxed));
        info.field("maxclients", settings.maxclients.0);
        info.field("blocked_clients", stats.total(|stats| &stats.blocked_clients));
    });
    info.section("Memory", |info| {
        info.bytes_field("used_memory", allocator::used_bytes() as u64);
        if let Some(resident) = process::resident_bytes() {
            info.bytes_field("used_memory_rss", resident as u64);
        }
    });
    info.section("Persistence", |info| {
        info.field("loading", 0);
        info.field("rdb_changes_since_last_save", stats.total(|stats| &stats.changes));
        info.field("aof_enabled", 0);
    });
    info.section("Stats", |info| totals(info, stats));
    info.section("Replication", |info| {
        info.field("role", "master");
        info.field("connected_slaves", 0);
    });
    info.extra_section("Commandstats", |info| command_stats(info, stats));
    info.section("Errorstats", |info| {
        for (code, count) in stats.errors_by_code() {
            info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
        }
    });
    info.section("Cluster", |info| info.field("cluster_enabled", 1));
    info.section("Keyspace", |info| databases(info, node));
    call.reply.verbatim(info.finish())
}

fn totals(info: &mut InfoText, stats: &Stats) {
    info.field("total_connections_received", stats.total(|stats| &stats.connections_accepted));
    info.field(
        "total_commands_processed",
        table().all().iter().map(|command| stats.calls(command)).sum::<u64>(),
    );
    info.field("total_net_input_bytes", stats.total(|stats| &stats.bytes_received));
    info.field("total_net_output_bytes", stats.total(|stats| &stats.bytes_sent));
    info.field("rejected_connections", stats.total(|stats| &stats.connections_rejected));
    info.field("expired_keys", stats.total(|stats| &stats.expired_keys));
    info.field("keyspace_hits", stats.total(|stats| &stats.hits));
    info.field("keyspace_misses", stats.total(|stats| &stats.misses));
    info.field("total_error_replies", stats.total(|stats| &stats.error_replies));
}

fn command_stats(info: &mut InfoText, stats: &Stats) {
    for command in table().all() {
        let calls = stats.calls(command);
        let micros = stats.total(|stats| &stats.command(command).nanos) / 1000;
        let rejected = stats.total(|stats| &stats.command(command).rejected);
        let failed = stats.total(|stats| &stats.command(command).failed);
        if calls + rejected + failed > 0 {
            let mean = micros as f64 / calls.max(1) as f64;
            info.field(
                format_args!("cmdstat_{}", command.name),
                format_args!("calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn databases(info: &mut InfoText, node: &Node) {
    for db in DbIndex::all() {
        let (keys, expires) = (node.keyspace.key_count(db), node.keyspace.volatile_count(db));
        if keys > 0 {
            // Parsers expect `avg_ttl`; 0 is Redis's word for "not estimated".
            info.field(format_args!("db{db}"), format_args!("keys={keys},expires={expires},avg_ttl=0"));
        }
    }
}
