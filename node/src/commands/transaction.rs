//! MULTI, EXEC and WATCH.

use slotwise_common::command::{Command, CrossSlot, Flags};
use slotwise_common::resp::{Args, encode, split_request};
use slotwise_common::slot::Slot;

use super::prelude::*;
use super::{dispatch, spanning};
use crate::request::routing::{self, Refusal, Step};
use crate::request::{Suspension, Transaction, Watches};
use crate::store::{DbIndex, Hold, Serving};

pub(super) const HANDLERS: Handlers =
    &[("multi", multi), ("exec", exec), ("discard", discard), ("watch", watch), ("unwatch", unwatch)];

/// Whether the command waits for EXEC when it comes after MULTI.
pub(super) fn is_queued(command: &Command) -> bool {
    !matches!(command.name, "exec" | "discard" | "quit" | "reset")
}

pub(super) fn enqueue(call: &mut Call) -> Outcome {
    if let Some(transaction) = call.session.transaction.as_mut().filter(|transaction| !transaction.doomed) {
        let mut request = Vec::new();
        encode::request(&mut request, call.request);
        transaction.bytes += request.capacity() + size_of::<(&Command, Vec<u8>)>();
        transaction.selected = selected_by(call.command, call.request).or(transaction.selected);
        transaction.spans |= call.command.name == "span|slots";
        transaction.commands.push((call.command, request));
    }
    call.reply.simple("QUEUED")
}

pub(super) fn selected_by(command: &Command, request: &[&[u8]]) -> Option<DbIndex> {
    (command.name == "select").then(|| parse::db_index(request[1]).ok())?
}

fn multi(call: &mut Call) -> Outcome {
    call.session.transaction = Some(Transaction::default());
    call.reply.ok()
}

fn discard(call: &mut Call) -> Outcome {
    if call.session.transaction.is_none() {
        return Err("ERR DISCARD without MULTI".into());
    }
    call.session.discard(&mut call.db.locks);
    call.reply.ok()
}

fn exec(call: &mut Call) -> Outcome {
    let transaction = call.session.transaction.take().ok_or("ERR EXEC without MULTI")?;
    let watches = call.session.watches.take();
    let outcome = run_transaction(call, &transaction, watches.as_ref());
    call.session.restriction = None;
    if outcome == Err(Error::Suspended) {
        (call.session.transaction, call.session.watches) = (Some(transaction), watches);
    } else if let Some(watches) = watches {
        watches.forget(&mut call.db.locks);
    }
    outcome
}

fn run_transaction(call: &mut Call, transaction: &Transaction, watches: Option<&Watches>) -> Outcome {
    if transaction.doomed {
        return Err("EXECABORT Transaction discarded because of previous errors.".into());
    }
    if watches.is_some_and(|watches| watches.changed.is_raised()) {
        return call.reply.null_array();
    }
    if transaction.spans {
        return spanning::begin_transaction(call, transaction, watches);
    }
    let requests: Vec<Args> =
        transaction.commands.iter().map(|(_, request)| split_request(request)).collect();
    let mut db = call.session.db;
    let steps = transaction.commands.iter().zip(&requests).map(|(&(command, _), request)| {
        db = selected_by(command, request).unwrap_or(db);
        Step { command, request, db }
    });
    let steps: Vec<_> = steps.collect();
    let slots: Vec<_> = steps.iter().map(|step| step.command.slot(step.request).ok().flatten()).collect();
    let slot = slots.iter().flatten().next().copied();
    if slots.iter().flatten().any(|other| Some(*other) != slot) {
        return Err(CrossSlot.to_string().into());
    }

    // Commands without keys, scripts and watches elsewhere may all need further locks.
    let is_confined = slots.iter().all(Option::is_some)
        && steps.iter().all(|step| step.command.group != slotwise_common::command::Group::Scripting)
        && watches.iter().flat_map(|watches| &watches.keys).all(|(watched, ..)| Some(*watched) == slot);
    if !is_confined && !call.db.locks.widen_unless(Hold::Busy) {
        return Err(call.node.scripts.spotlight.busy_error());
    }
    // What such commands see of a slot that is being handed over may be the target's already.
    let surveys = |step: &Step| {
        let Command { name, flags, .. } = step.command;
        !step.command.takes_keys()
            && (flags.intersects(Flags::WRITE | Flags::READONLY) || *name == "cluster|nodes")
    };
    if let Some(handover) = steps.iter().any(surveys).then(|| call.node.migrations.handover()).flatten() {
        return call.suspend(Suspension::Retry(Box::pin(handover.landed())));
    }
    match slot.map(|slot| routing::admit(call, slot, &steps)) {
        Some(Err(Refusal::Reply(error))) => return Err(error),
        Some(Err(Refusal::Split)) => return spanning::begin_transaction(call, transaction, watches),
        Some(Err(Refusal::InFlight(flight))) => {
            return call.suspend(Suspension::Retry(Box::pin(flight.landed())));
        }
        _ => {}
    }
    if watches.is_some_and(|watches| have_changed(call, watches)) {
        return call.reply.null_array();
    }

    // A transaction runs to its end even when its client can take no more replies.
    let (start, mut delivery) = (call.reply.out.len(), call.reply.array(steps.len()));
    for (step, slot) in steps.iter().zip(slots) {
        call.db.routed_slot = slot;
        let mut nested = call.nested(step.command, step.request);
        let outcome = dispatch::run_nested(&mut nested);
        delivery = delivery.and(dispatch::write_error(&mut nested, outcome)).and(call.reply.check_limit());
        if delivery.is_err() {
            call.reply.out.truncate(start);
        }
    }
    delivery
}

fn have_changed(call: &mut Call, watches: &Watches) -> bool {
    let mut may_be_elsewhere = false;
    for (slot, index, key) in &watches.keys {
        call.db.routed_slot = Some(*slot);
        if call.db.locks.slot(*slot).holder().is_some() {
            return true;
        }
        // Looking removes a key that has expired, which counts as a change.
        let is_here = call.db.within(*index, |db| db.contains(key));
        // The target may have created it, and this node would never hear of that.
        let data = call.db.locks.slot(*slot);
        may_be_elsewhere |= !is_here && matches!(data.serving(), Serving::Migrating { .. })
            || data.passage().is_some_and(|passage| passage.gate.handover().is_some());
    }
    may_be_elsewhere || watches.changed.is_raised()
}

fn watch(call: &mut Call) -> Outcome {
    let (watches, db) = (call.session.watches.get_or_insert_default(), call.db.index);
    (watches.changed.token, call.session.has_watched) = (call.session.token, true);
    for key in call.args {
        // A key that has already expired goes now, so that its removal is not taken for a change.
        call.db.peek(key);
        let slot = Slot::of_key(key);
        if call.db.locks.slot(slot).update_observers(|observers| observers.watch(db, key, &watches.changed)) {
            watches.keys.push((slot, db, key.to_vec()));
            watches.bytes += key.len() + size_of::<(Slot, DbIndex, Vec<u8>)>();
        }
    }
    call.reply.ok()
}

fn unwatch(call: &mut Call) -> Outcome {
    call.session.unwatch(&mut call.db.locks);
    call.reply.ok()
}
