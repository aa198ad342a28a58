//! A node's settings, under Valkey's names wherever Valkey has them.

use std::path::PathBuf;
use std::time::Duration;

use slotwise_common::settings::{Bytes, Ranged, Secret, SettingValue};

use crate::clients::OutputLimits;
use crate::cluster::Label;
use crate::persistence::SavePoints;
use crate::persistence::folder::FileName;
use crate::persistence::log::SyncPolicy;
use crate::pubsub::Notifications;
use crate::store::{Db, EvictionPolicy, Tracking};

type Count = Ranged<0, { i64::MAX }>;
type SmallCount = Ranged<0, { i32::MAX as i64 }>;
type Positive = Ranged<1, { i32::MAX as i64 }>;

slotwise_common::choice! {
    pub(crate) enum TimeUnit {
        Seconds = "s",
        Millis = "ms",
    }
}

slotwise_common::server_settings! {
    live;
    pub(crate) struct NodeSettings {
        /// The data folder. It is created if missing, and locked against other nodes.
        dir: PathBuf = "dir", ".", fixed;

        /// Whether nodes use TLS for the bus and for migration, and send clients to each other's tls-port.
        tls_cluster: bool = "tls-cluster", "no", fixed;
        /// Whether replicas use TLS. It has to be the same as tls-cluster.
        tls_replication: bool = "tls-replication", "no", fixed;
        /// The user as whom a replica logs in to its primary.
        primaryuser: String = "primaryuser" | "masteruser", "", live;
        /// That user's password.
        primaryauth: Secret = "primaryauth" | "masterauth", "", live;
        /// The user as whom an atomic export logs in to its target.
        migration_user: String = "migration-user", "", live;
        /// That user's password. Without one, primaryuser and primaryauth are used.
        migration_password: Secret = "migration-password", "", live;

        /// The most clients connected at once.
        maxclients: Ranged<1, { u32::MAX as i64 }> = "maxclients", "10000", live;
        /// A client is closed when its requests that have not run yet take more than this.
        client_query_buffer_limit: Bytes<{ 1 << 20 }> = "client-query-buffer-limit", "1gb", live;
        /// For each class of client, the unread replies at which it is closed: CLASS HARD SOFT SECONDS.
        client_output_buffer_limit: OutputLimits
            = "client-output-buffer-limit", "normal 1gb 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", live;
        /// Seconds after which an idle client is closed; 0 is never.
        timeout: SmallCount = "timeout", "0", live;

        /// When to take a snapshot: pairs of SECONDS CHANGES, and at shutdown; "" is never.
        save: SavePoints = "save", "3600 1 300 100 60 10000", live;
        /// The snapshot's name in the data folder.
        dbfilename: FileName = "dbfilename", "dump.rdb", live;
        /// Whether writes are refused while snapshots are due and fail.
        stop_writes_on_bgsave_error: bool = "stop-writes-on-bgsave-error", "yes", live;
        /// Whether every write goes into the append-only log.
        appendonly: bool = "appendonly", "no", live;
        /// When the log is synced to disk: always, everysec or no.
        appendfsync: SyncPolicy = "appendfsync", "everysec", live;
        /// The log's folder in the data folder.
        appenddirname: FileName = "appenddirname", "appendonlydir", fixed;
        /// What the names of the log's files start with.
        appendfilename: FileName = "appendfilename", "appendonly.aof", fixed;
        /// The log is rewritten when it has grown by this many percent; 0 is never.
        auto_aof_rewrite_percentage: SmallCount = "auto-aof-rewrite-percentage", "100", live;
        /// A smaller log is not rewritten.
        auto_aof_rewrite_min_size: Bytes = "auto-aof-rewrite-min-size", "64mb", live;
        /// Seconds for which a primary that is stopping waits for its replicas.
        shutdown_timeout: SmallCount = "shutdown-timeout", "10", live;

        /// How much of the stream is kept for replicas that reconnect.
        repl_backlog_size: Bytes<1> = "repl-backlog-size", "10mb", live;
        /// Seconds without replicas after which the backlog is freed; 0 is never.
        repl_backlog_ttl: SmallCount = "repl-backlog-ttl", "3600", live;
        /// Seconds of silence after which a replication link is closed.
        repl_timeout: Positive = "repl-timeout", "60", live;
        /// Seconds between a primary's signs of life. Keep it below repl-timeout.
        repl_ping_replica_period: Positive = "repl-ping-replica-period" | "repl-ping-slave-period", "10", live;
        /// Writes are refused while fewer replicas are in touch.
        min_replicas_to_write: SmallCount = "min-replicas-to-write" | "min-slaves-to-write", "0", live;
        /// Seconds of silence after which a replica is no longer in touch.
        min_replicas_max_lag: SmallCount = "min-replicas-max-lag" | "min-slaves-max-lag", "10", live;
        /// A write is only answered once this many replicas hold it.
        min_replicas_to_ack: SmallCount = "min-replicas-to-ack", "0", live;
        /// Milliseconds after which a write that too few replicas hold gets an error.
        replica_ack_timeout: Positive = "replica-ack-timeout", "5000", live;

        /// The memory at which keys are evicted, or writes refused; 0 is no limit.
        maxmemory: Bytes = "maxmemory", "0", live;
        /// What to evict: noeviction, allkeys- or volatile- with lru, lfu or random, or volatile-ttl.
        maxmemory_policy: EvictionPolicy = "maxmemory-policy", "noeviction", live;
        /// How many keys are looked at for each one that is evicted.
        maxmemory_samples: Ranged<1, 64> = "maxmemory-samples", "5", live;
        /// The higher, the more uses it takes to raise a key's LFU counter.
        lfu_log_factor: SmallCount = "lfu-log-factor", "10", live;
        /// The minutes without use that lower a key's LFU counter by one; 0 is never.
        lfu_decay_time: SmallCount = "lfu-decay-time", "1", live;

        /// The keyspace events to publish, as letters out of KEAg$lshzxetdnm.
        notify_keyspace_events: Notifications = "notify-keyspace-events", "", live;
        /// Microseconds from which a command goes into the slow log; -1 is never.
        slowlog_log_slower_than: Ranged<-1, { i64::MAX }> = "slowlog-log-slower-than", "10000", live;
        /// How many commands the slow log keeps.
        slowlog_max_len: Count = "slowlog-max-len", "128", live;

        /// A hash with more fields is no longer packed.
        hash_max_listpack_entries: Count = "hash-max-listpack-entries" | "hash-max-ziplist-entries", "512", live;
        /// A hash with a longer field or value is no longer packed.
        hash_max_listpack_value: Bytes = "hash-max-listpack-value" | "hash-max-ziplist-value", "64", live;
        /// The size of a list's packed parts: a number of elements, or -1 to -5 for 4 KB to 64 KB.
        list_max_listpack_size: Ranged<{ i32::MIN as i64 }, { i32::MAX as i64 }>
            = "list-max-listpack-size" | "list-max-ziplist-size", "-2", live;
        /// A set of integers with more members is no longer packed.
        set_max_intset_entries: Count = "set-max-intset-entries", "512", live;
        /// Any other set with more members is no longer packed.
        set_max_listpack_entries: Count = "set-max-listpack-entries", "128", live;
        /// A set with a longer member is no longer packed.
        set_max_listpack_value: Bytes = "set-max-listpack-value", "64", live;
        /// A sorted set with more members is no longer packed.
        zset_max_listpack_entries: Count = "zset-max-listpack-entries" | "zset-max-ziplist-entries", "128", live;
        /// A sorted set with a longer member is no longer packed.
        zset_max_listpack_value: Bytes = "zset-max-listpack-value" | "zset-max-ziplist-value", "64", live;
        /// A larger HyperLogLog takes the dense form.
        hll_sparse_max_bytes: Bytes = "hll-sparse-max-bytes", "3000", live;
        /// The most entries in one part of a stream; 0 is no limit.
        stream_node_max_entries: Count = "stream-node-max-entries", "100", live;
        /// The most bytes in one part of a stream; 0 is no limit.
        stream_node_max_bytes: Bytes = "stream-node-max-bytes", "4096", live;

        /// Milliseconds of one script after which other clients get BUSY; 0 is never.
        busy_reply_threshold: Count = "busy-reply-threshold" | "lua-time-limit", "5000", live;
        /// The most memory that scripts may use on one worker thread.
        lua_memory_limit: Bytes<{ 1 << 20 }, { i32::MAX as usize }> = "lua-memory-limit", "1gb", live;

        /// Milliseconds of silence after which a node is suspected of having failed.
        cluster_node_timeout: Positive = "cluster-node-timeout", "15000", live;
        /// The port of the cluster bus; 0 is the client port plus 10000.
        cluster_port: u16 = "cluster-port", "0", fixed;
        /// The file in the data folder that holds the cluster state.
        cluster_config_file: PathBuf = "cluster-config-file", "nodes.conf", fixed;
        /// Whether the node stops serving while any slot has no working owner.
        cluster_require_full_coverage: bool = "cluster-require-full-coverage", "yes", live;
        /// Whether reads are served while the cluster is down.
        cluster_allow_reads_when_down: bool = "cluster-allow-reads-when-down", "no", live;
        /// The IP address that others should use for this node, if not the one they see.
        cluster_announce_ip: Option<Label> = "cluster-announce-ip", "", live;
        /// A name that others should use instead, and look up at every connection.
        cluster_announce_hostname: Option<Label> = "cluster-announce-hostname", "", live;
        /// The client port that others should use; 0 is the real one.
        cluster_announce_port: u16 = "cluster-announce-port", "0", live;
        /// The bus port that others should use; 0 is the real one.
        cluster_announce_bus_port: u16 = "cluster-announce-bus-port", "0", live;
        /// A bus link is reopened when its unsent messages take more than this; 0 is no limit.
        cluster_link_sendbuf_limit: Bytes = "cluster-link-sendbuf-limit", "1gb", live;

        /// Whether this replica leaves a failed primary's place to others.
        cluster_replica_no_failover: bool = "cluster-replica-no-failover" | "cluster-slave-no-failover", "no", live;
        /// Node timeouts without its primary after which a replica no longer stands for election; 0 is no limit.
        cluster_replica_validity_factor: SmallCount = "cluster-replica-validity-factor" | "cluster-slave-validity-factor", "10", live;
        /// Milliseconds in which CLUSTER FAILOVER has to succeed.
        cluster_manual_failover_timeout: Positive = "cluster-manual-failover-timeout", "5000", live;
        /// The unit of CLUSTER SETSLOT's TIMEOUT: s as documented, or ms as in Valkey's server.
        cluster_setslot_timeout_unit: TimeUnit = "cluster-setslot-timeout-unit", "s", live;
        /// How many atomic migrations CLUSTER GETSLOTMIGRATIONS lists; those under way are listed in any case.
        cluster_slot_migration_log_max_len: SmallCount = "cluster-slot-migration-log-max-len", "1000", live;
        /// The most bytes a second that one atomic export sends; 0 is no limit.
        cluster_slot_migration_rate_limit: Bytes = "cluster-slot-migration-rate-limit", "0", live;
        /// Writes to the slots of an atomic export wait while it has more than this of changes to send.
        cluster_slot_migration_buffer: Bytes = "cluster-slot-migration-buffer", "64mb", live;
        /// Whether CLUSTER SLOT-STATS also has each slot's time and traffic.
        cluster_slot_stats_enabled: bool = "cluster-slot-stats-enabled", "no", live;

        /// Milliseconds for which a transaction across slots may wait for locks, run a script, or be silent.
        cross_slot_timeout: Positive = "cross-slot-timeout", "5000", live;

        /// Only yes: cluster mode is always on.
        cluster_enabled: AlwaysCluster = "cluster-enabled", "yes", fixed;
        /// Only 16.
        cluster_databases: SixteenDatabases = "cluster-databases", "16", fixed;
        /// Only 16.
        databases: SixteenDatabases = "databases", "16", fixed;
        /// Only no: a node that loses its last slot stays a primary.
        cluster_allow_replica_migration: NeverReplica = "cluster-allow-replica-migration", "no", live;
        }
}

impl NodeSettings {
    pub(crate) fn span_patience(&self) -> std::time::Duration {
        std::time::Duration::from_millis(self.cross_slot_timeout.0.unsigned_abs())
    }

    /// The port to which other nodes come, and send clients.
    pub(crate) fn shared_port(&self) -> u16 {
        if self.tls_cluster { self.tls_port } else { self.port }
    }

    pub(crate) fn announced_port(&self) -> u16 {
        if self.cluster_announce_port == 0 { self.shared_port() } else { self.cluster_announce_port }
    }

    pub(crate) fn announced_host(&self) -> Option<&Label> {
        self.cluster_announce_ip.as_ref().or(self.cluster_announce_hostname.as_ref())
    }

    pub(crate) fn snapshot_path(&self) -> PathBuf {
        self.dir.join(&self.dbfilename.0)
    }

    pub(crate) fn link_patience(&self) -> Duration {
        Duration::from_secs(self.repl_timeout.0.unsigned_abs())
    }

    /// Whether a write is not to be seen before it is on disk, or on replicas.
    #[inline]
    pub(crate) fn hides_unconfirmed_writes(&self) -> bool {
        self.min_replicas_to_ack.0 > 0 || self.appendonly && self.appendfsync == SyncPolicy::Always
    }

    /// Tells a view of the keyspace what to keep track of.
    #[inline]
    pub(crate) fn configure(&self, db: &mut Db) {
        db.recorded_events = self.notify_keyspace_events.published();
        db.tracking = if self.maxmemory_policy.is_by_frequency() {
            Tracking::Frequency {
                log_factor: self.lfu_log_factor.0 as u32,
                decay_minutes: self.lfu_decay_time.0 as u32,
            }
        } else {
            Tracking::Recency
        };
    }
}

/// Declares the type of a Valkey setting of which only one value is implemented.
macro_rules! only {
    ($($name:ident: $kind:ty = $value:literal, $reason:literal;)+) => {$(
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct $name;

        impl SettingValue for $name {
            fn parse(text: &str) -> Result<Self, String> {
                if <$kind>::parse(text).is_ok_and(|value| value.show() == $value) {
                    return Ok(Self);
                }
                Err(concat!("only '", $value, "' is supported: ", $reason).to_owned())
            }

            fn show(&self) -> String {
                $value.to_owned()
            }
        }
    )+};
}

only! {
    AlwaysCluster: bool = "yes", "cluster mode is always on";
    SixteenDatabases: Count = "16", "the number of databases is fixed";
    NeverReplica: bool = "no", "a node changes its shard only when it is told to";
}
