//! Commands on named keys of any type.

use slotwise_common::number::parse_i64;

use super::prelude::*;
use crate::store::{Entry, Tracking, Value, idle_millis};

/// Up to this length Redis keeps a string with its header, and calls it `embstr`.
const EMBEDDED_BYTES: usize = 44;
const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

pub(super) const HANDLERS: Handlers = &[
    ("copy", copy),
    ("del", del),
    ("exists", |call| {
        call.reply.count(call.args.iter().filter(|key| call.db.inspect(key).is_some()).count())
    }),
    ("move", move_to_database),
    ("object|encoding", |call| call.reply.bulk_or_null(call.db.inspect(call.args[0]).map(encoding))),
    ("object|freq", object_freq),
    ("object|idletime", object_idletime),
    ("object|refcount", object_refcount),
    ("rename", |call| rename(call, true).and_then(|_| call.reply.ok())),
    ("renamenx", |call| rename(call, false).and_then(|renamed| call.reply.flag(renamed))),
    ("touch", touch),
    ("type", |call| call.reply.simple(call.db.inspect(call.args[0]).map_or("none", Entry::type_name))),
    ("unlink", del),
];

fn del(call: &mut Call) -> Outcome {
    call.reply.count(call.args.iter().filter(|key| call.db.delete(key)).count())
}

/// Counts as a use even after CLIENT NO-TOUCH.
fn touch(call: &mut Call) -> Outcome {
    let marks_use = std::mem::replace(&mut call.db.marks_use, true);
    let found = call.args.iter().filter(|key| call.db.read_entry(key).is_some()).count();
    call.db.marks_use = marks_use;
    call.reply.count(found)
}

/// Returns whether the key got its new name.
fn rename(call: &mut Call, replaces: bool) -> Result<bool, Error> {
    let [from, to] = call.args()?;
    call.db.write_entry(from).ok_or(Error::NO_SUCH_KEY)?;
    if from == to || !replaces && call.db.write_entry(to).is_some() {
        return Ok(false);
    }
    let entry = call.db.take(from).ok_or(Error::NO_SUCH_KEY)?;
    call.db.remove(to);
    call.db.insert(entry.renamed(to));
    call.db.changed(from, EventClass::GENERIC, "rename_from");
    call.db.changed(to, EventClass::GENERIC, "rename_to");
    Ok(true)
}

fn copy(call: &mut Call) -> Outcome {
    let ([from, to], mut options) = call.leading()?;
    let (mut target, mut replaces) = (call.db.index, false);
    while let Some(option) = options.next() {
        match option {
            _ if option.is("replace") => replaces = true,
            _ if option.is("db") => target = parse::db_index(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if from == to && target == call.db.index {
        return Err(SAME_OBJECT);
    }
    let has_room = replaces || !call.db.within(target, |db| db.contains(to));
    let Some(copy) = call.db.read_entry(from).filter(|_| has_room).map(|entry| entry.copied_as(to)) else {
        return call.reply.flag(false);
    };
    call.db.within(target, |db| {
        db.remove(to);
        db.insert(copy);
        db.changed(to, EventClass::GENERIC, "copy_to");
    });
    call.reply.flag(true)
}

fn move_to_database(call: &mut Call) -> Outcome {
    let ([key, target], options) = call.leading()?;
    if !options.0.is_empty() {
        return Err(Error::SYNTAX);
    }
    let target = parse::db_index(target)?;
    if target == call.db.index {
        return Err(SAME_OBJECT);
    }
    let has_room = !call.db.within(target, |db| db.contains(key));
    let Some(entry) = has_room.then(|| call.db.take(key)).flatten() else { return call.reply.flag(false) };
    call.db.within(target, |db| _ = db.insert(entry));
    call.db.changed(key, EventClass::GENERIC, "move_from");
    call.db.within(target, |db| db.changed(key, EventClass::GENERIC, "move_to"));
    call.reply.flag(true)
}

fn encoding(entry: &Entry) -> &'static str {
    match (entry.value().map(Value::encoding), entry.as_string().unwrap_or_default()) {
        (Some(encoding), _) => encoding,
        (None, text) if parse_i64(text).is_some() => "int",
        (None, text) if text.len() <= EMBEDDED_BYTES => "embstr",
        (None, _) => "raw",
    }
}

fn object_refcount(call: &mut Call) -> Outcome {
    if call.db.inspect(call.args[0]).is_some() { call.reply.count(1) } else { call.reply.null() }
}

fn object_idletime(call: &mut Call) -> Outcome {
    let Some(access) = call.db.inspect(call.args[0]).map(Entry::access) else { return call.reply.null() };
    if call.db.tracking != Tracking::Recency {
        return Err(not_tracked("An LFU maxmemory policy is selected, idle time"));
    }
    call.reply.integer(idle_millis(access, call.db.now) / 1000)
}

fn object_freq(call: &mut Call) -> Outcome {
    let Some(access) = call.db.inspect(call.args[0]).map(Entry::access) else { return call.reply.null() };
    match call.db.tracking.frequency(access, call.db.now) {
        Some(counter) => call.reply.integer(counter.into()),
        None => Err(not_tracked("An LFU maxmemory policy is not selected, access frequency")),
    }
}

fn not_tracked(what: &str) -> Error {
    format!(
        "ERR {what} not tracked. Please note that when switching between policies at runtime LRU and LFU data \
         will take some time to adjust."
    )
    .into()
}
