//! Commands on a whole database.

use slotwise_common::glob;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use slotwise_common::text::excerpt;

use super::prelude::*;
use crate::request::parse::ScanOptions;
use crate::request::{Context, Suspension, routing};
use crate::store::table::Keyed;
use crate::store::{DbIndex, Value};

pub(super) const HANDLERS: Handlers = &[
    ("dbsize", dbsize),
    ("flushall", |call| flush(call, DbIndex::all())),
    ("flushdb", |call| flush(call, [call.db.index])),
    ("keys", keys),
    ("randomkey", |call| call.reply.bulk_or_null(call.db.random_key())),
    ("scan", scan),
    ("swapdb", |_| Err("ERR SWAPDB is not allowed in cluster mode".into())),
];

/// Whether a flush with these arguments frees the keys in the background.
pub(super) fn is_async_flush(args: &[&[u8]]) -> Result<bool, Error> {
    match args {
        [] => Ok(true),
        [mode] if mode.is("async") || mode.is("sync") => Ok(mode.is("async")),
        _ => Err(Error::SYNTAX),
    }
}

fn flush(call: &mut Call, databases: impl IntoIterator<Item = DbIndex>) -> Outcome {
    let is_async = is_async_flush(call.args)?;
    // A key in flight would otherwise turn up on its target after the flush.
    let flight = call.db.lock_all().or_else(|| call.node.migrations.handover());
    let flight = routing::await_turn(call, Slot::all()).or(flight);
    if let Some(flight) = flight.filter(|_| call.context == Context::Client) {
        return call.suspend(Suspension::Retry(Box::pin(flight.landed())));
    }
    call.node.migrations.note_flush(None);
    for index in databases {
        let flushed = call.db.within(index, |db| db.flush());
        if is_async {
            flushed.free_later();
        }
    }
    call.db.note_change();
    call.reply.ok()
}

/// A transaction or a script must not see other clients' writes between two of its commands.
fn isolate(call: &mut Call) {
    if call.context == Context::Nested {
        call.db.lock_all();
    }
}

fn dbsize(call: &mut Call) -> Outcome {
    isolate(call);
    call.db.locks.publish_counts();
    call.reply.count(call.node.keyspace.key_count(call.db.index))
}

fn keys(call: &mut Call) -> Outcome {
    isolate(call);
    let [pattern] = call.args()?;
    let (opening, mut count, mut delivery) = (call.reply.open(), 0, Ok(()));
    call.db.for_each_key(Slot::of_pattern(pattern), |entry| {
        if delivery.is_ok() && glob::matches(pattern, entry.key()) {
            delivery = call.reply.bulk(entry.key());
            count += 1;
        }
    });
    delivery?;
    call.reply.close(opening, |reply| reply.array(count))
}

fn scan(call: &mut Call) -> Outcome {
    let ([cursor], options) = call.leading()?;
    let cursor = parse::cursor(cursor)?;
    let mut type_name = None;
    let options = ScanOptions::parse(options, |option, options| {
        if !option.is("type") {
            return parse::names_only(option, "scan");
        }
        let name = options.value()?;
        let known = Value::TYPE_NAMES.iter().copied().find(|known| name.is(known));
        type_name = Some(known.ok_or_else(|| format!("ERR unknown type name '{}'", excerpt(name)))?);
        Ok(())
    })?;
    let (opening, mut count) = (call.reply.open(), 0);
    let next = call.db.scan(cursor, options.count, options.pattern.and_then(Slot::of_pattern), |entry| {
        if type_name.is_none_or(|name| name == entry.type_name()) && options.matches(entry.key()) {
            encode::bulk(call.reply.out, entry.key());
            count += 1;
        }
    });
    call.reply.close(opening, |reply| reply.scan_header(next, count))
}
