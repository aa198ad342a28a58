//! The list commands. Those that pop reply first, so that a reply over the output limit removes nothing.

use std::time::Duration;

use smallvec::SmallVec;

use super::prelude::*;
use crate::request::Reply;
use crate::request::blocking::Wait;
use crate::request::parse::{IndexRange, MultiPop, Options};
use crate::store::Collection;
use crate::store::types::list::End::{Back, Front};
use crate::store::types::list::{ChunkLimit, End, List};

pub(super) const HANDLERS: Handlers = &[
    ("blmove", |call| blocking_move(call, parse_end(call.args[2])?, parse_end(call.args[3])?, call.args[4])),
    ("blmpop", blmpop),
    ("blpop", |call| blocking_pop(call, Front)),
    ("brpop", |call| blocking_pop(call, Back)),
    ("brpoplpush", |call| blocking_move(call, Back, Front, call.args[2])),
    ("lindex", lindex),
    ("linsert", linsert),
    ("llen", |call| call.reply.count(call.db.read(call.args[0])?.map_or(0, List::len))),
    ("lmove", |call| plain_move(call, parse_end(call.args[2])?, parse_end(call.args[3])?)),
    ("lmpop", lmpop),
    ("lpop", |call| pop(call, Front)),
    ("lpos", lpos),
    ("lpush", |call| push(call, Front)),
    ("lpushx", |call| push_if_present(call, Front)),
    ("lrange", lrange),
    ("lrem", lrem),
    ("lset", lset),
    ("ltrim", ltrim),
    ("rpop", |call| pop(call, Back)),
    ("rpoplpush", |call| plain_move(call, Back, Front)),
    ("rpush", |call| push(call, Back)),
    ("rpushx", |call| push_if_present(call, Back)),
];

fn parse_end(arg: &[u8]) -> Result<End, Error> {
    match arg {
        _ if arg.is("left") => Ok(Front),
        _ if arg.is("right") => Ok(Back),
        _ => Err(Error::SYNTAX),
    }
}

/// The index of an element that exists. A negative one counts from the end.
fn parse_index(arg: &[u8], list: &List) -> Result<Option<usize>, Error> {
    Ok(IndexRange::parse(arg, arg)?.within(list.len()).next())
}

/// The end from which a signed count or rank counts, and its magnitude.
fn parse_directed(arg: &[u8]) -> Result<(End, usize), Error> {
    let number = parse::negatable(arg)?;
    Ok((if number < 0 { Back } else { Front }, number.unsigned_abs() as usize))
}

#[inline]
fn chunk_limit(call: &Call) -> ChunkLimit {
    ChunkLimit::new(call.settings.list_max_listpack_size.0)
}

fn push(call: &mut Call, end: End) -> Outcome {
    let ([key], elements) = call.leading()?;
    let len = push_onto(call, key, end, elements.0)?;
    call.reply.count(len)
}

fn push_if_present(call: &mut Call, end: End) -> Outcome {
    if call.db.contains(call.args[0]) { push(call, end) } else { call.reply.count(0) }
}

/// Returns the new length.
#[inline]
fn push_onto(call: &mut Call, key: &[u8], end: End, elements: &[&[u8]]) -> Result<usize, Error> {
    let limit = chunk_limit(call);
    let list = call.db.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element, limit));
    let len = list.len();
    call.db.changed(key, EventClass::LIST, if end == Front { "lpush" } else { "rpush" });
    Ok(len)
}

/// Lets `answer` reply from a list, and then removes `count` elements. Returns whether there was a list.
#[inline]
fn pop_from(
    call: &mut Call,
    key: &[u8],
    end: End,
    count: usize,
    answer: impl FnOnce(&mut Reply, &List) -> Outcome,
) -> Result<bool, Error> {
    let Some(list) = call.db.write::<List>(key)? else { return Ok(false) };
    answer(&mut call.reply, list)?;
    let takes_all = count >= list.len();
    if count > 0 {
        if !takes_all {
            list.discard(end, count);
        }
        call.db.changed(key, EventClass::LIST, if end == Front { "lpop" } else { "rpop" });
    }
    if takes_all {
        // Part of the change just announced, so it is not counted as another.
        call.db.remove(key);
        call.db.record(key, EventClass::GENERIC, "del");
    }
    Ok(true)
}

fn list_from_end(reply: &mut Reply, list: &List, end: End, count: usize) -> Outcome {
    reply.array(count.min(list.len()))?;
    end.walk(list.iter()).take(count).try_for_each(|element| reply.bulk(element))
}

fn pop(call: &mut Call, end: End) -> Outcome {
    match call.args {
        [key] => {
            let found = pop_from(call, key, end, 1, |reply, list| reply.bulk_or_null(list.peek(end)))?;
            if found { Ok(()) } else { call.reply.null() }
        }
        [key, count] => {
            let count = parse::pop_count(count)?;
            let found =
                pop_from(call, key, end, count, |reply, list| list_from_end(reply, list, end, count))?;
            if found { Ok(()) } else { call.reply.null_array() }
        }
        _ => Err(call.wrong_arity()),
    }
}

/// Pops from the first key that has a list, and replies with that key and what `answer` writes.
fn pop_from_first(
    call: &mut Call,
    pop: &MultiPop<End>,
    answer: impl Fn(&mut Reply, &List) -> Outcome,
) -> Result<bool, Error> {
    for key in pop.keys {
        let keyed_answer = |reply: &mut Reply, list: &List| {
            reply.array(2)?;
            reply.bulk(key)?;
            answer(reply, list)
        };
        if pop_from(call, key, pop.end, pop.count, keyed_answer)? {
            let name = if pop.end == Front { b"LPOP" } else { b"RPOP" };
            call.db.describe(&[name, *key, itoa::Buffer::new().format(pop.count).as_bytes()]);
            return Ok(true);
        }
    }
    Ok(false)
}

fn pop_several_from_first(call: &mut Call, pop: &MultiPop<End>) -> Result<bool, Error> {
    pop_from_first(call, pop, |reply, list| list_from_end(reply, list, pop.end, pop.count))
}

fn lmpop(call: &mut Call) -> Outcome {
    let pop = MultiPop::parse(call.args, parse_end)?;
    if pop_several_from_first(call, &pop)? { Ok(()) } else { call.reply.null_array() }
}

fn wait_to_pop<'a>(call: &mut Call<'a>, keys: &'a [&'a [u8]], timeout: Option<Duration>) -> Outcome {
    call.block::<List>(Wait::on(call, keys, timeout), |reply| reply.null_array())
}

fn blmpop(call: &mut Call) -> Outcome {
    let ([timeout], Options(rest)) = call.leading()?;
    let (pop, timeout) = (MultiPop::parse(rest, parse_end)?, call.timeout_in_seconds(timeout)?);
    if pop_several_from_first(call, &pop)? { Ok(()) } else { wait_to_pop(call, pop.keys, timeout) }
}

fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let [keys @ .., timeout] = call.args else { return Err(call.wrong_arity()) };
    let (pop, timeout) = (MultiPop { keys, end, count: 1 }, call.timeout_in_seconds(timeout)?);
    let found = pop_from_first(call, &pop, |reply, list| reply.bulk_or_null(list.peek(end)))?;
    if found { Ok(()) } else { wait_to_pop(call, keys, timeout) }
}

/// Returns whether there was an element. Pushing comes first, so a list that is rotated keeps its key.
fn move_element(call: &mut Call, from: End, to: End) -> Result<bool, Error> {
    let ([source, destination], _) = call.leading()?;
    let Some(element) = call.db.write::<List>(source)?.and_then(|list| list.peek(from)) else {
        return Ok(false);
    };
    call.reply.bulk(element)?;
    let element = SmallVec::<[u8; 128]>::from_slice(element);
    push_onto(call, destination, to, &[&element])?;
    // The statistics count a move as one change.
    call.db.activity.changes -= 1;
    pop_from(call, source, from, 1, |_, _| Ok(()))
}

fn plain_move(call: &mut Call, from: End, to: End) -> Outcome {
    if move_element(call, from, to)? { Ok(()) } else { call.reply.null() }
}

fn blocking_move(call: &mut Call, from: End, to: End, timeout: &[u8]) -> Outcome {
    let timeout = call.timeout_in_seconds(timeout)?;
    if move_element(call, from, to)? {
        let [from, to] = [from, to].map(|end| if end == Front { &b"LEFT"[..] } else { b"RIGHT" });
        call.db.describe(&[b"LMOVE", call.args[0], call.args[1], from, to]);
        return Ok(());
    }
    call.block::<List>(Wait::on(call, &call.args[..1], timeout), |reply| reply.null())
}

fn lindex(call: &mut Call) -> Outcome {
    let [key, index] = call.args()?;
    let Some(list) = call.db.read::<List>(key)? else { return call.reply.null() };
    call.reply.bulk_or_null(parse_index(index, list)?.and_then(|index| list.iter_from(index).next()))
}

fn lrange(call: &mut Call) -> Outcome {
    let [key, first, last] = call.args()?;
    let range = IndexRange::parse(first, last)?;
    let Some(list) = call.db.read::<List>(key)? else { return call.reply.array(0) };
    let range = range.within(list.len());
    call.reply.array(range.len())?;
    list.iter_from(range.start).take(range.len()).try_for_each(|element| call.reply.bulk(element))
}

fn lpos(call: &mut Call) -> Outcome {
    let ([key, element], mut options) = call.leading()?;
    let (mut end, mut rank, mut count, mut compared) = (Front, 1, None, 0);
    while let Some(option) = options.next() {
        let value = options.value()?;
        if option.is("rank") {
            (end, rank) = parse_directed(value)?;
            if rank == 0 {
                return Err(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                    or use negative to start from the end of the list"
                        .into(),
                );
            }
        } else if option.is("count") {
            count = Some(parse::at_least(value, 0, "ERR COUNT can't be negative")?);
        } else if option.is("maxlen") {
            compared = parse::at_least(value, 0, "ERR MAXLEN can't be negative")?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let missing = List::default();
    let list = call.db.read(key)?.unwrap_or(&missing);
    let candidates = end.walk(0..list.len()).zip(end.walk(list.iter())).take(parse::or_unlimited(compared));
    let mut indexes =
        candidates.filter(|(_, other)| *other == element).map(|(index, _)| index).skip(rank - 1);
    let Some(count) = count else {
        return match indexes.next() {
            Some(index) => call.reply.count(index),
            None => call.reply.null(),
        };
    };
    let opening = call.reply.open();
    let mut indexes = indexes.take(parse::or_unlimited(count));
    let len = indexes.try_fold(0, |len, index| call.reply.count(index).map(|()| len + 1))?;
    call.reply.close(opening, |reply| reply.array(len))
}

fn lset(call: &mut Call) -> Outcome {
    let ([key, index, element], limit) = (call.args()?, chunk_limit(call));
    let list = call.db.write::<List>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    list.set(parse_index(index, list)?.ok_or("ERR index out of range")?, element, limit);
    call.db.changed(key, EventClass::LIST, "lset");
    call.reply.ok()
}

fn linsert(call: &mut Call) -> Outcome {
    let ([key, side, pivot, element], limit) = (call.args()?, chunk_limit(call));
    if !side.is("before") && !side.is("after") {
        return Err(Error::SYNTAX);
    }
    let Some(list) = call.db.write::<List>(key)? else { return call.reply.count(0) };
    let Some(index) = list.iter().position(|other| other == pivot) else { return call.reply.integer(-1) };
    list.insert(index + usize::from(side.is("after")), element, limit);
    let len = list.len();
    call.db.changed(key, EventClass::LIST, "linsert");
    call.reply.count(len)
}

fn lrem(call: &mut Call) -> Outcome {
    let ([key, count, element], limit) = (call.args()?, chunk_limit(call));
    let (end, count) = parse_directed(count)?;
    let Some(list) = call.db.write::<List>(key)? else { return call.reply.count(0) };
    let removed = list.remove_equal(element, end, parse::or_unlimited(count), limit);
    if removed > 0 {
        call.db.shrunk(key, EventClass::LIST, "lrem");
    }
    call.reply.count(removed)
}

fn ltrim(call: &mut Call) -> Outcome {
    let [key, first, last] = call.args()?;
    let kept = IndexRange::parse(first, last)?;
    if let Some(list) = call.db.write::<List>(key)? {
        let kept = kept.within(list.len());
        list.discard(Back, list.len() - kept.end);
        list.discard(Front, kept.start);
        // As in Redis, this counts as a change even if every element is kept.
        call.db.shrunk(key, EventClass::LIST, "ltrim");
    }
    call.reply.ok()
}
