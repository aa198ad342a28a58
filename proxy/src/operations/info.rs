//! INFO, as a standalone primary would give it, with the shards' figures added up.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use slotwise_common::info::{self, InfoText};
use slotwise_common::resp::{Element, encode};

use super::{Answer, Task};
use crate::backend::Dialect;
use crate::pubsub::TopicKind;
use crate::shared::Shared;
use crate::worker::Outbound;

/// The INFO texts of the shards that answered.
struct Shards(Vec<String>);

impl Shards {
    fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .flat_map(|text| info::fields(text))
            .filter(move |(field, _)| *field == name)
            .map(|(_, value)| value)
    }

    /// `None` if no shard has the field.
    fn sum(&self, name: &str) -> Option<u64> {
        self.values(name).filter_map(|value| value.parse().ok()).reduce(u64::saturating_add)
    }

    fn sums(&self, info: &mut InfoText, names: &[&str]) {
        names
            .iter()
            .filter_map(|name| Some((name, self.sum(name)?)))
            .for_each(|(name, sum)| info.field(name, sum));
    }

    /// Keys and keys with a deadline, by database.
    fn databases(&self) -> BTreeMap<u32, [u64; 2]> {
        let mut databases = BTreeMap::new();
        for (name, value) in self.0.iter().flat_map(|text| info::fields(text)) {
            let Some(db) = name.strip_prefix("db").and_then(|db| db.parse().ok()) else { continue };
            let counts = value.split(',').filter_map(|pair| pair.split_once('=')?.1.parse::<u64>().ok());
            databases
                .entry(db)
                .or_insert([0u64; 2])
                .iter_mut()
                .zip(counts)
                .for_each(|(sum, count)| *sum = sum.saturating_add(count));
        }
        databases
    }
}

/// Many clients send INFO as they connect, so a sick node is left out rather than waited for.
pub(super) async fn run(task: &Task<'_>) -> Answer {
    let (shared, question) = (task.worker.shared, Outbound::new(&["INFO"]));
    let topology = shared.atlas.load();
    let nodes = topology.shards();
    let ask = |node| {
        tokio::time::timeout(
            shared.settings.connect_timeout.0,
            task.worker.ask(node, Dialect::default(), &question),
        )
    };
    let replies = join_all(nodes.iter().filter(|node| node.is_healthy).map(|node| ask(&node.address))).await;
    let texts = replies
        .iter()
        .flatten()
        .flatten()
        .filter(|reply| reply.starts_with(b"$"))
        .filter_map(|reply| Element::text_of(reply));
    let shards = Shards(texts.map(|text| String::from_utf8_lossy(text).into_owned()).collect());
    let text = render(InfoText::new(&task.request[1..]), shared, &shards, nodes.len());
    Ok(encode::frame(|out| encode::verbatim(out, task.dialect.protocol, text)))
}

fn render(mut info: InfoText, shared: &Shared, shards: &Shards, known_shards: usize) -> String {
    let stats = &shared.stats;
    info.section("Server", |info| {
        info.process_fields("standalone", shared.settings.port, shared.started);
        info.field("run_id", &shared.run_id);
    });
    info.section("Clients", |info| {
        info.field("connected_clients", shared.connected_clients.load(Relaxed));
        info.field("maxclients", shared.settings.maxclients.0);
        info.field("blocked_clients", stats.total(|stats| &stats.blocked_clients));
    });
    info.section("Memory", |info| {
        for name in ["used_memory", "used_memory_rss", "used_memory_peak", "maxmemory"] {
            shards.sum(name).into_iter().for_each(|bytes| info.bytes_field(name, bytes));
        }
        shards.values("maxmemory_policy").take(1).for_each(|policy| info.field("maxmemory_policy", policy));
    });
    info.section("Persistence", |info| {
        // Requests for a node that is loading wait in the proxy.
        info.field("loading", 0);
        shards.sums(info, &["rdb_changes_since_last_save"]);
        shards.values("aof_enabled").min().into_iter().for_each(|enabled| info.field("aof_enabled", enabled));
    });
    info.section("Stats", |info| {
        info.field("total_connections_received", stats.total(|stats| &stats.connections_accepted));
        info.field("total_commands_processed", stats.commands().map(|(_, count)| count).sum::<u64>());
        info.field("rejected_connections", stats.total(|stats| &stats.connections_rejected));
        shards.sums(
            info,
            &[
                "instantaneous_ops_per_sec",
                "expired_keys",
                "evicted_keys",
                "keyspace_hits",
                "keyspace_misses",
            ],
        );
        for (name, kind) in
            ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(TopicKind::ALL)
        {
            info.field(name, shared.census.topic_count(kind));
        }
    });
    info.section("Replication", |info| {
        info.field("role", "master");
        info.field("connected_slaves", 0);
    });
    info.section("Cluster", |info| info.field("cluster_enabled", 0));
    info.section("Proxy", |info| {
        info.field("shards", known_shards);
        info.field("shards_answering", shards.0.len());
        info.bytes_field("proxy_used_memory", slotwise_common::allocator::used_bytes() as u64);
    });
    info.section("Keyspace", |info| {
        for (db, [keys, expires]) in shards.databases() {
            info.field(format_args!("db{db}"), format_args!("keys={keys},expires={expires},avg_ttl=0"));
        }
    });
    info.finish()
}
