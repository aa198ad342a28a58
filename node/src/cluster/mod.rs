//! Membership, epochs and slot states.

use std::sync::Arc;

use arc_swap::ArcSwap;
use slotwise_common::process::Fatal;
use slotwise_common::slot::Slot;

use crate::settings::NodeSettings;
use crate::store::{Keyspace, Serving};

pub(crate) struct Cluster;

impl Cluster {
    /// Called on the main thread's runtime, once the data folder is locked and before any client is served.
    pub(crate) fn start(
        _settings: &'static ArcSwap<NodeSettings>,
        keyspace: &'static Keyspace,
    ) -> Result<Arc<Self>, Fatal> {
        let mut locks = keyspace.locks();
        Slot::all().for_each(|slot| locks.set_serving(slot, Serving::Owned));
        Ok(Arc::new(Self))
    }

    /// Resolves if the node cannot go on, as when its state cannot be saved.
    pub(crate) async fn failure(&self) -> Fatal {
        std::future::pending().await
    }

    #[inline]
    pub(crate) fn is_up(&self) -> bool {
        true
    }
}
