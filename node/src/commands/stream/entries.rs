//! Adding, listing and removing entries.

use super::effects::describe_addition;
use super::ids::{self, NewId};
use super::{clamped_count, note_bookkeeping};
use crate::commands::prelude::*;
use crate::request::parse::Options;
use crate::settings::NodeSettings;
use crate::store::types::stream::{PartLimits, Stream, StreamId, Threshold, Trim};

const MAX_ENTRY_BYTES: usize = 1 << 30;

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Returns whether the option is one of these.
    fn take(&mut self, option: &[u8], options: &mut Options) -> Result<bool, Error> {
        let non_negative =
            |arg, error: &'static str| usize::try_from(parse::integer(arg)?).map_err(|_| Error::from(error));
        if options.0.is_empty() {
            return Ok(false);
        } else if option.is("limit") {
            self.limit = Some(non_negative(options.value()?, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(true);
        } else if !option.is("maxlen") && !option.is("minid") {
            return Ok(false);
        } else if self.threshold.is_some() {
            return Err(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible".into()
            );
        }
        if let [b"~" | b"=", _, ..] = options.0 {
            self.is_approximate = options.value()? == b"~";
        }
        self.threshold = Some(if option.is("maxlen") {
            Threshold::MaxLen(non_negative(options.value()?, "ERR The MAXLEN argument must be >= 0.")?)
        } else {
            Threshold::MinId(ids::exact(options.value()?)?)
        });
        Ok(true)
    }

    fn finish(self, call: &Call) -> Result<Option<Trim>, Error> {
        match (self.threshold, self.limit) {
            (None, None) => Ok(None),
            (None, Some(1..)) => {
                Err("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy".into())
            }
            (Some(threshold), limit) if self.is_approximate => {
                let limit = limit.map_or_else(|| default_trim_limit(call.settings), parse::or_unlimited);
                Ok(Some(Trim::WholeParts(threshold, limit)))
            }
            (Some(threshold), None) => Ok(Some(Trim::Exact(threshold))),
            // Valkey sends `~` to its replicas as the exact threshold that it came to, and leaves LIMIT in.
            (Some(threshold), _) if call.db.is_replaying => Ok(Some(Trim::Exact(threshold))),
            _ => Err("ERR syntax error, LIMIT cannot be used without the special ~ option".into()),
        }
    }
}

fn part_limits(settings: &NodeSettings) -> PartLimits {
    PartLimits {
        entries: settings.stream_node_max_entries.0 as usize,
        bytes: settings.stream_node_max_bytes.0,
    }
}

/// A hundred parts' worth, which bounds the time that one command takes.
fn default_trim_limit(settings: &NodeSettings) -> usize {
    match part_limits(settings).entries {
        0 => 10_000,
        entries => 100 * entries.min(10_000),
    }
}

pub(super) fn xadd(call: &mut Call) -> Outcome {
    let ([key], mut options) = call.leading()?;
    let (mut trim, mut creates, mut new_id) = (TrimOptions::default(), true, NewId::FromClock);
    while let Some(option) = options.next() {
        if option.is("nomkstream") {
            creates = false;
        } else if !trim.take(option, &mut options)? {
            new_id = NewId::parse(option)?;
            break;
        }
    }
    let trim = trim.finish(call)?;
    let (fields @ [_, ..], []) = options.0.as_chunks() else { return Err(call.wrong_arity()) };
    if new_id == NewId::Exact(StreamId::ZERO) {
        return Err("ERR The ID specified in XADD must be greater than 0-0".into());
    }
    if options.map(<[u8]>::len).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err("ERR Elements are too large to be stored".into());
    }
    if !creates && !call.db.contains(key) {
        return call.reply.null();
    }
    let now = call.db.now.max(0).cast_unsigned();
    // A new stream takes any id but 0-0, so an error leaves no key behind.
    let log = &mut call.db.write_or_create::<Stream>(key)?.log;
    let id = new_id.after(log.last_id, now)?;
    log.append(id, fields, part_limits(call.settings));
    let kept = trim.is_some_and(|trim| log.trim(trim) > 0).then(|| log.len());
    call.db.changed(key, EventClass::STREAM, "xadd");
    describe_addition(call.db, key, kept, id, fields.as_flattened());
    if kept.is_some() {
        call.db.record(key, EventClass::STREAM, "xtrim");
    }
    call.reply.stream_id(id)
}

pub(super) fn xtrim(call: &mut Call) -> Outcome {
    let ([key], mut options) = call.leading()?;
    let mut trim = TrimOptions::default();
    while let Some(option) = options.next() {
        if !trim.take(option, &mut options)? {
            return Err(Error::SYNTAX);
        }
    }
    let no_strategy = "ERR syntax error, XTRIM must be called with a trimming strategy";
    if trim.threshold.is_none() && trim.limit == Some(0) {
        return Err(no_strategy.into());
    }
    let trim = trim.finish(call)?.ok_or(no_strategy)?;
    let (removed, kept) =
        call.db.write::<Stream>(key)?.map_or((0, 0), |stream| (stream.log.trim(trim), stream.log.len()));
    if removed > 0 {
        call.db.changed(key, EventClass::STREAM, "xtrim");
        call.db.describe(&[b"XTRIM", key, b"MAXLEN", kept.to_string().as_bytes()]);
    }
    call.reply.count(removed)
}

pub(super) fn xdel(call: &mut Call) -> Outcome {
    let ([key], Options(ids)) = call.leading()?;
    let Some(stream) = call.db.write::<Stream>(key)? else { return call.reply.count(0) };
    let removed = ids::all_exact(ids)?.into_iter().filter(|&id| stream.log.delete(id)).count();
    if removed > 0 {
        call.db.changed(key, EventClass::STREAM, "xdel");
    }
    call.reply.count(removed)
}

pub(super) fn xlen(call: &mut Call) -> Outcome {
    call.reply.count(call.db.read::<Stream>(call.args[0])?.map_or(0, |stream| stream.log.len()))
}

pub(super) fn xrange(call: &mut Call) -> Outcome {
    list(call, false)
}

pub(super) fn xrevrange(call: &mut Call) -> Outcome {
    list(call, true)
}

fn list(call: &mut Call, backwards: bool) -> Outcome {
    let ([key, from, to], mut options) = call.leading()?;
    let ids = if backwards { ids::interval(to, from)? } else { ids::interval(from, to)? };
    let mut count = usize::MAX;
    while let Some(option) = options.next() {
        count =
            if option.is("count") { clamped_count(options.value()?)? } else { return Err(Error::SYNTAX) };
    }
    match call.db.read::<Stream>(key)? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(stream) if backwards => call.reply.stream_entries(stream.log.range_backwards(ids).take(count)),
        Some(stream) => call.reply.stream_entries(stream.log.range(ids).take(count)),
    }
}

pub(super) fn xsetid(call: &mut Call) -> Outcome {
    let ([key, id], mut options) = call.leading()?;
    let (id, mut entries_added, mut max_deleted_id) = (ids::exact(id)?, None, StreamId::ZERO);
    let too_small = |than| Err(format!("ERR The ID specified in XSETID is smaller than {than}").into());
    while let Some(option) = options.next() {
        if option.is("entriesadded") {
            let count = u64::try_from(parse::integer(options.value()?)?);
            entries_added = Some(count.map_err(|_| "ERR entries_added must be positive")?);
        } else if option.is("maxdeletedid") {
            max_deleted_id = ids::exact(options.value()?)?;
            if id < max_deleted_id {
                return too_small("the provided max_deleted_entry_id");
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let log = &mut call.db.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.log;
    if id < log.max_deleted_id {
        return too_small("current max_deleted_entry_id");
    } else if log.last().is_some_and(|entry| id < entry.id) {
        return too_small("the target stream top item");
    } else if entries_added.is_some_and(|added| added < log.len() as u64) {
        return Err(
            "ERR The entries_added specified in XSETID is smaller than the target stream length".into()
        );
    }
    (log.last_id, log.entries_added) = (id, entries_added.unwrap_or(log.entries_added));
    if max_deleted_id != StreamId::ZERO {
        log.max_deleted_id = max_deleted_id;
    }
    note_bookkeeping(call.db, key, Some("xsetid"));
    call.reply.ok()
}
