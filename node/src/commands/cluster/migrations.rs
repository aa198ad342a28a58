//! The subcommands of atomic slot migration. The texts of their refusals are Valkey's.

use slotwise_common::number::parse_i64;
use slotwise_common::settings::SettingValue;
use slotwise_common::slot_set::{Run, SlotSet};
use slotwise_common::text::excerpt;

use super::slots::parse_slot;
use crate::cluster::{JobName, Machine, NodeId};
use crate::commands::prelude::*;
use crate::migration::settlement::{self, Verdict};
use crate::migration::{Ending, Job, Operation, Ranges, State, export, wire};
use crate::node::Node;
use crate::replication::confirmation::held_by_shard;
use crate::request::{Context, Suspension};

pub(super) fn migrateslots(call: &mut Call) -> Outcome {
    let (node, mut args) = (call.node, call.args);
    call.db.locks.widen();
    let machine = node.cluster.view(&mut call.db.locks);
    if !machine.is_primary() {
        return Err("ERR Slot migration can only be used on primary nodes.".into());
    }
    let (mut jobs, mut taken) = (Vec::new(), SlotSet::default());
    while let Some(keyword) = args.split_off_first() {
        if !keyword.is("slotsrange") {
            return Err(Error::SYNTAX);
        }
        let ranges = parse_ranges(&mut args)?;
        check_slots(node, &machine, &ranges)?;
        if !ranges.slots().iter().all(|slot| taken.insert(slot)) {
            return Err("ERR Slot ranges in migrations overlap".into());
        }
        let target = match args.split_off(..2) {
            Some([keyword, name]) if keyword.is("node") => parse_target(&machine, name)?,
            _ => return Err(Error::SYNTAX),
        };
        jobs.push(Job::new(
            JobName::random(&mut fastrand::Rng::new()),
            Operation::Export,
            ranges,
            machine.my_id(),
            target,
        ));
    }
    jobs.into_iter().for_each(|job| export::start(node, job));
    call.reply.ok()
}

/// Takes pairs of numbers off `args`.
fn parse_ranges(args: &mut &[&[u8]]) -> Result<Ranges, Error> {
    let (mut runs, mut slots) = (Vec::<Run>::new(), SlotSet::default());
    while args.first().is_some_and(|first| parse_i64(first).is_some()) {
        let Some([first, last]) = args.split_off(..2) else {
            return Err("ERR No end slot for final slot range".into());
        };
        let (first, last) = (parse_slot(first)?, parse_slot(last)?);
        let run = Run { first, last };
        if first > last {
            return Err(
                format!("ERR Start slot number {first} is greater than end slot number {last}.").into()
            );
        } else if !run.slots().all(|slot| slots.insert(slot))
            && let Some(other) = runs.iter().find(|other| other.first <= last && first <= other.last)
        {
            return Err(format!(
                "ERR Slot range {first}-{last} overlaps with previous range {}-{}.",
                other.first, other.last
            )
            .into());
        }
        runs.push(run);
    }
    if runs.is_empty() { Err("ERR No slot ranges specified".into()) } else { Ok(Ranges(runs)) }
}

fn check_slots(node: &Node, machine: &Machine, ranges: &Ranges) -> Outcome {
    let (slots, mut first_owner) = (ranges.slots(), None);
    for slot in slots.iter() {
        let owner =
            machine.roster().owner(slot).ok_or_else(|| format!("ERR Slot {slot} has no node served."))?.id;
        if *first_owner.get_or_insert(owner) != owner {
            return Err("ERR Requested slots span multiple shards".into());
        }
    }
    if first_owner != Some(machine.my_id()) {
        return Err("ERR Slots are not served by this node.".into());
    } else if slots.iter().any(|slot| machine.is_open(slot)) {
        return Err("ERR Slots are being manually migrated".into());
    }
    let active = node.migrations.active();
    let busy = active.iter().map(|job| &job.slots).chain(machine.offers().iter().map(|offer| &offer.slots));
    match busy.filter_map(|busy| slots.without(&slots.without(busy)).iter().next()).min() {
        Some(slot) => Err(format!("ERR I am already migrating slot {slot}.").into()),
        None => Ok(()),
    }
}

fn parse_target(machine: &Machine, name: &[u8]) -> Result<NodeId, Error> {
    match machine.member_named(name) {
        Ok(member) if member.id == machine.my_id() => Err("ERR Target node can not be this node.".into()),
        Ok(member) => Ok(member.id),
        Err(_) if name.len() == size_of::<NodeId>() => {
            Err(format!("ERR Unknown node name: {}", excerpt(name)).into())
        }
        Err(_) => Err(format!("ERR Invalid node name: {}", excerpt(name)).into()),
    }
}

pub(super) fn cancelslotmigrations(call: &mut Call) -> Outcome {
    // A handover begins under the wide lock.
    call.db.locks.widen();
    let exports: Vec<_> =
        call.node.migrations.active().into_iter().filter(|job| job.operation == Operation::Export).collect();
    let can_stop = |job: &&std::sync::Arc<Job>| !matches!(job.state(), State::HandingOver | State::Settling);
    let stopping: Vec<_> = exports.iter().filter(can_stop).cloned().collect();
    if exports.is_empty() {
        return Err("ERR No migrations ongoing".into());
    } else if stopping.is_empty() {
        return Err("ERR The slots are being handed over, which only the target can decide now".into());
    }
    stopping.iter().for_each(|job| job.ask_to_stop(Ending::Cancelled));
    call.hold_reply_until(async move {
        for job in stopping {
            job.ended().await;
        }
    });
    call.reply.ok()
}

pub(super) fn getslotmigrations(call: &mut Call) -> Outcome {
    let (jobs, reply) = (
        call.node.migrations.list(call.settings.cluster_slot_migration_log_max_len.0 as usize),
        &mut call.reply,
    );
    reply.array(jobs.len())?;
    for job in jobs {
        let status = job.status().clone();
        let texts = [
            ("name", job.name.to_string()),
            ("operation", job.operation.name().to_owned()),
            ("slot_ranges", job.ranges.to_string().replace(',', " ")),
            ("target_node", job.target.to_string()),
            ("source_node", job.source.to_string()),
        ];
        let texts = &texts[..if job.is_mirror { 3 } else { 5 }];
        reply.map(texts.len() + 6)?;
        texts.iter().try_for_each(|(name, text)| reply.bulk(name).and(reply.bulk(text)))?;
        for (name, time) in [
            ("create_time", status.created),
            ("last_update_time", status.updated),
            ("last_ack_time", status.heard),
        ] {
            reply.bulk(name).and(reply.integer(time / 1000))?;
        }
        ["state", &status.state.show(), "message", &status.message, "cow_size"]
            .iter()
            .try_for_each(|text| reply.bulk(text))?;
        reply.count(job.gate.peak_bytes())?;
    }
    Ok(())
}

pub(super) fn syncslots(call: &mut Call) -> Outcome {
    let node = call.node;
    let (verb, name, source, ranges) = match *call.args {
        [dialect, ..] if !dialect.is(wire::DIALECT) => {
            return Err("ERR This is a Slotwise node, which does not speak Valkey's migration stream; move the slots with CLUSTER SETSLOT".into());
        }
        [_, version, ..] if version != wire::VERSION.as_bytes() => {
            return Err(
                format!("ERR This node speaks version {} of the migration stream", wire::VERSION).into()
            );
        }
        [_, _, verb, name, source, ranges] if call.context == Context::Client => (verb, name, source, ranges),
        _ => return Err(Error::SYNTAX),
    };
    let ranges = str::from_utf8(ranges).ok().and_then(|ranges| ranges.parse().ok()).ok_or(Error::SYNTAX)?;
    let (name, source) = JobName::parse(name).zip(NodeId::parse(source)).ok_or(Error::SYNTAX)?;
    let job = |machine: &Machine| Job::new(name, Operation::Import, ranges, source, machine.my_id());
    if verb.is("import") {
        let job = job(&node.cluster.view(&mut call.db.locks));
        return call.suspend(Suspension::Importing(Box::new(job)));
    } else if !verb.is("settle") {
        return Err(Error::SYNTAX);
    }
    match super::change(call, |machine, locks| Ok(settlement::judge(node, machine, locks, &job(machine))?))? {
        Verdict::Taken => call.reply.simple(wire::TAKEN),
        Verdict::Refused(epoch, offset) => {
            call.hold_reply_until(held_by_shard(node, offset));
            call.reply.simple(format!("{} {epoch}", wire::REFUSED))
        }
    }
}
