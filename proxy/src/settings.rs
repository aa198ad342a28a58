//! The proxy's settings.

use std::time::Duration;

use slotwise_common::control::Access;
use slotwise_common::process::Fatal;
use slotwise_common::settings::Seed;
use slotwise_common::settings::{Bytes, Ranged, Secret, SettingValue};

slotwise_common::server_settings! {
    fixed;
    pub(crate) struct ProxySettings {
        /// Nodes to learn the cluster from, as HOST:PORT or a redis:// or rediss:// URL. One is enough.
        seeds: Vec<Seed> = "seed", "", fixed;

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
        /// A client is closed when its requests that have not been sent on take more than this.
        client_query_buffer_limit: Bytes<{ 1 << 20 }> = "client-query-buffer-limit", "1gb", fixed;
        /// A client is closed when its unread replies take more than this. From half of it on, its requests wait.
        client_reply_buffer_limit: Bytes<{ 1 << 20 }> = "client-reply-buffer-limit", "1gb", fixed;
        /// A subscriber is closed when its unread messages take more than this.
        subscriber_buffer_limit: Bytes<{ 1 << 20 }> = "subscriber-buffer-limit", "32mb", fixed;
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
