//! The proxy's settings.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use slotwise_common::control::Access;
use slotwise_common::process::Fatal;
use slotwise_common::process::{LogFormat, LogLevel};
use slotwise_common::resp::RequestLimits;
use slotwise_common::settings::Seed;
use slotwise_common::settings::{Bytes, Ranged, Secret, SettingValue, Threads};
use slotwise_common::tls::{ClientAuth, Files};

slotwise_common::settings! {
    pub(crate) struct ProxySettings {
        /// The address to listen on, for clients and metrics.
        bind: IpAddr = "bind", "127.0.0.1", fixed;
        /// The port for clients without TLS; 0 turns it off.
        port: u16 = "port", "6379", fixed;
        /// Nodes to learn the cluster from, as HOST:PORT or a redis:// or rediss:// URL. One is enough.
        seeds: Vec<Seed> = "seed", "", fixed;
        /// The number of worker threads; auto is one for each core.
        threads: Threads = "threads", "auto", fixed;
        /// The port for /metrics, /healthz and /readyz; 0 turns it off.
        metrics_port: u16 = "metrics-port", "0", fixed;
        /// How much to log: debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "loglevel", "notice", fixed;
        /// How to log: text or json.
        log_format: LogFormat = "log-format", "text", fixed;

        /// The default user's password.
        requirepass: Secret = "requirepass", "", fixed;
        /// A file of users, as ACL SAVE writes it.
        aclfile: Option<PathBuf> = "aclfile", "", fixed;
        /// Whether only loopback clients are served while the default user has no password.
        protected_mode: bool = "protected-mode", "yes", fixed;

        /// The port for clients over TLS; 0 turns it off.
        tls_port: u16 = "tls-port", "0", fixed;
        /// This process's certificate, with any intermediates, in PEM.
        tls_cert_file: Option<PathBuf> = "tls-cert-file", "", fixed;
        /// The certificate's key.
        tls_key_file: Option<PathBuf> = "tls-key-file", "", fixed;
        /// The authorities whose certificates are trusted.
        tls_ca_cert_file: Option<PathBuf> = "tls-ca-cert-file", "", fixed;
        /// Whether clients have to show a certificate: yes, no or optional.
        tls_auth_clients: ClientAuth = "tls-auth-clients", "yes", fixed;
        /// Whether a node's certificate also has to name the host that was dialled.
        tls_verify_hostname: bool = "tls-verify-hostname", "no", fixed;
        /// Whether connections to nodes use TLS. A rediss:// seed also turns it on.
        backend_tls: bool = "backend-tls", "no", fixed;
        /// The user as whom the proxy logs in to nodes.
        backend_user: String = "backend-user", "", fixed;
        /// That user's password, if no seed has one.
        backend_password: Secret = "backend-password", "", fixed;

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

        /// Whether MGET, MSET, DEL, UNLINK, EXISTS and TOUCH are atomic over all of their slots, which is slower.
        atomic_multi_key: bool = "atomic-multi-key", "no", fixed;
        /// What becomes of a MULTI over several slots of Valkey or Redis nodes: refuse, or split, which is not atomic.
        cross_slot_multi: CrossSlotMulti = "cross-slot-multi", "refuse", fixed;

        /// The most clients connected at once.
        maxclients: Ranged<1, { u32::MAX as i64 }> = "maxclients", "65000", fixed;
        /// The largest argument. It must not be above the nodes' own limit.
        proto_max_bulk_len: Bytes<{ 1 << 20 }, { u32::MAX as usize }> = "proto-max-bulk-len", "512mb", fixed;
        /// The most arguments in a request.
        proto_max_arguments: Ranged<16, { i32::MAX as i64 }> = "proto-max-arguments", "2147483647", fixed;
        /// A client is closed when its requests that have not been sent on take more than this.
        client_query_buffer_limit: Bytes<{ 1 << 20 }> = "client-query-buffer-limit", "1gb", fixed;
        /// A client is closed when its unread replies take more than this. From half of it on, its requests wait.
        client_reply_buffer_limit: Bytes<{ 1 << 20 }> = "client-reply-buffer-limit", "1gb", fixed;
        /// A subscriber is closed when its unread messages take more than this.
        subscriber_buffer_limit: Bytes<{ 1 << 20 }> = "subscriber-buffer-limit", "32mb", fixed;
    }
}

impl ProxySettings {
    pub(crate) fn tls_files(&self) -> Files<'_> {
        Files {
            certificate: self.tls_cert_file.as_deref(),
            key: self.tls_key_file.as_deref(),
            authority: self.tls_ca_cert_file.as_deref(),
        }
    }

    #[inline]
    pub(crate) fn request_limits(&self) -> RequestLimits {
        RequestLimits::new(self.proto_max_bulk_len.0, self.proto_max_arguments.0 as usize)
    }
}

/// The settings, with what has been read from the files that they name.
pub(crate) struct Setup {
    settings: ProxySettings,
    pub(crate) to_nodes: Access,
}

impl Setup {
    pub(crate) fn load(settings: ProxySettings) -> Result<Self, Fatal> {
        let uses_tls = settings.backend_tls || settings.seeds.iter().any(|seed| seed.uses_tls);
        let tls =
            uses_tls.then(|| settings.tls_files().connector(settings.tls_verify_hostname)).transpose()?;
        let mut logins = settings.seeds.iter().map(|seed| (&seed.user, &seed.password));
        let (user, password) = logins
            .find(|(_, password)| !password.reveal().is_empty())
            .unwrap_or((&settings.backend_user, &settings.backend_password));
        let to_nodes = Access { tls, user: user.clone(), password: password.clone() };
        Ok(Self { settings, to_nodes })
    }
}

impl std::ops::Deref for Setup {
    type Target = ProxySettings;

    #[inline]
    fn deref(&self) -> &ProxySettings {
        &self.settings
    }
}

slotwise_common::choice! {
    pub(crate) enum ReadFrom {
        Primary = "primary",
        Replica = "replica",
    }
}

slotwise_common::choice! {
    pub(crate) enum CrossSlotMulti {
        Refuse = "refuse",
        Split = "split",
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
