//! The proxy's settings.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use slotwise_common::address::Address;
use slotwise_common::process::LogLevel;
use slotwise_common::settings::{Bytes, Ranged, SettingValue, Threads};

slotwise_common::settings! {
    pub(crate) struct ProxySettings {
        /// The address to listen on, for clients and metrics.
        bind: IpAddr = "bind", "127.0.0.1", fixed;
        /// The port for clients.
        port: NonZeroU16 = "port", "6379", fixed;
        /// Nodes to learn the cluster from, as HOST:PORT. One is enough.
        seeds: Vec<Address> = "seed", "", fixed;
        /// The number of worker threads; auto is one for each core.
        threads: Threads = "threads", "auto", fixed;
        /// The port for /metrics; 0 turns it off.
        metrics_port: u16 = "metrics-port", "0", fixed;
        /// How much to log: debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "loglevel", "notice", fixed;

        /// Milliseconds for which a request that no node has run is tried again.
        retry_timeout: Millis = "retry-timeout", "20000", fixed;
        /// Milliseconds for which a node may owe replies and send nothing.
        backend_timeout: Millis = "backend-timeout", "15000", fixed;
        /// Milliseconds in which a node has to accept a connection and answer on it.
        connect_timeout: Millis = "connect-timeout", "2000", fixed;
        /// Milliseconds between looks at the cluster when nothing suggests that it has changed.
        refresh_interval: Millis = "refresh-interval", "1000", fixed;
        /// Milliseconds for which requests under way may finish after SIGTERM.
        drain_timeout: Millis = "drain-timeout", "10000", fixed;

        /// Who answers reads: primary, or replica, which may not have the latest writes.
        read_from: ReadFrom = "read-from", "primary", fixed;

        /// The most clients connected at once.
        maxclients: Ranged<1, { u32::MAX as i64 }> = "maxclients", "65000", fixed;
        /// The largest argument. It must not be above the nodes' own limit.
        proto_max_bulk_len: Bytes<{ 1 << 20 }, { u32::MAX as usize }> = "proto-max-bulk-len", "512mb", fixed;
        /// A client is closed when its requests that have not been sent on take more than this.
        client_query_buffer_limit: Bytes<{ 1 << 20 }> = "client-query-buffer-limit", "1gb", fixed;
        /// A client is closed when its unread replies take more than this. From half of it on, its requests wait.
        client_reply_buffer_limit: Bytes<{ 1 << 20 }> = "client-reply-buffer-limit", "1gb", fixed;
        /// A subscriber is closed when its unread messages take more than this.
        subscriber_buffer_limit: Bytes<{ 1 << 20 }> = "subscriber-buffer-limit", "32mb", fixed;
    }
}

slotwise_common::choice! {
    pub(crate) enum ReadFrom {
        Primary = "primary",
        Replica = "replica",
    }
}

/// A span of time, written in milliseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Millis(pub(crate) Duration);

impl SettingValue for Millis {
    fn parse(text: &str) -> Result<Self, String> {
        Ranged::<1, { i32::MAX as i64 }>::parse(text)
            .map(|millis| Self(Duration::from_millis(millis.0.unsigned_abs())))
    }

    fn show(&self) -> String {
        self.0.as_millis().to_string()
    }
}
