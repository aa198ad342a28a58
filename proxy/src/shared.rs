//! What all of the proxy's threads share.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Instant;

use slotwise_common::acl::Users;

use crate::pubsub::Census;
use crate::routing::{ForeignCommands, ScriptCache};
use crate::settings::Setup;
use crate::stats::Stats;
use crate::topology::Atlas;

/// There is one for the life of the process, so it is passed around as `&'static`.
pub(crate) struct Shared {
    pub(crate) settings: Setup,
    pub(crate) users: Users,
    pub(crate) atlas: Atlas,
    pub(crate) census: Census,
    pub(crate) scripts: ScriptCache,
    pub(crate) foreign_commands: ForeignCommands,
    /// The highest database that all nodes were found to have.
    pub(crate) highest_db: AtomicU32,
    pub(crate) stats: Stats,
    pub(crate) started: Instant,
    /// Tells this run of the process from others.
    pub(crate) run_id: String,
    pub(crate) last_client_id: AtomicU64,
    pub(crate) connected_clients: AtomicUsize,
    pub(crate) is_draining: AtomicBool,
}

impl Shared {
    pub(crate) fn leak_new(settings: Setup, users: Users, census: Census) -> &'static Self {
        Box::leak(Box::new(Self {
            users,
            atlas: Atlas::default(),
            census,
            scripts: ScriptCache::default(),
            foreign_commands: ForeignCommands::default(),
            highest_db: AtomicU32::new(0),
            stats: Stats::new(settings.threads.0),
            started: Instant::now(),
            run_id: slotwise_common::process::new_run_id(),
            last_client_id: AtomicU64::new(0),
            connected_clients: AtomicUsize::new(0),
            is_draining: AtomicBool::new(false),
            settings,
        }))
    }
}
