//! The target's side of an atomic migration: how it begins, takes the slots, or leaves nothing behind.

use std::sync::Arc;
use std::time::Duration;

use super::{Authority, Ending, Job, Operation, State, Statement};
use crate::cluster::{Epoch, Liveness, Machine};
use crate::node::Node;
use crate::replication::confirmation::{Basis, Stake, confirm, held_by_shard};
use crate::store::{Barrier, Locks, Stage};

/// Less than the source waits for the answer.
const REPLICA_PATIENCE: Duration = Duration::from_millis(1500);

/// An import that this node runs.
pub(crate) struct Import {
    pub(crate) authority: Authority,
    pub(crate) job: Arc<Job>,
}

impl Import {
    /// The texts are Valkey's.
    pub(crate) fn begin(
        node: &'static Node,
        machine: &Machine,
        locks: &mut Locks,
        job: Job,
    ) -> Result<Self, &'static str> {
        let authority = Authority::of(node);
        if authority.is_in_force() != Ok(true) {
            return Err("ERR Slot migration can only be used on primary nodes.");
        } else if machine.roster().get(job.source).is_none() {
            return Err("ERR Target node does not know the source node");
        } else if job.slots.iter().any(|slot| machine.is_open(slot)) {
            return Err("ERR Slots are being manually imported");
        } else if job.slots.iter().any(|slot| machine.roster().is_mine(slot)) {
            return Err("ERR Slots are already served by the target");
        } else if node
            .migrations
            .active()
            .iter()
            .any(|other| other.name == job.name || other.slots.without(&job.slots) != other.slots)
        {
            return Err("ERR Slot is already being imported on the target by a different migration");
        }
        for slot in job.slots.iter() {
            node.journal.drop_slot(locks, slot);
            locks.set_passage(slot, &job.gate, Stage::Hidden);
        }
        job.gate.set_barrier(Barrier::All);
        let import = Self { authority, job: node.migrations.add(job) };
        authority.tell_replicas(&Statement::about(&import.job));
        Ok(import)
    }

    /// Whether the cluster still suits the job.
    pub(crate) fn check(&self, machine: &Machine) -> Result<(), Ending> {
        let (roster, slots) = (machine.roster(), &self.job.slots);
        if roster.get(self.job.source).is_none_or(|source| source.liveness == Liveness::Failed) {
            Err("The source has failed, or is no longer in the cluster".into())
        } else if slots.without(roster.myself().slots()) != *slots {
            Err("Slots were unexpectedly assigned to myself during import".into())
        } else {
            Ok(())
        }
    }

    /// For replicas that have connected since, and as a sign of life.
    pub(crate) async fn remind_replicas(&self) -> Result<(), Ending> {
        let tell =
            |_: &mut Machine, _: &mut Locks| Ok(self.authority.tell_replicas(&Statement::about(&self.job)));
        self.authority.change(tell).await.map(drop)
    }

    /// Waits until the log and the replicas have all that has been imported.
    pub(crate) async fn secure(&self) -> Result<(), Ending> {
        let (node, offset) = (self.authority.node, self.authority.node.journal.offset());
        let (confirmed, ()) =
            tokio::join!(confirm(node, Basis { offset, stake: Stake::Move }), held_by_shard(node, offset));
        confirmed.map_err(|doubt| doubt.message.into())
    }

    /// Replicas come first: the source drops its keys when it hears of this node's claim, which one of them may have to uphold.
    pub(crate) async fn take_over_on_replicas(&self) -> Result<(), Ending> {
        // A transaction that has counted the keys on the source must not find them here too.
        for slot in self.job.slots.iter() {
            let sealed = self.authority.node.keyspace.locks().slot(slot).sealed_holder();
            if let Some(holder) = sealed {
                holder.landed().await;
            }
        }
        self.job.enter(State::TakingOver);
        self.remind_replicas().await?;
        let node = self.authority.node;
        let held = tokio::time::timeout(REPLICA_PATIENCE, held_by_shard(node, node.journal.offset())).await;
        held.map_err(|_| "A replica of the target has not confirmed the handover".into())
    }

    pub(crate) async fn take_over(&self, sources_epoch: Epoch) -> Result<(), Ending> {
        let (node, job) = (self.authority.node, &self.job);
        let ((), saved) = self
            .authority
            .change(|machine, locks| {
                job.check_not_stopped().and(self.check(machine))?;
                machine.take_offered(&job.slots, job.source, sources_epoch);
                job.slots.iter().for_each(|slot| locks.set_passage(slot, &job.gate, Stage::Arrived));
                Ok(())
            })
            .await?;
        // After a crash it would not know that the slots are its own, and drop what it had acknowledged.
        saved.await;
        job.gate.set_barrier(Barrier::None);
        node.migrations.finish(job, Ok(()));
        Ok(())
    }

    /// Drops the keys, unless the slots have been taken.
    pub(crate) async fn conclude(&self, outcome: Result<(), Ending>) {
        let (node, job) = (self.authority.node, &self.job);
        let concluded = self.authority.change(|machine, locks| {
            conclude(self.authority, machine, locks, job, outcome.clone());
            Ok(())
        });
        if concluded.await.is_err() {
            // The keys go when the new primary says so.
            job.release(&mut node.keyspace.locks());
            node.migrations.finish(job, outcome.clone());
        }
    }
}

/// On a primary, which may have been promoted in the middle of the job.
pub(super) fn conclude(
    authority: Authority,
    machine: &mut Machine,
    locks: &mut Locks,
    job: &Job,
    outcome: Result<(), Ending>,
) {
    debug_assert_eq!(job.operation, Operation::Import);
    let node = authority.node;
    for slot in job.slots.iter() {
        // A promoted replica may have, or be about to get, slots that its primary had taken.
        let is_kept = job.is_mirror && (machine.roster().is_mine(slot) || machine.is_open(slot));
        if locks.stage(slot, &job.gate) == Some(Stage::Hidden) && !is_kept {
            node.journal.drop_slot(locks, slot);
        }
    }
    job.release(locks);
    node.migrations.finish(job, outcome);
    authority.tell_replicas(&Statement::about(job));
}
