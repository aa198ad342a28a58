//! The subcommands that change who has a slot.

use slotwise_common::number::parse_i64;
use slotwise_common::slot::Slot;

use super::{change, holds_any_key};
use crate::cluster::{Run, SlotChange};
use crate::commands::prelude::*;

fn parse_slot(arg: &[u8]) -> Result<Slot, Error> {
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

pub(super) fn setslot(call: &mut Call) -> Outcome {
    let ([slot, action], rest) = call.leading()?;
    let slot = parse_slot(slot)?;
    let (slot_change, options) = match rest.0 {
        [node, options @ ..] if action.is("migrating") => (SlotChange::Migrating(node), options),
        [node, options @ ..] if action.is("importing") => (SlotChange::Importing(node), options),
        [node, options @ ..] if action.is("node") => (SlotChange::Node(node), options),
        options if action.is("stable") => (SlotChange::Stable, options),
        _ => return Err("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP".into()),
    };
    check_timeouts(options, call.db.now)?;
    change(call, |machine, locks| Ok(machine.set_slot(slot, slot_change, locks.slot(slot).has_keys())?))?;
    call.reply.ok()
}

/// TIMEOUT bounds the wait for replicas, of which this node has none. Valkey passes over other words.
fn check_timeouts(options: &[&[u8]], now: i64) -> Outcome {
    let mut options = options.iter();
    while options.any(|option| option.is("timeout")) {
        match parse_i64(options.next().ok_or("ERR Missing timeout value")?) {
            None => return Err("ERR timeout is not an integer or out of range".into()),
            Some(..0) => return Err("ERR timeout is negative".into()),
            Some(timeout) if now.checked_add(timeout).is_none() => {
                return Err("ERR timeout is out of range".into());
            }
            Some(_) => {}
        }
    }
    Ok(())
}
