//! The node's `/metrics` page.

use slotwise_common::command::table;
use slotwise_common::metrics::Kind::{Counter, Gauge};
use slotwise_common::metrics::{Exposition, Subject};
use slotwise_common::settings::SettingValue;

use crate::cluster::{Liveness, NodeId};
use crate::migration::{Progress, State};
use crate::node::Node;
use crate::replication::LinkState;
use crate::store::DbIndex;

impl Subject for &'static Node {
    fn metrics(self) -> String {
        let mut page = Exposition::new("slotwise_node");
        [traffic, cluster, migrations, transactions, durability]
            .iter()
            .for_each(|part| part(&mut page, self));
        page.finish()
    }

    fn obstacle(self) -> Option<&'static str> {
        if self.keyspace.is_loading() {
            Some("the data is being loaded")
        } else if !self.cluster.is_up() {
            Some("the cluster is down")
        } else {
            (self.journal.is_relaying() && !is_linked(self)).then_some("there is no link to the primary")
        }
    }
}

fn is_linked(node: &Node) -> bool {
    node.replication.link_status(node).state == LinkState::Up
}

fn traffic(page: &mut Exposition, node: &Node) {
    let stats = &node.stats;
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
    let bytes =
        [("in", stats.total(|stats| &stats.bytes_received)), ("out", stats.total(|stats| &stats.bytes_sent))];
    page.labelled("network_bytes_total", Counter, "Bytes from and to clients.", "direction", bytes);
    page.single(
        "access_denials_total",
        Counter,
        "Wrong passwords, and requests beyond a user's permissions.",
        node.security.users.denials(),
    );
}

fn cluster(page: &mut Exposition, node: &Node) {
    let machine = node.cluster.glance();
    let (roster, role) = (machine.roster(), if machine.is_primary() { "primary" } else { "replica" });
    let (myself, shard) = (roster.myself(), roster.shard_of(roster.myself()).to_string());
    let identity =
        [myself.id.to_string(), shard[..8].to_owned(), role.to_owned(), myself.client_address().to_string()];
    page.table("info", Gauge, "Who this node is.", ["id", "shard", "role", "address"], [(identity, 1)]);
    page.single(
        "cluster_up",
        Gauge,
        "Whether this node finds the cluster fit to serve.",
        u8::from(node.cluster.is_up()),
    );
    let count = |liveness| roster.members().iter().filter(|member| member.liveness == liveness).count();
    let members =
        [("alive", Liveness::Alive), ("suspected", Liveness::Suspected), ("failed", Liveness::Failed)];
    page.labelled(
        "members",
        Gauge,
        "The cluster's nodes, as this one sees them.",
        "state",
        members.map(|(name, liveness)| (name, count(liveness))),
    );
    page.single(
        "failovers_total",
        Counter,
        "The times that this node has taken its primary's place.",
        machine.promotions,
    );
}

fn migrations(page: &mut Exposition, node: &Node) {
    let (all, machine) = (node.migrations.progress(), node.cluster.glance());
    let address = |id: NodeId| {
        machine.roster().get(id).map_or(id.to_string(), |member| member.client_address().to_string())
    };
    let rows: Vec<_> = all
        .iter()
        .map(|((method, target), progress)| {
            ([(*method).to_owned(), address(machine.my_id()), address(*target)], progress)
        })
        .collect();
    drop(machine);
    type Figure = fn(&Progress) -> f64;
    let figures: [(_, _, Figure); 7] = [
        ("active", "Whether a migration from this node is under way.", |progress| {
            progress.state.is_active().into()
        }),
        ("slots", "Its slots; with SETSLOT, those opened so far.", |progress| progress.slots as f64),
        ("keys_done", "The keys that it has sent.", |progress| progress.keys_done as f64),
        ("keys_left", "The keys still to send; with SETSLOT, those in open slots.", |progress| {
            progress.keys_left as f64
        }),
        ("bytes_done", "The bytes that it has sent.", |progress| progress.bytes_done as f64),
        ("bytes_left", "The bytes still to send, judged by the keys so far.", |progress| {
            progress.bytes_left() as f64
        }),
        ("pause_seconds", "The longest that it has held writes back.", |progress| {
            progress.pause.as_secs_f64()
        }),
    ];
    for (name, help, figure) in figures {
        let samples = rows.iter().map(|(labels, progress)| (labels.each_ref(), figure(progress)));
        page.table(&format!("migration_{name}"), Gauge, help, ["method", "source", "target"], samples);
    }
    let ended = rows.iter().filter(|(_, progress)| !progress.state.is_active());
    let ended = ended.map(|([method, source, target], progress)| {
        ([method, source, target, &progress.state.show()].map(String::clone), 1)
    });
    page.table(
        "migration_outcome",
        Gauge,
        "How it has ended.",
        ["method", "source", "target", "outcome"],
        ended,
    );
    let counts = ["atomic", "setslot"].into_iter().flat_map(|method| {
        [State::Success, State::Failed, State::Cancelled]
            .map(|state| ([method.to_owned(), state.show()], node.migrations.outcomes(method, state)))
    });
    page.table(
        "migrations_total",
        Counter,
        "Migrations from this node that have ended.",
        ["method", "outcome"],
        counts,
    );
}

fn transactions(page: &mut Exposition, node: &Node) {
    let stats = &node.stats;
    let outcomes = [
        ("committed", stats.total(|stats| &stats.spans.committed)),
        ("aborted", stats.total(|stats| &stats.spans.aborted)),
        ("interrupted", stats.total(|stats| &stats.spans.interrupted)),
    ];
    page.labelled(
        "cross_slot_transactions_total",
        Counter,
        "Transactions across slots that this node has coordinated.",
        "outcome",
        outcomes,
    );
    let waits = stats.workers().iter().map(|stats| &stats.spans.lock_waits);
    page.histogram(
        "cross_slot_lock_wait_seconds",
        "Time taken to lock a transaction's slots on this node.",
        waits,
    );
    page.single(
        "cross_slot_delayed_requests_total",
        Counter,
        "Ordinary requests that waited for a transaction.",
        stats.total(|stats| &stats.spans.delayed_requests),
    );
    let recoveries = [
        ("committed", stats.total(|stats| &stats.spans.recovered_commits)),
        ("aborted", stats.total(|stats| &stats.spans.recovered_aborts)),
    ];
    page.labelled(
        "cross_slot_recoveries_total",
        Counter,
        "Intents ended without their coordinator.",
        "outcome",
        recoveries,
    );
    page.labelled(
        "cross_slot_records",
        Gauge,
        "Intents and decisions in force.",
        "kind",
        ["intent", "decision"].into_iter().zip(node.ledger.counts()),
    );
}

fn durability(page: &mut Exposition, node: &Node) {
    let (offset, replicas) = (node.journal.offset(), node.replication.replicas.list().clone());
    // One that has connected again may be there twice for a moment.
    let replicas: std::collections::BTreeMap<_, _> = replicas
        .iter()
        .filter(|replica| replica.is_online)
        .map(|replica| (replica.address.to_string(), replica))
        .collect();
    page.single("replicas", Gauge, "Replicas that are being sent the stream.", replicas.len());
    let behind = replicas.iter().map(|(address, replica)| (address, offset.saturating_sub(replica.acked)));
    page.labelled(
        "replica_lag_bytes",
        Gauge,
        "What a replica had not confirmed at its last report.",
        "replica",
        behind,
    );
    let silence = replicas.iter().map(|(address, replica)| (address, replica.heard.elapsed().as_secs_f64()));
    page.labelled(
        "replica_silence_seconds",
        Gauge,
        "The time since that report, which is due every second.",
        "replica",
        silence,
    );
    page.single(
        "primary_link_down",
        Gauge,
        "Whether this is a replica without a link.",
        u8::from(node.journal.is_relaying() && !is_linked(node)),
    );

    let saves = node.saves.record.lock().clone();
    let rewrites = node.log.rewrites.lock().clone();
    let log = node.log.progress();
    page.single("log_bytes", Gauge, "The size of the append-only log.", log.bytes);
    page.single("log_rewrites_total", Counter, "Rewrites of the log.", rewrites.successes);
    page.single("snapshots_total", Counter, "Snapshots saved.", saves.attempts.successes);
    page.single(
        "unsaved_changes",
        Gauge,
        "Changes since the last snapshot.",
        node.saves.unsaved_changes(node),
    );
    let is_failing = log.trouble.is_some() || saves.attempts.failures > 0 || rewrites.failures > 0;
    page.single(
        "persistence_failing",
        Gauge,
        "Whether the log or the last snapshot could not be written.",
        u8::from(is_failing),
    );
}
