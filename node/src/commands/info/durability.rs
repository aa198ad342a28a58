//! INFO's sections on persistence and on replication.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_common::info::InfoText;

use crate::node::Node;
use crate::persistence::Attempts;
use crate::replication::LinkState;

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

fn seconds(span: Option<Duration>) -> i64 {
    span.map_or(-1, |span| span.as_secs() as i64)
}

fn running_seconds(attempts: &Attempts) -> i64 {
    seconds(attempts.running_since.map(|since| since.elapsed()))
}

pub(super) fn persistence(info: &mut InfoText, node: &Node) {
    let (saves, rewrites) = (node.saves.record.lock().clone(), node.log.rewrites.lock().clone());
    let (log, is_enabled) = (node.log.progress(), node.settings.load().appendonly);
    let is_saving = saves.attempts.running_since.is_some() || node.saves.is_scheduled.load(Relaxed);
    info.field("loading", u8::from(node.keyspace.is_loading()));
    info.field("rdb_changes_since_last_save", node.saves.unsaved_changes(node));
    info.field("rdb_bgsave_in_progress", u8::from(is_saving));
    info.field("rdb_last_save_time", saves.last_success / 1000);
    info.field("rdb_last_bgsave_status", status(saves.attempts.failures == 0));
    info.field("rdb_last_bgsave_time_sec", seconds(saves.attempts.last_duration));
    info.field("rdb_current_bgsave_time_sec", running_seconds(&saves.attempts));
    info.field("rdb_saves", saves.attempts.successes);
    info.field("aof_enabled", u8::from(is_enabled));
    info.field("aof_rewrite_in_progress", u8::from(rewrites.running_since.is_some()));
    info.field(
        "aof_rewrite_scheduled",
        u8::from(is_enabled && !log.is_on && rewrites.running_since.is_none()),
    );
    info.field("aof_last_rewrite_time_sec", seconds(rewrites.last_duration));
    info.field("aof_current_rewrite_time_sec", running_seconds(&rewrites));
    info.field("aof_last_bgrewrite_status", status(rewrites.failures == 0));
    info.field("aof_rewrites", rewrites.successes);
    info.field("aof_rewrites_consecutive_failures", rewrites.failures);
    info.field("aof_last_write_status", status(log.trouble.is_none()));
    if is_enabled {
        info.field("aof_current_size", log.bytes);
        info.field("aof_base_size", log.base_bytes);
        info.field("aof_buffer_length", node.journal.spooled_bytes());
    }
}

pub(super) fn replication(info: &mut InfoText, node: &Node) {
    let (journal, settings) = (node.journal.summary(), node.settings.load());
    info.field("role", if node.journal.is_relaying() { "slave" } else { "master" });
    if node.journal.is_relaying() {
        link(info, node, journal.end.offset);
    }
    let replicas = node.replication.replicas.list().clone();
    info.field("connected_slaves", replicas.len());
    if settings.min_replicas_to_write.0 > 0 || settings.min_replicas_to_ack.0 > 0 {
        info.field("min_slaves_good_slaves", node.replication.replicas.good());
    }
    for (number, replica) in replicas.iter().enumerate() {
        let (address, state) = (&replica.address, if replica.is_online { "online" } else { "send_bulk" });
        let (offset, lag) = (replica.acked, replica.lag_seconds());
        info.field(
            format_args!("slave{number}"),
            format_args!("ip={},port={},state={state},offset={offset},lag={lag}", address.host, address.port),
        );
    }
    let synced: Vec<_> = replicas.iter().filter_map(|replica| Some(replica.synced?.to_string())).collect();
    info.field("replicas_aof_synced_offsets", synced.join(","));
    info.field(
        "aof_synced_offset",
        Some(node.log.progress()).filter(|log| log.is_on).map_or(-1, |log| log.synced as i64),
    );
    info.field("master_failover_state", "no-failover");
    info.field("master_replid", journal.end.history);
    info.field("master_replid2", journal.parent.map_or("0".repeat(40), |(history, _)| history.to_string()));
    info.field("master_repl_offset", journal.end.offset);
    info.field("second_repl_offset", journal.parent.map_or(-1, |(_, fork)| fork as i64 + 1));
    info.field("repl_backlog_active", u8::from(journal.backlog.is_some()));
    info.field("repl_backlog_size", settings.repl_backlog_size.0);
    info.field("repl_backlog_first_byte_offset", journal.backlog.as_ref().map_or(0, |kept| kept.start + 1));
    info.field("repl_backlog_histlen", journal.backlog.map_or(0, |kept| kept.end - kept.start));
}

fn link(info: &mut InfoText, node: &Node, offset: u64) {
    let (primary, link) =
        (node.cluster.upstream().and_then(|upstream| upstream.address), node.replication.link_status(node));
    let (is_up, silence) = (link.state == LinkState::Up, seconds(link.heard.map(|heard| heard.elapsed())));
    info.field("master_host", primary.as_ref().map_or("", |address| &address.host));
    info.field("master_port", primary.map_or(0, |address| address.port));
    info.field("master_link_status", if is_up { "up" } else { "down" });
    info.field("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    info.field("master_sync_in_progress", u8::from(link.state == LinkState::Syncing));
    info.field("slave_repl_offset", offset);
    if !is_up {
        info.field("master_link_down_since_seconds", silence);
    }
    info.field("slave_read_only", 1);
    if let Some(fault) = link.fault {
        info.field("replica_cannot_apply", fault);
    }
}
