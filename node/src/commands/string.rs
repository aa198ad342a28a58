//! Reading and writing strings.

use super::expiry::{TimeArg, apply_deadline};
use super::prelude::*;
use crate::request::parse::Options;
use crate::store::{Entry, UnixMillis};

pub(super) const HANDLERS: Handlers = &[
    ("append", append),
    ("get", get),
    ("getdel", getdel),
    ("getex", getex),
    ("getrange", getrange),
    ("getset", getset),
    ("mget", mget),
    ("mset", mset),
    ("msetnx", msetnx),
    ("psetex", |call| set_expiring(call, TimeArg::Millis)),
    ("set", set),
    ("setex", |call| set_expiring(call, TimeArg::Seconds)),
    ("setnx", setnx),
    ("setrange", setrange),
    ("strlen", strlen),
    ("substr", getrange),
];

fn get(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.read_string(call.args[0])?)
}

fn getdel(call: &mut Call) -> Outcome {
    get(call)?;
    if call.db.delete(call.args[0]) {
        call.db.describe(&[b"DEL", call.args[0]]);
    }
    Ok(())
}

fn getset(call: &mut Call) -> Outcome {
    let [key, text] = call.args()?;
    get(call)?;
    store(call, key, text, None);
    Ok(())
}

fn mget(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len())?;
    call.args
        .iter()
        .try_for_each(|key| call.reply.bulk_or_null(call.db.read_entry(key).and_then(Entry::as_string)))
}

fn strlen(call: &mut Call) -> Outcome {
    call.reply.count(call.db.read_string(call.args[0])?.map_or(0, <[u8]>::len))
}

#[inline]
fn store(call: &mut Call, key: &[u8], text: &[u8], deadline: Option<UnixMillis>) {
    call.db.set_string(key, text, deadline);
    call.db.changed(key, EventClass::STRING, "set");
}

fn store_expiring(call: &mut Call, key: &[u8], text: &[u8], deadline: UnixMillis) {
    if call.db.has_passed(deadline) {
        if call.db.contains(key) {
            apply_deadline(call.db, key, Some(deadline));
        }
    } else {
        store(call, key, text, Some(deadline));
        call.db.record(key, EventClass::GENERIC, "expire");
        call.db.describe(&[b"SET", key, text, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

/// The expiry option of SET or GETEX.
#[derive(Clone, Copy, Default)]
enum Expiry<'a> {
    #[default]
    Unsaid,
    /// KEEPTTL or PERSIST: the opposite of what the command does when nothing is said.
    Contrary,
    Timed(TimeArg, &'a [u8]),
}

impl<'a> Expiry<'a> {
    /// An option may be repeated, but not mixed with another.
    fn take(&mut self, option: &[u8], options: &mut Options<'a>, contrary: &str) -> Outcome {
        *self = match (TimeArg::of_option(option), *self) {
            (None, Self::Unsaid | Self::Contrary) if option.is(contrary) => Self::Contrary,
            (Some(kind), Self::Unsaid) => Self::Timed(kind, options.value()?),
            (Some(kind), Self::Timed(earlier, _)) if kind == earlier => Self::Timed(kind, options.value()?),
            _ => return Err(Error::SYNTAX),
        };
        Ok(())
    }

    fn deadline(self, call: &Call) -> Result<Option<UnixMillis>, Error> {
        let Self::Timed(kind, amount) = self else { return Ok(None) };
        kind.positive_deadline(call, amount).map(Some)
    }
}

fn set(call: &mut Call) -> Outcome {
    let ([key, text], mut options) = call.leading()?;
    if options.0.is_empty() {
        store(call, key, text, None);
        return call.reply.ok();
    }
    let (mut must_exist, mut gives_old, mut expiry) = (None, false, Expiry::Unsaid);
    while let Some(option) = options.next() {
        match option {
            _ if option.is("nx") && must_exist != Some(true) => must_exist = Some(false),
            _ if option.is("xx") && must_exist != Some(false) => must_exist = Some(true),
            _ if option.is("get") => gives_old = true,
            _ => expiry.take(option, &mut options, "keepttl")?,
        }
    }
    let deadline = expiry.deadline(call)?;
    if gives_old {
        get(call)?;
    }
    let old_deadline = call.db.peek(key).map(Entry::deadline);
    if must_exist.is_some_and(|must_exist| must_exist != old_deadline.is_some()) {
        return if gives_old { Ok(()) } else { call.reply.null() };
    }
    match (deadline, expiry) {
        (Some(deadline), _) => store_expiring(call, key, text, deadline),
        (None, Expiry::Contrary) => store(call, key, text, old_deadline.flatten()),
        (None, _) => store(call, key, text, None),
    }
    if gives_old { Ok(()) } else { call.reply.ok() }
}

fn set_expiring(call: &mut Call, kind: TimeArg) -> Outcome {
    let [key, amount, text] = call.args()?;
    store_expiring(call, key, text, kind.positive_deadline(call, amount)?);
    call.reply.ok()
}

fn setnx(call: &mut Call) -> Outcome {
    let [key, text] = call.args()?;
    let is_free = call.db.write_entry(key).is_none();
    if is_free {
        store(call, key, text, None);
    }
    call.reply.flag(is_free)
}

fn getex(call: &mut Call) -> Outcome {
    let ([key], mut options) = call.leading()?;
    let mut expiry = Expiry::Unsaid;
    while let Some(option) = options.next() {
        expiry.take(option, &mut options, "persist")?;
    }
    let deadline = expiry.deadline(call)?;
    let Some(entry) = call.db.read_entry(key) else { return call.reply.null() };
    call.reply.bulk(entry.expect_string()?)?;
    if deadline.is_some() || matches!(expiry, Expiry::Contrary) && entry.deadline().is_some() {
        apply_deadline(call.db, key, deadline);
    }
    Ok(())
}

fn pairs<'a>(call: &Call<'a>) -> Result<&'a [[&'a [u8]; 2]], Error> {
    match call.args.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(call.wrong_arity()),
    }
}

fn mset(call: &mut Call) -> Outcome {
    pairs(call)?.iter().for_each(|[key, text]| store(call, key, text, None));
    call.reply.ok()
}

fn msetnx(call: &mut Call) -> Outcome {
    let pairs = pairs(call)?;
    let are_free = pairs.iter().all(|[key, _]| call.db.write_entry(key).is_none());
    if are_free {
        pairs.iter().for_each(|[key, text]| store(call, key, text, None));
    }
    call.reply.flag(are_free)
}

/// Refuses to let a string reach `len` bytes if no client could then send it.
pub(super) fn check_string_len(call: &Call, len: u64) -> Outcome {
    if len > call.settings.proto_max_bulk_len.0 as u64 {
        return Err("ERR string exceeds maximum allowed size (proto-max-bulk-len)".into());
    }
    Ok(())
}

fn append(call: &mut Call) -> Outcome {
    let [key, tail] = call.args()?;
    let len = match call.db.peek(key).map(Entry::expect_string).transpose()? {
        Some(text) => {
            let len = text.len() + tail.len();
            check_string_len(call, len as u64)?;
            call.db.write_or_create_string(key)?.extend_from_slice(tail);
            len
        }
        None => {
            call.db.set_string(key, tail, None);
            tail.len()
        }
    };
    call.db.changed(key, EventClass::STRING, "append");
    call.reply.count(len)
}

fn setrange(call: &mut Call) -> Outcome {
    let [key, offset, patch] = call.args()?;
    let offset = usize::try_from(parse::integer(offset)?).map_err(|_| "ERR offset is out of range")?;
    let old_len = call.db.peek(key).map(Entry::expect_string).transpose()?.map_or(0, <[u8]>::len);
    if patch.is_empty() {
        return call.reply.count(old_len);
    }
    let end = offset + patch.len();
    check_string_len(call, end as u64)?;
    let text = call.db.write_or_create_string(key)?;
    text.resize(end.max(old_len), 0);
    text[offset..end].copy_from_slice(patch);
    call.db.changed(key, EventClass::STRING, "setrange");
    call.reply.count(end.max(old_len))
}

fn getrange(call: &mut Call) -> Outcome {
    let [key, start, end] = call.args()?;
    let (start, end) = (parse::integer(start)?, parse::integer(end)?);
    let text = call.db.read_string(key)?.unwrap_or_default();
    // Unlike a list's, an end before the first byte counts as the first byte.
    let position = |index: i64| {
        if index < 0 { text.len().saturating_add_signed(index as isize) } else { index as usize }
    };
    let range = position(start)..position(end).saturating_add(1).min(text.len());
    let is_reversed = start < 0 && start > end;
    call.reply.bulk(text.get(range).filter(|_| !is_reversed).unwrap_or_default())
}
