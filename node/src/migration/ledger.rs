//! The atomic migrations that a node takes part in, and the latest that have ended.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use slotwise_common::slot::Slot;

use slotwise_common::settings::SettingValue;

use super::handoffs::Handoffs;
use super::{Ending, Job, Operation, State};
use crate::cluster::JobName;
use crate::store::Flight;

/// Jobs begin under the wide lock. Its own lock is never held while a slot's is waited for.
#[derive(Default)]
pub(crate) struct Migrations {
    ledger: Mutex<Ledger>,
    pub(crate) handoffs: Handoffs,
    /// Of those from this node, by method.
    outcomes: Mutex<BTreeMap<(&'static str, String), u64>>,
}

#[derive(Default)]
struct Ledger {
    /// No two have a slot in common, which bounds them.
    active: Vec<Arc<Job>>,
    /// The newest first, active or not.
    all: VecDeque<Arc<Job>>,
}

impl Migrations {
    pub(crate) fn add(&self, job: Job) -> Arc<Job> {
        let (job, mut ledger) = (Arc::new(job), self.ledger.lock());
        tracing::info!(name = %job.name, slots = %job.slots, source = %job.source, target = %job.target, "an atomic migration has begun");
        ledger.active.push(Arc::clone(&job));
        ledger.all.push_front(Arc::clone(&job));
        job
    }

    pub(crate) fn active(&self) -> Vec<Arc<Job>> {
        self.ledger.lock().active.clone()
    }

    /// The newest first. The oldest of those that have ended are forgotten until there are `most` in all.
    pub(crate) fn list(&self, most: usize) -> Vec<Arc<Job>> {
        self.trim(most);
        self.ledger.lock().all.iter().cloned().collect()
    }

    pub(super) fn trim(&self, most: usize) {
        let all = &mut self.ledger.lock().all;
        while all.len() > most
            && let Some(oldest) = all.iter().rposition(|job| !job.state().is_active())
        {
            all.remove(oldest);
        }
    }

    pub(crate) fn named(&self, name: JobName) -> Option<Arc<Job>> {
        self.ledger.lock().active.iter().find(|job| job.name == name).cloned()
    }

    pub(crate) fn of_slot(&self, slot: Slot) -> Option<Arc<Job>> {
        self.ledger.lock().active.iter().find(|job| job.slots.contains(slot)).cloned()
    }

    /// What to wait for while the slots of an export may be the target's already.
    pub(crate) fn handover(&self) -> Option<Flight> {
        let ledger = self.ledger.lock();
        ledger
            .active
            .iter()
            .filter(|job| job.operation == Operation::Export)
            .find_map(|job| job.gate.handover())
    }

    /// One slot's keys are about to be removed, or those of all.
    pub(crate) fn note_flush(&self, only: Option<Slot>) {
        for job in self.active().iter().filter(|job| only.is_none_or(|slot| job.slots.contains(slot))) {
            job.ask_to_stop("Data was flushed".into());
        }
    }

    pub(super) fn count_outcome(&self, method: &'static str, state: State) {
        *self.outcomes.lock().entry((method, state.show())).or_default() += 1;
    }

    pub(crate) fn outcomes(&self, method: &'static str, state: State) -> u64 {
        self.outcomes.lock().get(&(method, state.show())).copied().unwrap_or(0)
    }

    /// Its slots have been released.
    pub(crate) fn finish(&self, job: &Job, outcome: Result<(), Ending>) {
        let (state, message) = match outcome {
            Ok(()) => (State::Success, String::new()),
            Err(Ending::Cancelled) => (State::Cancelled, String::new()),
            Err(Ending::Failed(message)) => (State::Failed, message),
        };
        let mut ledger = self.ledger.lock();
        if ledger.active.extract_if(.., |other| std::ptr::eq(&**other, job)).next().is_none() {
            return;
        }
        match state {
            State::Failed => {
                tracing::warn!(name = %job.name, reason = ?message, "an atomic migration has failed")
            }
            _ => tracing::info!(name = %job.name, ?state, "an atomic migration has ended"),
        }
        if job.operation == Operation::Export {
            self.count_outcome("atomic", state);
        }
        let mut status = job.status();
        status.pause = status.paused_at.take().map_or(status.pause, |began| began.elapsed());
        status.message = message;
        drop(status);
        job.enter(state);
    }
}
