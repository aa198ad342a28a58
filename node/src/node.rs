//! What all of a node's threads share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cluster::Cluster;
use crate::settings::NodeSettings;
use crate::stats::Stats;
use crate::store::Keyspace;

/// There is one for the life of the process, so it is passed around as `&'static`.
pub(crate) struct Node {
    pub(crate) settings: &'static ArcSwap<NodeSettings>,
    /// Held while settings are changed, so that two changes do not undo each other.
    pub(crate) settings_turn: Mutex<()>,
    pub(crate) keyspace: &'static Keyspace,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) stats: Stats,
    pub(crate) started: Instant,
    /// Tells this run of the process from others.
    pub(crate) run_id: String,
    pub(crate) last_client_id: AtomicU64,
    pub(crate) connected_clients: AtomicUsize,
    /// SHUTDOWN's way to the main thread.
    pub(crate) stop: Notify,
}

impl Node {
    pub(crate) fn leak_new(
        settings: &'static ArcSwap<NodeSettings>,
        keyspace: &'static Keyspace,
        cluster: Arc<Cluster>,
    ) -> &'static Self {
        Box::leak(Box::new(Self {
            settings,
            settings_turn: Mutex::new(()),
            keyspace,
            cluster,
            stats: Stats::new(settings.load().threads.0),
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            last_client_id: AtomicU64::new(0),
            connected_clients: AtomicUsize::new(0),
            stop: Notify::new(),
        }))
    }
}
