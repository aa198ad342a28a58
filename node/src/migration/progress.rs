//! How far the slots that leave this node have come, by either method.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Migrations, Operation, State};
use crate::cluster::NodeId;
use crate::store::unix_millis;

#[derive(Clone, Copy)]
pub(crate) struct Progress {
    pub(crate) state: State,
    pub(crate) slots: usize,
    pub(crate) keys_done: usize,
    pub(crate) keys_left: usize,
    pub(crate) bytes_done: usize,
    /// The longest that writes have been held back.
    pub(crate) pause: Duration,
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            state: State::Snapshotting,
            slots: 0,
            keys_done: 0,
            keys_left: 0,
            bytes_done: 0,
            pause: Duration::ZERO,
        }
    }
}

impl Progress {
    /// After its end.
    pub(super) const SHOWN_FOR: Duration = Duration::from_secs(600);

    /// Judged by the keys so far.
    pub(crate) fn bytes_left(&self) -> usize {
        self.bytes_done / self.keys_done.max(1) * self.keys_left
    }
}

impl Migrations {
    /// For each method and target: the sum of the jobs under way, or else the latest.
    pub(crate) fn progress(&self) -> BTreeMap<(&'static str, NodeId), Progress> {
        let mut all: BTreeMap<_, _> = self
            .handoffs
            .recent()
            .into_iter()
            .map(|(target, progress)| (("setslot", target), progress))
            .collect();
        let exports = self.list(usize::MAX).into_iter().filter(|job| job.operation == Operation::Export);
        let mut exports: Vec<_> =
            exports.map(|job| (job.status().clone(), job.slots.len(), job.target)).collect();
        exports.retain(|(status, ..)| {
            status.state.is_active()
                || unix_millis() - status.updated < Progress::SHOWN_FOR.as_millis() as i64
        });
        exports.sort_by_key(|(status, ..)| !status.state.is_active());
        for (status, slots, target) in exports {
            if status.state.is_active() || !all.contains_key(&("atomic", target)) {
                let sum = all.entry(("atomic", target)).or_default();
                *sum = Progress {
                    state: status.state,
                    slots: sum.slots + slots,
                    keys_done: sum.keys_done + status.keys,
                    keys_left: sum.keys_left + status.expected_keys.saturating_sub(status.keys),
                    bytes_done: sum.bytes_done + status.bytes,
                    pause: sum.pause.max(status.paused_at.map_or(status.pause, |began| began.elapsed())),
                };
            }
        }
        all
    }
}
