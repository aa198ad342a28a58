//! Keeps the node under `maxmemory`.

use std::cell::Cell;
use std::time::{Duration, Instant};

use slotwise_common::allocator;

use super::executor::conclude;
use crate::node::Node;
use crate::request::Error;
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::{self, Db, Evictor};

pub(super) const OUT_OF_MEMORY: Error =
    Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
/// How long eviction goes on before the worker's clients have their turn.
const STEP: Duration = Duration::from_micros(500);

thread_local! {
    /// Taken out while in use: other tasks may run during its wait for a lock.
    static EVICTOR: Cell<Evictor> = Cell::default();
}

/// How a step of eviction has left the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Enough,
    /// The step's time was up when it had freed this many bytes.
    Growing {
        freed: usize,
    },
    /// Nothing is to be evicted for the moment: large values are being freed, writes are paused, or a
    /// script is busy.
    Awaited,
    /// Memory is full, and the policy leaves no key to evict.
    Exhausted,
}

#[inline]
pub(super) fn is_full(settings: &NodeSettings) -> bool {
    settings.maxmemory.0 != 0
        && allocator::used_bytes().saturating_sub(store::overhead_bytes()) > settings.maxmemory.0
}

/// Evicts keys for at most one step. No slot may be locked.
pub(super) fn make(
    node: &'static Node,
    stats: &'static WorkerStats,
    settings: &NodeSettings,
    db: &mut Db,
) -> Room {
    let (began, used) = (Instant::now(), allocator::used_bytes());
    let (policy, samples) = (settings.maxmemory_policy, settings.maxmemory_samples.0 as usize);
    let mut is_time_up = false;
    // A replica holds whatever its primary does.
    while is_full(settings) && !node.journal.is_relaying() && !node.keyspace.is_loading() {
        if is_time_up {
            return Room::Growing { freed: used.saturating_sub(allocator::used_bytes()) };
        }
        if store::pending_frees() > 0 || node.pause.current().is_some() || node.keyspace.is_busy() {
            return Room::Awaited;
        }
        let mut evictor = EVICTOR.take();
        let has_evicted =
            evictor.evict_one(db, policy, samples, &|| store::pending_frees() == 0 && is_full(settings));
        EVICTOR.set(evictor);
        conclude(node, stats, settings, db);
        // Another worker may have taken the last keys, or have them freed just now.
        if !has_evicted && store::pending_frees() == 0 && is_full(settings) {
            return Room::Exhausted;
        }
        is_time_up = began.elapsed() >= STEP;
    }
    Room::Enough
}
