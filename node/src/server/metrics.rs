//! The node's `/metrics` page.

use slotwise_common::command::table;
use slotwise_common::metrics::Exposition;
use slotwise_common::metrics::Kind::{Counter, Gauge};

use crate::node::Node;
use crate::store::DbIndex;

pub(super) fn render(node: &Node) -> String {
    let stats = &node.stats;
    let mut page = Exposition::new("slotwise_node");

    let calls = table().all().iter().map(|command| (command.name, stats.calls(command)));
    page.labelled(
        "commands_total",
        Counter,
        "Commands run.",
        "command",
        calls.filter(|(_, calls)| *calls > 0),
    );
    let latencies = stats.workers().iter().map(|stats| &stats.latency);
    page.histogram("command_duration_seconds", "Time taken to run a request.", latencies);
    page.labelled(
        "errors_total",
        Counter,
        "Error replies, redirects included.",
        "code",
        stats.errors_by_code(),
    );

    page.single("connections", Gauge, "Clients connected.", node.clients.count());
    page.single(
        "blocked_clients",
        Gauge,
        "Clients waiting for a key or for a pause to end.",
        stats.total(|stats| &stats.blocked_clients),
    );
    page.single(
        "connections_total",
        Counter,
        "Clients accepted.",
        stats.total(|stats| &stats.connections_accepted),
    );

    page.labelled(
        "slots",
        Gauge,
        "Slots by their state on this node.",
        "state",
        node.keyspace.slots_by_state(),
    );
    let migrated = [
        ("out", stats.total(|stats| &stats.keys_migrated_out)),
        ("in", stats.total(|stats| &stats.keys_migrated_in)),
    ];
    page.labelled("keys_migrated_total", Counter, "Keys sent or received by MIGRATE.", "direction", migrated);

    let keys: usize = DbIndex::all().map(|db| node.keyspace.key_count(db)).sum();
    page.single("keys", Gauge, "Keys in all databases.", keys);
    page.single(
        "keys_expired_total",
        Counter,
        "Keys removed on expiry.",
        stats.total(|stats| &stats.expired_keys),
    );
    page.single(
        "keys_evicted_total",
        Counter,
        "Keys removed to stay under maxmemory.",
        stats.total(|stats| &stats.evicted_keys),
    );
    page.single(
        "memory_limit_bytes",
        Gauge,
        "The value of maxmemory; 0 is no limit.",
        node.settings.load().maxmemory.0,
    );
    page.single("memory_used_bytes", Gauge, "Memory allocated.", slotwise_common::allocator::used_bytes());
    page.finish()
}
