//! The replicas that are connected to this node, and how far each has come.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use slotwise_common::address::Address;
use tokio::sync::watch;

use crate::journal::Offset;
use crate::settings::NodeSettings;

#[derive(Clone, Debug)]
pub(crate) struct Replica {
    pub(crate) client: u64,
    pub(crate) address: Address,
    /// Servers before Valkey 8 refuse it from their primary.
    pub(crate) follows_setslot: bool,
    /// It has the data, and is being sent the stream.
    pub(crate) is_online: bool,
    /// What it has applied, and what it has synced to its own log.
    pub(crate) acked: Offset,
    pub(crate) synced: Option<Offset>,
    pub(crate) heard: Instant,
}

impl Replica {
    pub(crate) fn has(&self, offset: Offset) -> bool {
        self.is_online && self.acked >= offset
    }

    pub(crate) fn lag_seconds(&self) -> u64 {
        self.heard.elapsed().as_secs()
    }
}

#[derive(Default)]
pub(crate) struct Replicas {
    list: watch::Sender<Vec<Replica>>,
    good: AtomicUsize,
}

impl Replicas {
    pub(crate) fn list(&self) -> watch::Ref<'_, Vec<Replica>> {
        self.list.borrow()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Vec<Replica>> {
        self.list.subscribe()
    }

    pub(crate) fn count(&self, counts: impl Fn(&Replica) -> bool) -> usize {
        self.list().iter().filter(|replica| counts(replica)).count()
    }

    /// How many are online and have reported within `min-replicas-max-lag`.
    #[inline]
    pub(crate) fn good(&self) -> usize {
        self.good.load(Relaxed)
    }

    /// `condition` is asked after each report, and at least every tenth of a second.
    pub(crate) async fn until(&self, mut condition: impl FnMut(&[Replica]) -> bool) {
        let _ = self.watch().wait_for(|list| condition(list)).await;
    }

    pub(super) fn change(&self, settings: &NodeSettings, change: impl FnOnce(&mut Vec<Replica>)) {
        self.list.send_modify(|list| {
            change(list);
            let limit = settings.min_replicas_max_lag.0.unsigned_abs();
            let is_good =
                |replica: &&Replica| replica.is_online && (limit == 0 || replica.lag_seconds() <= limit);
            self.good.store(list.iter().filter(is_good).count(), Relaxed);
        });
    }
}
