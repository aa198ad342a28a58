//! What becomes of a migration whose handover went unanswered, or whose node has restarted or been replaced.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotwise_common::address::Address;
use tokio::time::{sleep, timeout};

use super::{Authority, Job, Operation, Ranges, State, Statement, import, outlet, wire};
use crate::cluster::{Epoch, Machine, NodeId};
use crate::journal::Offset;
use crate::node::Node;
use crate::store::Locks;

const PERIOD: Duration = Duration::from_millis(100);
const QUESTION_TIMEOUT: Duration = Duration::from_secs(3);

/// What the primary of a target's shard says about a handover.
pub(crate) enum Verdict {
    Taken,
    /// It never will be. The shard's replicas know that once they have the journal up to the offset.
    Refused(Epoch, Offset),
}

/// Runs on a worker for the life of the process.
pub(crate) async fn tend(node: &'static Node) {
    loop {
        sleep(PERIOD).await;
        node.migrations.trim(node.settings.load().cluster_slot_migration_log_max_len.0 as usize);
        let has_offers = !node.cluster.view(&mut node.keyspace.locks()).offers().is_empty();
        if node.keyspace.is_loading()
            || !has_offers && !node.migrations.active().iter().any(|job| is_orphaned(node, job))
        {
            continue;
        }
        let (questions, _) =
            node.cluster.change(&mut node.keyspace.locks(), |machine, locks| review(node, machine, locks));
        join_all(questions.into_iter().map(|question| question.ask(node))).await;
    }
}

/// Whether no task is seeing to it.
fn is_orphaned(node: &Node, job: &Job) -> bool {
    job.state() == State::Settling || job.is_mirror && !node.journal.is_relaying()
}

fn review(node: &'static Node, machine: &mut Machine, locks: &mut Locks) -> Vec<Question> {
    let (authority, mut questions) = (Authority::of(node), Vec::new());
    let offers = machine.offers().iter().filter(|offer| offer.is_unsettled && machine.is_primary());
    for offer in offers.filter(|offer| node.migrations.named(offer.name).is_none()) {
        let job = Job::new(
            offer.name,
            Operation::Export,
            Ranges(offer.slots.runs().collect()),
            machine.my_id(),
            offer.target,
        );
        job.status().message = "The source restarted or failed over during the handover".to_owned();
        job.enter(State::Settling);
        node.migrations.add(job);
    }
    for job in node.migrations.active().into_iter().filter(|job| is_orphaned(node, job)) {
        let has_arrived =
            |machine: &Machine, node| job.slots.iter().all(|slot| machine.is_in_shard_of(slot, node));
        match machine.offer(job.name).map(|offer| machine.addressee(offer)) {
            _ if job.is_mirror => {
                let outcome = has_arrived(machine, machine.my_id()).then_some(());
                if authority.is_in_force() == Ok(true) {
                    let outcome = outcome.ok_or("A failover occurred during slot import".into());
                    import::conclude(authority, machine, locks, &job, outcome);
                }
            }
            None if has_arrived(machine, job.target) => node.migrations.finish(&job, Ok(())),
            None => node.migrations.finish(&job, Err("Slots are no longer owned by myself".into())),
            Some(_) if !machine.is_primary() => node.migrations.finish(&job, authority.check()),
            Some(_) if !machine.is_sure_primary() => {}
            Some(Some(addressee)) => {
                let question = |address| Question { authority, job, addressee: addressee.id, address };
                questions.extend(addressee.peer_address().map(question));
            }
            Some(None) => {
                resume(authority, machine, &job, Epoch::default(), "the target's shard has been forgotten")
            }
        }
    }
    questions
}

fn resume(authority: Authority, machine: &mut Machine, job: &Job, refusers_epoch: Epoch, outcome: &str) {
    machine.offer_was_refused(job.name, refusers_epoch);
    authority.tell_replicas(&Statement::Withdrawal(job.name));
    let message = format!("{}; {outcome}", job.status().message);
    authority.node.migrations.finish(job, Err(message.into()));
}

struct Question {
    authority: Authority,
    job: Arc<Job>,
    addressee: NodeId,
    address: Address,
}

impl Question {
    async fn ask(self, node: &'static Node) {
        let Self { authority, job, addressee, address } = self;
        let answer = timeout(QUESTION_TIMEOUT, async {
            let mut connection = outlet::dial(node, &address).await?;
            // Another node may have come to have the address.
            if connection.call_text(&["CLUSTER", "MYID"]).await? != addressee.to_string() {
                return Ok(String::new());
            }
            connection.call_text(&wire::request("SETTLE", &job)).await
        });
        let answer = match answer.await {
            Ok(Ok(answer)) => answer,
            failure => return tracing::debug!(name = %job.name, ?failure, "a handover is still unsettled"),
        };
        job.note_heard();
        let epoch = answer.strip_prefix(wire::REFUSED).and_then(|epoch| epoch.trim().parse().ok()).map(Epoch);
        let settled = authority.change(|machine, _| {
            if answer == wire::TAKEN {
                machine.offer_was_taken(job.name, addressee);
            } else if let Some(epoch) = epoch.filter(|_| machine.offer(job.name).is_some()) {
                resume(authority, machine, &job, epoch, "the target has not taken the slots");
            }
            Ok(())
        });
        let _ = settled.await;
    }
}

/// Answers a source, which asks again if it gets an error. `job` is the source's account of it.
pub(crate) fn judge(
    node: &'static Node,
    machine: &mut Machine,
    locks: &mut Locks,
    job: &Job,
) -> Result<Verdict, &'static str> {
    let authority = Authority::of(node);
    if !machine.is_sure_primary() || authority.is_in_force() != Ok(true) {
        return Err("ERR This node is not sure to be its shard's primary");
    } else if let Some(active) = node.migrations.named(job.name) {
        active.ask_to_stop("The source has stopped waiting for the handover".into());
        return Err("ERR The import has not ended yet");
    } else if job.slots.iter().all(|slot| machine.roster().is_mine(slot)) {
        return Ok(Verdict::Taken);
    }
    // They may have been taken and passed on, which the source learns from the bus.
    let has_not_left = |slot| match machine.roster().owner(slot) {
        Some(owner) if owner.id == machine.my_id() => false,
        Some(_) => [job.source, machine.my_id()].into_iter().any(|node| machine.is_in_shard_of(slot, node)),
        None => true,
    };
    if !job.slots.iter().all(has_not_left) {
        return Err("ERR Some of the slots have another owner by now");
    }
    for slot in machine.decline_offered(&job.slots, job.source).iter() {
        node.journal.drop_slot(locks, slot);
    }
    job.status().message = "The source has kept the slots".to_owned();
    job.enter(State::Failed);
    let offset = authority.tell_replicas(&Statement::about(job));
    Ok(Verdict::Refused(machine.current_epoch(), offset))
}
