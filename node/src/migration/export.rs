//! The source's side of an atomic migration, up to the target's answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotwise_common::slot::Slot;
use tokio::time::timeout;

use super::outlet::Outlet;
use super::wire::{self, Frame};
use super::{Authority, Ending, Job, State, Statement, pieces};
use crate::cluster::{Epoch, Liveness, Machine};
use crate::node::Node;
use crate::persistence::rdb;
use crate::replication::confirmation::held_by_shard;
use crate::store::{self, Barrier, DbIndex, Entry, Locks, PIECE_BYTES, Stage};

/// Writes are paused once no more than this is left to send.
const LAST_BYTES: usize = PIECE_BYTES;
/// Requests wait this long for the target to answer a handover. After that they are refused until it has.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(2);
/// So many slots are visited between two turns of the worker's clients, however empty they are.
const SLOTS_PER_TURN: usize = 64;

/// Under the wide lock, on a worker of a primary that has the slots.
pub(crate) fn start(node: &'static Node, job: Job) {
    let (authority, job) = (Authority::of(node), node.migrations.add(job));
    crate::scripting::spawn(async move {
        let mut export = Export { node, authority, job: &job, allowance: usize::MAX };
        let mut outlet = None;
        let prepared = tokio::select! {
            biased;
            ending = authority.watch_over(&job, |machine| check(machine, &job)) => Err(ending),
            outcome = export.prepare(&mut outlet) => outcome,
        };
        match (prepared, outlet) {
            (Ok(epoch), Some(outlet)) => export.hand_over(outlet, epoch).await,
            (outcome, outlet) => export.give_up(outcome.err().unwrap_or(Ending::Cancelled), outlet).await,
        }
    });
}

/// Whether the cluster still suits the job.
fn check(machine: &Machine, job: &Job) -> Result<(), Ending> {
    let roster = machine.roster();
    match roster.get(job.target) {
        None => Err("The target is no longer in the cluster".into()),
        Some(target) if target.liveness == Liveness::Failed => Err("The target has failed".into()),
        _ if !job.slots.without(roster.myself().slots()).is_empty() => {
            Err("Slots are no longer owned by myself".into())
        }
        _ => Ok(()),
    }
}

struct Export<'a> {
    node: &'static Node,
    authority: Authority,
    job: &'a Arc<Job>,
    /// What may be queued before writers have to wait, if less than the setting.
    allowance: usize,
}

impl<'a> Export<'a> {
    fn locks(&self) -> Locks {
        self.node.keyspace.locks()
    }

    /// Everything that can be undone without asking the target. It ends with all requests held back.
    async fn prepare(&mut self, outlet: &mut Option<Outlet<'a>>) -> Result<Epoch, Ending> {
        let (node, job) = (self.node, self.job);
        let address = node
            .cluster
            .view(&mut self.locks())
            .roster()
            .get(job.target)
            .and_then(|target| target.peer_address());
        let outlet = outlet
            .insert(Outlet::open(node, job, &address.ok_or("The target's address is not known")?).await?);
        self.send_snapshot(outlet).await?;

        job.enter(State::CatchingUp);
        self.catch_up(outlet).await?;
        let offer = Statement::Offer(job.name, job.target, job.slots.clone());
        let (offset, saved) = self
            .authority
            .change(|machine, _| {
                check(machine, job)?;
                machine.make_offer(job.name, job.target, &job.slots);
                Ok(self.authority.tell_replicas(&offer))
            })
            .await?;
        outlet.meanwhile(async { _ = tokio::join!(saved, held_by_shard(node, offset)) }).await?;
        self.catch_up(outlet).await?;

        let patience =
            Duration::from_millis(node.settings.load().cluster_manual_failover_timeout.0.unsigned_abs());
        timeout(patience, self.pause_and_drain(outlet, &offer))
            .await
            .map_err(|_| "Timed out before streaming completed")??;
        let (epoch, _) = self
            .authority
            .change(|machine, _| {
                job.check_not_stopped().and(check(machine, job))?;
                job.gate.set_barrier(Barrier::All);
                job.enter(State::HandingOver);
                Ok(machine.current_epoch())
            })
            .await?;
        Ok(epoch)
    }

    /// Each slot has an instant of its own, so the changes to those still to come need not be kept.
    async fn send_snapshot(&mut self, outlet: &mut Outlet<'_>) -> Result<(), Ending> {
        let (job, gate) = (self.job, &self.job.gate);
        self.limit_writers();
        let expected = job.slots.iter().map(|slot| {
            let mut locks = self.locks();
            locks.set_passage(slot, gate, Stage::Ahead);
            DbIndex::all().map(|db| locks.slot(slot).key_count(db)).sum::<usize>()
        });
        let expected = expected.sum();
        job.status().expected_keys = expected;
        job.enter(State::Snapshotting);
        for (index, slot) in job.slots.iter().enumerate() {
            let mut snapshot = self.locks().begin_copy(slot, gate);
            loop {
                let mut keys = 0;
                let step = snapshot.step(|db, entry| {
                    write_key(outlet, slot, db, entry);
                    keys += 1;
                });
                let Some(detached) = step else { break };
                for entry in detached.entries() {
                    self.send_detached(outlet, slot, detached.db, entry).await?;
                    keys += 1;
                }
                job.status().keys += keys;
                self.take_turn(outlet, false).await?;
            }
            self.locks().end_copy(slot, gate);
            self.take_turn(outlet, index % SLOTS_PER_TURN == SLOTS_PER_TURN - 1).await?;
        }
        let mut status = job.status();
        status.expected_keys = status.keys;
        Ok(())
    }

    async fn send_detached(
        &mut self,
        outlet: &mut Outlet<'_>,
        slot: Slot,
        db: DbIndex,
        entry: &Entry,
    ) -> Result<(), Ending> {
        if entry.memory_usage(5) <= PIECE_BYTES {
            write_key(outlet, slot, db, entry);
            return self.take_turn(outlet, false).await;
        }
        let mut piece = Vec::new();
        for request in pieces::requests(entry) {
            piece.clear();
            store::write_change(&mut piece, slot, db, &request);
            outlet.push(Frame::Changes(&piece));
            self.take_turn(outlet, false).await?;
        }
        Ok(())
    }

    /// For each piece of the snapshot, one of changes is sent: neither can starve the other.
    async fn take_turn(&mut self, outlet: &mut Outlet<'_>, is_due: bool) -> Result<(), Ending> {
        if is_due || outlet.is_full() {
            self.push_changes(outlet);
            outlet.flush().await?;
        }
        Ok(())
    }

    /// Returns the number of bytes.
    fn push_changes(&mut self, outlet: &mut Outlet) -> usize {
        let piece = self.job.gate.next_piece().unwrap_or_default();
        if !piece.is_empty() {
            outlet.push(Frame::Changes(&piece));
        }
        self.limit_writers();
        piece.len()
    }

    fn limit_writers(&self) {
        self.job
            .gate
            .set_allowance(self.allowance.min(self.node.settings.load().cluster_slot_migration_buffer.0));
    }

    /// Ends when the target has secured all but the last few changes. What may be queued shrinks by half of
    /// what is sent, so writers who keep the queue full get half of the stream's speed.
    async fn catch_up(&mut self, outlet: &mut Outlet<'_>) -> Result<(), Ending> {
        self.allowance = self.allowance.min(self.node.settings.load().cluster_slot_migration_buffer.0);
        loop {
            let mut owed = self.job.gate.queued_bytes();
            while owed > 0 {
                let sent = self.push_changes(outlet);
                owed = if sent == 0 { 0 } else { owed.saturating_sub(sent) };
                self.allowance = self.allowance.saturating_sub(sent / 2).max(LAST_BYTES);
                outlet.flush().await?;
            }
            outlet.ask(Frame::Secure, wire::SECURED).await?;
            if self.job.gate.queued_bytes() <= LAST_BYTES || self.allowance <= LAST_BYTES {
                return Ok(());
            }
        }
    }

    async fn pause_and_drain(&mut self, outlet: &mut Outlet<'_>, offer: &Statement) -> Result<(), Ending> {
        let job = self.job;
        self.authority
            .change(|_, _| {
                // For a replica that has had a full sync since it was first said.
                self.authority.tell_replicas(offer);
                job.gate.set_barrier(Barrier::Writes);
                Ok(())
            })
            .await
            .map(drop)?;
        job.status().paused_at = Some(Instant::now());
        job.enter(State::Paused);
        // A write that was admitted before holds its slot until it has been recorded, and so does a transaction.
        for slot in job.slots.iter() {
            let holder = self.locks().slot(slot).holder();
            if let Some(holder) = holder {
                holder.landed().await;
            }
        }
        while self.push_changes(outlet) > 0 {
            outlet.send().await?;
        }
        outlet.ask(Frame::Secure, wire::SECURED).await
    }

    async fn hand_over(&self, mut outlet: Outlet<'_>, epoch: Epoch) {
        let (node, job) = (self.node, self.job);
        // A read that was admitted before is over once its slot has been free.
        job.slots.iter().for_each(|slot| _ = self.locks().slot(slot));
        let answer = timeout(HANDOVER_PATIENCE, outlet.ask(Frame::Take(epoch), wire::TAKEN)).await;
        let answer = answer.unwrap_or_else(|_| Err("The target has not answered the handover".into()));
        let taken = async {
            answer?;
            self.authority
                .change(|machine, _| {
                    machine.offer_was_taken(job.name, job.target);
                    Ok(machine.offer(job.name).is_none())
                })
                .await
        };
        let outcome = taken.await.map(|(is_settled, _)| is_settled);
        if outcome != Ok(true) {
            node.cluster.change(&mut self.locks(), |machine, _| machine.unsettle_offer(job.name));
        }
        match outcome {
            Ok(true) => {
                // The clients who have waited come before the tidying.
                job.gate.set_barrier(Barrier::None);
                node.migrations.finish(job, Ok(()));
                tokio::task::yield_now().await;
                job.release(&mut self.locks());
            }
            outcome => {
                job.release(&mut self.locks());
                if let Err(Ending::Failed(reason)) = outcome {
                    job.status().message = reason;
                }
                job.enter(State::Settling);
            }
        }
    }

    /// The target has not been told to take the slots, and never will be.
    async fn give_up(&self, ending: Ending, outlet: Option<Outlet<'_>>) {
        let (node, job) = (self.node, self.job);
        node.cluster.change(&mut self.locks(), |machine, _| {
            if machine.withdraw_offer(job.name).is_some() {
                self.authority.tell_replicas(&Statement::Withdrawal(job.name));
            }
        });
        job.release(&mut self.locks());
        if let Some(outlet) = outlet {
            outlet.close(&ending).await;
        }
        node.migrations.finish(job, Err(ending));
    }
}

fn write_key(outlet: &mut Outlet, slot: Slot, db: DbIndex, entry: &Entry) {
    store::write_place(&mut outlet.keys, slot, db);
    rdb::write_entry(entry, &mut outlet.keys);
}
