//! XGROUP and XACK.

use super::{bad_subcommand_syntax, ids, no_group, note_bookkeeping, open_group};
use crate::commands::prelude::*;
use crate::request::parse::Options;
use crate::store::Db;
use crate::store::types::stream::{Group, Log, Stream, StreamId};

const NEEDS_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the \
     MKSTREAM option to create an empty stream automatically.",
);

fn existing_group<'a>(db: &'a mut Db, key: &[u8], name: &[u8]) -> Result<(&'a Log, &'a mut Group), Error> {
    let stream = db.write::<Stream>(key)?.ok_or(NEEDS_KEY)?;
    Ok((&stream.log, stream.groups.get_mut(name).ok_or_else(|| no_group(key, name))?))
}

/// The options of CREATE and SETID.
#[derive(Default)]
struct GroupOptions {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl GroupOptions {
    fn parse(call: &Call, mut options: Options, may_make_stream: bool) -> Result<Self, Error> {
        let mut parsed = Self::default();
        while let Some(option) = options.next() {
            if may_make_stream && option.is("mkstream") {
                parsed.makes_stream = true;
            } else if option.is("entriesread") && !options.0.is_empty() {
                parsed.entries_read = match parse::integer(options.value()?)? {
                    ..-1 => return Err("ERR value for ENTRIESREAD must be positive or -1".into()),
                    count => count.try_into().ok(),
                };
            } else {
                return Err(bad_subcommand_syntax(call));
            }
        }
        Ok(parsed)
    }
}

pub(super) fn create(call: &mut Call) -> Outcome {
    let ([key, name, id], options) = call.leading()?;
    let GroupOptions { makes_stream, entries_read } = GroupOptions::parse(call, options, true)?;
    let last_id = call.db.write::<Stream>(key)?.map(|stream| stream.log.last_id);
    if last_id.is_none() && !makes_stream {
        return Err(NEEDS_KEY);
    }
    let id = if id == b"$" { last_id.unwrap_or(StreamId::ZERO) } else { ids::exact(id)? };
    let groups = &mut call.db.write_or_create::<Stream>(key)?.groups;
    if groups.contains_key(name) {
        return Err("BUSYGROUP Consumer Group name already exists".into());
    }
    groups.insert(name.into(), Group::new(id, entries_read));
    match last_id {
        None => call.db.changed(key, EventClass::STREAM, "xgroup-create"),
        Some(_) => note_bookkeeping(call.db, key, Some("xgroup-create")),
    }
    call.reply.ok()
}

pub(super) fn set_id(call: &mut Call) -> Outcome {
    let ([key, name, id], options) = call.leading()?;
    let entries_read = GroupOptions::parse(call, options, false)?.entries_read;
    let (log, group) = existing_group(call.db, key, name)?;
    group.last_delivered = if id == b"$" { log.last_id } else { ids::bound(id, 0)? };
    group.entries_read = entries_read;
    note_bookkeeping(call.db, key, Some("xgroup-setid"));
    call.reply.ok()
}

pub(super) fn destroy(call: &mut Call) -> Outcome {
    let [key, name] = call.args()?;
    let existed = call.db.write::<Stream>(key)?.ok_or(NEEDS_KEY)?.destroy_group(name);
    if existed {
        // Its blocked consumers have to be told.
        call.db.changed(key, EventClass::STREAM, "xgroup-destroy");
    }
    call.reply.flag(existed)
}

pub(super) fn create_consumer(call: &mut Call) -> Outcome {
    let ([key, name, consumer], now) = (call.args()?, call.db.now);
    let (_, group) = existing_group(call.db, key, name)?;
    let is_new = !group.consumers().contains_key(consumer) && group.attend(consumer, now).1;
    if is_new {
        note_bookkeeping(call.db, key, Some("xgroup-createconsumer"));
    }
    call.reply.flag(is_new)
}

pub(super) fn delete_consumer(call: &mut Call) -> Outcome {
    let [key, name, consumer] = call.args()?;
    let dropped = existing_group(call.db, key, name)?.1.dismiss(consumer);
    if dropped.is_some() {
        note_bookkeeping(call.db, key, Some("xgroup-delconsumer"));
    }
    call.reply.count(dropped.unwrap_or(0))
}

pub(super) fn xack(call: &mut Call) -> Outcome {
    let ([key, name], Options(ids)) = call.leading()?;
    let Some((_, group)) = open_group(call.db, key, name)? else { return call.reply.count(0) };
    let acknowledged = ids::all_exact(ids)?.into_iter().filter(|&id| group.acknowledge(id)).count();
    if acknowledged > 0 {
        note_bookkeeping(call.db, key, None);
    }
    call.reply.count(acknowledged)
}
