//! The subcommands that change who has a slot.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::number::parse_i64;
use slotwise_common::slot::Slot;

use super::{change, holds_any_key};
use crate::commands::prelude::*;
use crate::request::{Context, Suspension};
use slotwise_common::slot_set::Run;

pub(super) fn parse_slot(arg: &[u8]) -> Result<Slot, Error> {
    parse_i64(arg).and_then(Slot::new).ok_or("ERR Invalid or out of range slot".into())
}

fn single_slots(call: &Call) -> Result<Vec<Result<Run, Error>>, Error> {
    call.args.iter().map(|arg| Ok(Ok(Run::single(parse_slot(arg)?)))).collect()
}

fn slot_ranges(call: &Call) -> Result<Vec<Result<Run, Error>>, Error> {
    let (pairs, []) = call.args.as_chunks() else { return Err(call.wrong_arity()) };
    let parse_run = |[first, last]: &[&[u8]; 2]| match (parse_slot(first)?, parse_slot(last)?) {
        (first, last) if first > last => {
            Err(format!("ERR start slot number {first} is greater than end slot number {last}").into())
        }
        (first, last) => Ok(Run { first, last }),
    };
    Ok(pairs.iter().map(parse_run).collect())
}

pub(super) fn addslots(call: &mut Call) -> Outcome {
    add(call, single_slots(call)?)
}

pub(super) fn addslotsrange(call: &mut Call) -> Outcome {
    add(call, slot_ranges(call)?)
}

fn add(call: &mut Call, runs: Vec<Result<Run, Error>>) -> Outcome {
    change(call, |machine, _| machine.add_slots(runs))?;
    call.reply.ok()
}

pub(super) fn delslots(call: &mut Call) -> Outcome {
    delete(call, single_slots(call)?)
}

pub(super) fn delslotsrange(call: &mut Call) -> Outcome {
    delete(call, slot_ranges(call)?)
}

fn delete(call: &mut Call, runs: Vec<Result<Run, Error>>) -> Outcome {
    change(call, |machine, _| machine.delete_slots(runs))?;
    call.reply.ok()
}

pub(super) fn flushslots(call: &mut Call) -> Outcome {
    change(call, |machine, locks| {
        if holds_any_key(locks) {
            return Err("ERR DB must be empty to perform CLUSTER FLUSHSLOTS.".into());
        }
        machine.flush_slots();
        Ok(())
    })?;
    call.reply.ok()
}

/// Removes a slot's keys from every database.
pub(super) fn flushslot(call: &mut Call) -> Outcome {
    let slot = parse_slot(call.args[0])?;
    if call.args.len() > 2 {
        return Err(call.unknown_form());
    } else if call.args.get(1).is_some_and(|mode| !mode.is("sync") && !mode.is("async")) {
        return Err(Error::SYNTAX);
    }
    super::keys::outwait_transactions(call, slot)?;
    let data = call.db.locks.slot(slot);
    let flight = data
        .observers()
        .and_then(|observers| observers.any_flight())
        .or_else(|| data.passage()?.gate.handover());
    if let Some(flight) = flight.filter(|_| call.context == Context::Client) {
        return call.suspend(Suspension::Retry(Box::pin(flight.landed())));
    }
    if call.db.locks.slot(slot).passage().is_some() {
        call.node.migrations.note_flush(Some(slot));
    }
    let by_key = call.node.journal.drops_by_key.load(Relaxed);
    call.db.activity.changes += call.db.effects.drop_slot(&mut call.db.locks, slot, by_key) as u64;
    call.reply.ok()
}
