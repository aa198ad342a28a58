//! INFO.

mod durability;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use hashbrown::HashSet;
use slotwise_common::command::table;
use slotwise_common::info::InfoText;
use slotwise_common::settings::SettingValue;
use slotwise_common::usage;

use super::memory::Figures;
use super::prelude::*;
use crate::clients::{Class, Paused};
use crate::node::Node;
use crate::pubsub::TopicKind;
use crate::scripting::{Interpreter, Scripts};
use crate::settings::NodeSettings;
use crate::stats::Stats;
use crate::store::{self, DbIndex, Waiter};

pub(super) const HANDLERS: Handlers = &[("info", info)];

fn info(call: &mut Call) -> Outcome {
    call.db.locks.publish_counts();
    call.stats.count_activity(std::mem::take(&mut call.db.activity));
    call.session.report(Instant::now(), Some(call.command));
    let (node, settings, stats) = (call.node, call.settings, &call.node.stats);
    let mut info = InfoText::new(call.args);
    info.section("Server", |info| {
        info.process_fields("cluster", settings.port, node.started);
        info.field("run_id", &node.run_id);
    });
    info.section("Clients", |info| clients(info, node, settings));
    info.section("Memory", |info| memory(info, node, settings));
    info.section("Persistence", |info| durability::persistence(info, node));
    info.section("Stats", |info| totals(info, node));
    info.section("Replication", |info| durability::replication(info, node));
    info.section("CPU", |info| {
        if let Some([user, system]) = usage::cpu_seconds() {
            info.field("used_cpu_sys", format_args!("{system:.6}"));
            info.field("used_cpu_user", format_args!("{user:.6}"));
        }
    });
    info.extra_section("Commandstats", |info| command_stats(info, stats));
    info.section("Errorstats", |info| {
        for (code, count) in stats.errors_by_code() {
            info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
        }
    });
    info.section("Cluster", |info| info.field("cluster_enabled", 1));
    info.extra_section("Migrations", |info| migrations(info, node, settings));
    info.section("Keyspace", |info| databases(info, node));
    call.reply.verbatim(info.finish())
}

fn migrations(info: &mut InfoText, node: &Node, settings: &NodeSettings) {
    for job in node.migrations.list(settings.cluster_slot_migration_log_max_len.0 as usize) {
        let status = job.status().clone();
        let figures = format!(
            "keys={},expected_keys={},bytes={},pause_usec={}",
            status.keys,
            status.expected_keys,
            status.bytes,
            status.pause.as_micros()
        );
        info.field(format_args!("migration_{}", job.name), figures);
    }
}

fn clients(info: &mut InfoText, node: &Node, settings: &NodeSettings) {
    info.field("connected_clients", node.clients.count());
    info.field("maxclients", settings.maxclients.0);
    info.field("blocked_clients", node.stats.total(|stats| &stats.blocked_clients));
    info.field("pubsub_clients", node.clients.total(|client| (client.class() == Class::PubSub).into()));
    info.field("watching_clients", node.clients.total(|client| client.is_watching().into()));
    let waiters: Vec<_> = node.clients.all().iter().filter_map(|client| client.pending_wait()).collect();
    let awaited_keys = |counts: fn(&Waiter) -> bool| {
        let waiters = waiters.iter().filter(|waiter| counts(waiter));
        waiters
            .flat_map(|waiter| waiter.keys.iter().map(|key| (waiter.db, key)))
            .collect::<HashSet<_>>()
            .len()
    };
    info.field("total_blocking_keys", awaited_keys(|_| true));
    info.field("total_blocking_keys_on_nokey", awaited_keys(|waiter| waiter.minds_removal));
    let pause = node.pause.current();
    info.field(
        "paused_actions",
        pause.map_or("none", |(paused, _)| if paused == Paused::All { "all" } else { "write" }),
    );
    info.field(
        "paused_timeout_milliseconds",
        pause.and_then(|(_, end)| end).map_or(0, |end| (end - Instant::now()).as_millis()),
    );
}

fn memory(info: &mut InfoText, node: &Node, settings: &NodeSettings) {
    let figures = Figures::of(node);
    info.bytes_field("used_memory", figures.used as u64);
    if let Some(resident) = figures.resident {
        info.bytes_field("used_memory_rss", resident as u64);
    }
    info.bytes_field("used_memory_peak", figures.peak as u64);
    info.field("used_memory_peak_perc", format_args!("{:.2}%", figures.percent_of_peak()));
    info.field("used_memory_startup", figures.startup);
    info.bytes_field("maxmemory", settings.maxmemory.0 as u64);
    info.field("maxmemory_policy", settings.maxmemory_policy.show());
    if let Some((ratio, bytes)) = figures.fragmentation() {
        info.field("mem_fragmentation_ratio", format_args!("{ratio:.2}"));
        info.field("mem_fragmentation_bytes", bytes);
    }
    script_memory(info, &node.scripts);
    info.field("mem_not_counted_for_evict", store::overhead_bytes());
    info.field("mem_clients_normal", figures.clients);
    info.field("mem_allocator", "mimalloc");
    info.field("lazyfree_pending_objects", store::pending_frees());
}

fn script_memory(info: &mut InfoText, scripts: &Scripts) {
    Interpreter::tidy();
    info.bytes_field("used_memory_lua", scripts.interpreter_bytes.load(Relaxed) as u64);
    let (cache, libraries) = (scripts.cache.lock(), scripts.libraries.lock());
    info.bytes_field("used_memory_scripts", (cache.bytes() + libraries.bytes()) as u64);
    info.field("number_of_cached_scripts", cache.len());
    info.field("number_of_functions", libraries.function_count());
    info.field("number_of_libraries", libraries.len());
}

fn totals(info: &mut InfoText, node: &Node) {
    let stats = &node.stats;
    let [commands, received, sent] = stats.rates();
    info.field("total_connections_received", stats.total(|stats| &stats.connections_accepted));
    info.field("total_commands_processed", stats.all_calls());
    info.field("instantaneous_ops_per_sec", commands.round());
    info.field("total_net_input_bytes", stats.total(|stats| &stats.bytes_received));
    info.field("total_net_output_bytes", stats.total(|stats| &stats.bytes_sent));
    info.field("instantaneous_input_kbps", format_args!("{:.2}", received / 1024.0));
    info.field("instantaneous_output_kbps", format_args!("{:.2}", sent / 1024.0));
    info.field("rejected_connections", stats.total(|stats| &stats.connections_rejected));
    let [intents, decisions] = node.ledger.counts();
    info.field("cross_slot_transactions", stats.total(|stats| &stats.spans.committed));
    info.field(
        "cross_slot_recoveries",
        stats.total(|stats| &stats.spans.recovered_commits)
            + stats.total(|stats| &stats.spans.recovered_aborts),
    );
    info.field("cross_slot_intents", intents);
    info.field("cross_slot_decisions", decisions);
    info.field("sync_full", node.replication.full_syncs.load(Relaxed));
    info.field("sync_partial_ok", node.replication.partial_syncs.load(Relaxed));
    info.field("sync_partial_err", node.replication.refused_partial_syncs.load(Relaxed));
    info.field("expired_keys", stats.total(|stats| &stats.expired_keys));
    info.field("evicted_keys", stats.total(|stats| &stats.evicted_keys));
    info.field("evicted_scripts", node.scripts.cache.lock().evictions());
    info.field("keyspace_hits", stats.total(|stats| &stats.hits));
    info.field("keyspace_misses", stats.total(|stats| &stats.misses));
    info.field("migrate_cached_sockets", crate::migration::keys::idle_link_count());
    info.field("pubsub_channels", node.broker.topic_count(TopicKind::Channel));
    info.field("pubsub_patterns", node.broker.topic_count(TopicKind::Pattern));
    info.field("pubsubshard_channels", node.broker.topic_count(TopicKind::ShardChannel));
    info.field("total_error_replies", stats.total(|stats| &stats.error_replies));
    info.field("client_query_buffer_limit_disconnections", stats.total(|stats| &stats.closed_at_input_limit));
    info.field(
        "client_output_buffer_limit_disconnections",
        stats.total(|stats| &stats.closed_at_output_limit),
    );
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
