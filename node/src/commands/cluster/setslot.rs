//! CLUSTER SETSLOT, which replicas get before their primary carries it out.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use tokio::sync::oneshot;

use super::slots::parse_slot;
use crate::cluster::{Machine, SlotChange};
use crate::commands::permission::TOO_FEW_REPLICAS;
use crate::commands::prelude::*;
use crate::journal::Offset;
use crate::migration::Operation;
use crate::node::Node;
use crate::replication::Replica;
use crate::request::{Context, Suspension};
use crate::settings::TimeUnit;
use crate::store::Locks;

const DEFAULT_PATIENCE: Duration = Duration::from_secs(2);

/// The slot, the change, and the options after them.
type Parsed<'a> = (Slot, SlotChange<&'a [u8]>, &'a [&'a [u8]]);

pub(crate) fn parse_slot_change<'a>(args: &'a [&'a [u8]]) -> Result<Parsed<'a>, Error> {
    let slot = parse_slot(args.first().copied().unwrap_or_default())?;
    match args[1..] {
        [action, node, ref options @ ..] if action.is("migrating") => {
            Ok((slot, SlotChange::Migrating(node), options))
        }
        [action, node, ref options @ ..] if action.is("importing") => {
            Ok((slot, SlotChange::Importing(node), options))
        }
        [action, node, ref options @ ..] if action.is("node") => Ok((slot, SlotChange::Node(node), options)),
        [action, ref options @ ..] if action.is("stable") => Ok((slot, SlotChange::Stable, options)),
        _ => Err("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP".into()),
    }
}

/// Valkey passes over other words.
fn parse_patience(call: &Call, options: &[&[u8]]) -> Result<Duration, Error> {
    let (mut options, mut patience) = (options.iter(), DEFAULT_PATIENCE);
    while options.any(|option| option.is("timeout")) {
        patience = match parse::timeout_in_millis(
            options.next().ok_or("ERR Missing timeout value")?,
            call.db.now,
        )? {
            Duration::ZERO => Duration::MAX,
            millis if call.settings.cluster_setslot_timeout_unit == TimeUnit::Millis => millis,
            seconds => seconds.saturating_mul(1000),
        };
    }
    Ok(patience)
}

/// The answer holds for as long as the wide lock is held.
fn check_no_migration(node: &Node, slot: Slot) -> Outcome {
    match node.migrations.of_slot(slot).map(|job| job.operation) {
        Some(Operation::Export) => Err("ERR Slot export in progress.".into()),
        Some(Operation::Import) => Err("ERR Slot import in progress.".into()),
        None => Ok(()),
    }
}

/// Returns where that ends in the stream.
fn tell_replicas(node: &Node, slot: Slot, changes: impl IntoIterator<Item = SlotChange>) -> Option<Offset> {
    let requests = encode::frame(|out| {
        changes.into_iter().for_each(|change| encode::request(out, &change.request(slot)))
    });
    node.replication.slot_statements.fetch_add(1, Relaxed);
    node.journal.announce(&requests).inspect(|_| node.log.hasten())
}

pub(super) fn setslot(call: &mut Call) -> Outcome {
    let node = call.node;
    if node.journal.is_relaying() {
        return Err(crate::cluster::Refusal::OnlyPrimaries("SETSLOT").into());
    }
    let (slot, change, options) = parse_slot_change(call.args)?;
    let patience = parse_patience(call, options)?;
    if call.context == Context::Client && node.pause.is_held() {
        return call.suspend(Suspension::Paused);
    }
    let is_awaited = |replica: &&Replica| replica.is_online && replica.follows_setslot;
    let awaited: Vec<_> =
        node.replication.replicas.list().iter().filter(is_awaited).map(|replica| replica.client).collect();
    // Nothing can wait inside a transaction.
    let waits = !awaited.is_empty() && call.context == Context::Client;
    let order = super::change(call, |machine, locks| {
        check_no_migration(node, slot)?;
        let holds_keys = locks.slot(slot).has_keys();
        let change = machine.vet_slot_change(slot, change, holds_keys)?;
        if let SlotChange::Migrating(target) = change {
            node.migrations.handoffs.note_open(slot, target);
        }
        let offset = tell_replicas(node, slot, [change]).filter(|_| waits);
        if offset.is_none() {
            machine.set_slot(slot, change, holds_keys)?;
        }
        Ok(offset.map(|offset| Order {
            slot,
            change,
            offset,
            statement: node.replication.slot_statements.load(Relaxed),
        }))
    })?;
    let Some(order) = order else { return call.reply.ok() };

    // A task of its own leaves the replicas in agreement, whatever becomes of the client.
    let ((answer, reply), stats) = (oneshot::channel(), call.stats);
    crate::scripting::spawn(async move {
        let outcome = order.carry_out(node, &awaited, patience).await;
        let _ = answer.send(encode::frame(|out| match outcome {
            Err(Error::Reply(message)) => {
                stats.count_error(&message);
                encode::error(out, &*message);
            }
            _ => out.extend(encode::OK),
        }));
    });
    call.suspend(Suspension::Deferred(Box::pin(async { reply.await.unwrap_or_default() })))
}

/// A change that the replicas have been sent.
struct Order {
    slot: Slot,
    change: SlotChange,
    offset: Offset,
    /// The number of this one among the statements about slots.
    statement: u64,
}

impl Order {
    async fn carry_out(self, node: &'static Node, awaited: &[u64], patience: Duration) -> Outcome {
        node.journal.request_acks(self.offset);
        // One that has gone meanwhile is no longer healthy, and gets the change when it is back.
        let is_behind = |replica: &Replica| awaited.contains(&replica.client) && !replica.has(self.offset);
        let caught_up = node.replication.replicas.until(|replicas| !replicas.iter().any(is_behind));
        let is_held = tokio::time::timeout(patience, caught_up).await.is_ok();
        let (outcome, revision) = node
            .cluster
            .change(&mut node.keyspace.locks(), |machine, locks| self.finish(node, machine, locks, is_held));
        node.cluster.saved(revision).await;
        outcome
    }

    fn finish(&self, node: &Node, machine: &mut Machine, locks: &mut Locks, is_held: bool) -> Outcome {
        let Self { slot, change, .. } = *self;
        let outcome = match is_held {
            true => check_no_migration(node, slot)
                .and_then(|()| Ok(machine.set_slot(slot, change, locks.slot(slot).has_keys())?)),
            false => Err(TOO_FEW_REPLICAS),
        };
        // A replica may have a change that was not made, or have had a later word, or a full sync, without this one.
        if outcome.is_err() || node.replication.slot_statements.load(Relaxed) != self.statement {
            tell_replicas(node, slot, machine.restate_slot(slot, matches!(change, SlotChange::Node(_))));
        }
        outcome
    }
}
