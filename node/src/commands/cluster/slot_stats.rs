//! CLUSTER SLOT-STATS.

use std::cmp::Reverse;

use slotwise_common::number::parse_i64;
use slotwise_common::slot::Slot;

use super::slots::parse_slot;
use crate::commands::prelude::*;
use crate::store::DbIndex;

/// All but the first need `cluster-slot-stats-enabled`.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];

pub(super) fn slot_stats(call: &mut Call) -> Outcome {
    let metrics = &METRICS[..if call.settings.cluster_slot_stats_enabled { METRICS.len() } else { 1 }];
    let slots = call.node.cluster.view(&mut call.db.locks).head().slots().clone();
    let mut row = |slot: Slot| {
        let keys = DbIndex::all().map(|db| call.db.locks.slot(slot).key_count(db) as u64).sum();
        let [nanos, received, sent] = call.node.stats.slots.read(slot);
        (slot, [keys, nanos / 1000, received, sent])
    };
    let rows: Vec<_> = match *call.args {
        [keyword, first, last] if keyword.is("slotsrange") => {
            let (first, last) = (parse_slot(first)?, parse_slot(last)?);
            if first > last {
                return Err(
                    format!("ERR Start slot number {first} is greater than end slot number {last}").into()
                );
            }
            slots.iter().filter(|slot| (first..=last).contains(slot)).map(row).collect()
        }
        [keyword, metric, ref options @ ..] if keyword.is("orderby") => {
            let column = metrics
                .iter()
                .position(|name| metric.is(name))
                .ok_or("ERR Unrecognized sort metric for ORDERBY.")?;
            let (limit, is_ascending) = parse_order(options)?;
            let mut rows: Vec<_> = slots.iter().map(&mut row).collect();
            match is_ascending {
                true => rows.sort_by_key(|(_, values)| values[column]),
                false => rows.sort_by_key(|(_, values)| Reverse(values[column])),
            }
            rows.truncate(limit);
            rows
        }
        _ => return Err(call.unknown_form()),
    };
    call.reply.array(rows.len())?;
    for (slot, values) in rows {
        call.reply.array(2).and(call.reply.count(slot.index())).and(call.reply.map(metrics.len()))?;
        for (name, value) in metrics.iter().zip(values) {
            call.reply.bulk(name).and(call.reply.count(value as usize))?;
        }
    }
    Ok(())
}

fn parse_order(mut options: &[&[u8]]) -> Result<(usize, bool), Error> {
    let (mut limit, mut is_ascending) = (None, None);
    while let Some(option) = options.split_off_first() {
        let is_repeated = if option.is("asc") || option.is("desc") {
            is_ascending.replace(option.is("asc")).is_some()
        } else if let Some(number) = options.split_off_first().filter(|_| option.is("limit")) {
            let number = parse_i64(number).filter(|number| (1..=Slot::COUNT as i64).contains(number));
            let number =
                number.ok_or("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).")?;
            limit.replace(number as usize).is_some()
        } else {
            return Err(Error::SYNTAX);
        };
        if is_repeated {
            return Err("ERR Multiple filters of the same type are disallowed.".into());
        }
    }
    Ok((limit.unwrap_or(Slot::COUNT), is_ascending.unwrap_or(false)))
}
