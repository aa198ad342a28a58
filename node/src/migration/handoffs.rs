//! Follows, for the metrics, the moves that tools make with SETSLOT and MIGRATE.
//!
//! A node is not told a tool's plan, so slots that go to one target in quick succession count as one migration.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::{Progress, State};
use crate::cluster::{NodeId, SlotChange};
use crate::node::Node;
use crate::store::DbIndex;

const PERIOD: Duration = Duration::from_millis(250);
/// A migration is over when no slot has been open for this long.
const QUIET: Duration = Duration::from_secs(3);

struct Handoff {
    progress: Progress,
    /// Those that have been opened and have not left.
    pending: SlotSet,
    touched: Instant,
}

/// The latest migration to each member.
#[derive(Default)]
pub(crate) struct Handoffs(Mutex<BTreeMap<NodeId, Handoff>>);

impl Handoffs {
    pub(crate) fn note_open(&self, slot: Slot, target: NodeId) {
        let mut all = self.0.lock();
        all.extract_if(target..=target, |_, handoff| !handoff.progress.state.is_active()).for_each(drop);
        let handoff = all.entry(target).or_insert_with(|| Handoff {
            progress: Progress::default(),
            pending: SlotSet::default(),
            touched: Instant::now(),
        });
        handoff.progress.slots += usize::from(handoff.pending.insert(slot));
        handoff.touched = Instant::now();
    }

    /// The keys were out of clients' reach for `flight`.
    pub(crate) fn note_delivery(&self, slot: Slot, keys: usize, bytes: usize, flight: Duration) {
        let mut all = self.0.lock();
        if let Some(Handoff { progress, .. }) =
            all.values_mut().find(|handoff| handoff.pending.contains(slot))
        {
            (progress.keys_done, progress.bytes_done) =
                (progress.keys_done + keys, progress.bytes_done + bytes);
            (progress.keys_left, progress.pause) =
                (progress.keys_left.saturating_sub(keys), progress.pause.max(flight));
        }
    }

    pub(super) fn recent(&self) -> Vec<(NodeId, Progress)> {
        self.0.lock().iter().map(|(target, handoff)| (*target, handoff.progress)).collect()
    }
}

/// Runs on a worker for the life of the process.
pub(crate) async fn tend(node: &'static Node) {
    let handoffs = &node.migrations.handoffs;
    loop {
        tokio::time::sleep(PERIOD).await;
        let (open, own) = {
            let machine = node.cluster.view(&mut node.keyspace.locks());
            let target = |(slot, change)| {
                if let SlotChange::Migrating(target) = change { Some((slot, target)) } else { None }
            };
            let open: Vec<_> =
                machine.open_slots().filter_map(target).filter(|_| machine.is_primary()).collect();
            (open, machine.roster().myself().slots().clone())
        };
        let (mut keys_left, mut locks) = (BTreeMap::<_, usize>::new(), node.keyspace.locks());
        for (slot, target) in open {
            *keys_left.entry(target).or_default() +=
                DbIndex::all().map(|db| locks.slot(slot).key_count(db)).sum::<usize>();
            handoffs.note_open(slot, target);
        }
        drop(locks);
        let mut all = handoffs.0.lock();
        all.retain(|_, handoff| handoff.touched.elapsed() < Progress::SHOWN_FOR);
        for (target, Handoff { progress, pending, touched }) in
            all.iter_mut().filter(|(_, handoff)| handoff.progress.state.is_active())
        {
            (progress.keys_left, *pending) =
                (keys_left.get(target).copied().unwrap_or(0), pending.without(&pending.without(&own)));
            if touched.elapsed() >= QUIET {
                progress.state =
                    if std::mem::take(pending).is_empty() { State::Success } else { State::Cancelled };
                node.migrations.count_outcome("setslot", progress.state);
            }
        }
    }
}
