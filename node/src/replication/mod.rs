//! Redis's PSYNC, on the primary's side and on the replica's.

pub(crate) mod confirmation;
mod feed;
mod link;
pub(crate) mod open_slots;
mod replicas;
pub(crate) mod steward;
mod uplink;

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use self::feed::{Feed, Introduction};
pub(crate) use self::link::{LinkState, LinkStatus};
pub(crate) use self::replicas::{Replica, Replicas};
pub(crate) use self::uplink::{Agreement, Uplink};

/// What a node tells its primary that it is: one that follows SETSLOT, and can name what it cannot read.
const SPOKEN_VERSION: &str = "9.0.0";
/// How often a replica reports, and how often each side shows that it is busy with a full sync.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Replication {
    pub(crate) replicas: Replicas,
    pub(crate) link: Mutex<LinkStatus>,
    pub(crate) full_syncs: AtomicU64,
    pub(crate) partial_syncs: AtomicU64,
    pub(crate) refused_partial_syncs: AtomicU64,
    /// Counts the times that replicas have been told about open slots. Changed under the wide lock.
    pub(crate) slot_statements: AtomicU64,
}

impl Replication {
    /// Of the link to the present primary.
    pub(crate) fn link_status(&self, node: &crate::node::Node) -> LinkStatus {
        Some(self.link.lock().clone()).filter(|status| status.era == node.journal.era()).unwrap_or_default()
    }
}
