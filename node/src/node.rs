//! What all of a node's threads share.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::clients::{Clients, Pause};
use crate::cluster::Cluster;
use crate::journal::Journal;
use crate::migration::Migrations;
use crate::persistence::Saves;
use crate::persistence::log::Log;
use crate::pubsub::Broker;
use crate::replication::Replication;
use crate::scripting::{self, Scripts};
use crate::security::Security;
use crate::settings::NodeSettings;
use crate::spanning::Ledger;
use crate::stats::Stats;
use crate::store::Keyspace;
use crate::trace::{Monitors, SlowLog};

/// There is one for the life of the process, so it is passed around as `&'static`.
pub(crate) struct Node {
    pub(crate) settings: &'static ArcSwap<NodeSettings>,
    /// Held while settings are changed, so that two changes do not undo each other.
    pub(crate) settings_turn: Mutex<()>,
    pub(crate) security: Security,
    pub(crate) keyspace: &'static Keyspace,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) journal: &'static Journal,
    pub(crate) log: Apart<Log>,
    pub(crate) saves: Saves,
    pub(crate) replication: Apart<Replication>,
    pub(crate) migrations: Apart<Migrations>,
    pub(crate) ledger: Apart<Ledger>,
    pub(crate) stats: Stats,
    pub(crate) started: Instant,
    /// Tells this run of the process from others.
    pub(crate) run_id: String,
    /// The memory in use before the first client came.
    pub(crate) startup_bytes: usize,
    pub(crate) clients: Apart<Clients>,
    pub(crate) broker: Apart<Broker>,
    pub(crate) slowlog: Apart<SlowLog>,
    pub(crate) scripts: Apart<Scripts>,
    pub(crate) monitors: Monitors,
    pub(crate) pause: &'static Pause,
    /// SHUTDOWN's way to the main thread.
    pub(crate) stop: mpsc::Sender<Stop>,
}

/// How the node is asked to stop.
#[derive(Default)]
pub(crate) struct Stop {
    /// Whether to take a last snapshot, if not as `save` says.
    pub(crate) saves: Option<bool>,
    /// Replicas are not waited for.
    pub(crate) is_urgent: bool,
    /// It stops even if its data cannot be written.
    pub(crate) is_forced: bool,
    /// Dropped if the node goes on after all.
    pub(crate) _refusal: Option<oneshot::Sender<()>>,
}

/// Keeps what threads often write out of the cache lines that every request reads.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Apart<T>(T);

impl<T> std::ops::Deref for Apart<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl Node {
    pub(crate) fn leak_new(
        settings: &'static ArcSwap<NodeSettings>,
        keyspace: &'static Keyspace,
        journal: &'static Journal,
        pause: &'static Pause,
        cluster: Arc<Cluster>,
        security: Security,
        stop: mpsc::Sender<Stop>,
    ) -> &'static Self {
        let workers = settings.load().threads.0;
        let node: &Self = Box::leak(Box::new(Self {
            settings,
            settings_turn: Mutex::new(()),
            security,
            keyspace,
            cluster,
            journal,
            log: Apart(Log::new(&settings.load())),
            saves: Saves::default(),
            replication: Apart::default(),
            migrations: Apart::default(),
            ledger: Apart::default(),
            stats: Stats::new(workers),
            started: Instant::now(),
            run_id: slotwise_common::process::new_run_id(),
            startup_bytes: slotwise_common::allocator::used_bytes(),
            clients: Apart(Clients::new(workers)),
            broker: Apart::default(),
            slowlog: Apart::default(),
            scripts: Apart::default(),
            monitors: Monitors::default(),
            pause,
            stop,
        }));
        keyspace.on_slot_left(|slot| {
            node.stats.slots.reset(slot);
            node.broker.close_slot(slot, &node.settings.load().client_output_buffer_limit)
        });
        keyspace.on_busy_wait(scripting::wait_a_moment);
        node.cluster.on_published(Box::new(|sharded, channel, message| {
            node.broker.publish(sharded, channel, message, &node.settings.load().client_output_buffer_limit);
        }));
        node
    }
}
