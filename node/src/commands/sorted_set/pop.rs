//! Taking members from either end of a sorted set, and waiting for some.

use std::ops::Range;

use super::CLASS;
use super::range::Direction;
use super::score::Layout;
use crate::commands::prelude::*;
use crate::request::Reply;
use crate::request::blocking::Wait;
use crate::request::parse::MultiPop;
use crate::store::Collection;
use crate::store::types::sorted_set::SortedSet;

/// Pops from the first of `keys` that exists, and returns whether one does. The members only go
/// once `answer` has written the reply from the key, its set and their ranks.
fn pop_first(
    call: &mut Call,
    keys: &[&[u8]],
    direction: Direction,
    count: usize,
    answer: impl FnOnce(&mut Reply, &[u8], &SortedSet, Range<usize>) -> Outcome,
) -> Result<bool, Error> {
    for key in keys {
        let Some(set) = call.db.write::<SortedSet>(key)? else { continue };
        let ranks = direction.ranks(0..set.len(), 0..count);
        answer(&mut call.reply, key, set, ranks.clone())?;
        if !ranks.is_empty() {
            set.remove_range(ranks.clone());
            let name = if direction == Direction::Ascending { "zpopmin" } else { "zpopmax" };
            call.db.shrunk(key, CLASS, name);
            call.db.describe(&[name.as_bytes(), key, itoa::Buffer::new().format(ranks.len()).as_bytes()]);
        }
        return Ok(true);
    }
    Ok(false)
}

pub(super) fn zpop(call: &mut Call, direction: Direction) -> Outcome {
    let (count, layout) = match call.args {
        [_] => (1, Layout::Flat),
        [_, count] => (parse::pop_count(count)?, Layout::of(&call.reply, true)),
        _ => return Err(Error::SYNTAX),
    };
    let found = pop_first(call, &call.args[..1], direction, count, |reply, _, set, ranks| {
        direction.list(reply, layout, set, ranks)
    })?;
    if found { Ok(()) } else { call.reply.array(0) }
}

pub(super) fn bzpop(call: &mut Call, direction: Direction) -> Outcome {
    let (timeout, keys) = call.args.split_last().ok_or_else(|| call.wrong_arity())?;
    let timeout = call.timeout_in_seconds(timeout)?;
    let found = pop_first(call, keys, direction, 1, |reply, key, set, ranks| {
        reply.array(3)?;
        reply.bulk(key)?;
        set.range(ranks).try_for_each(|scored| Layout::Flat.write(reply, scored))
    })?;
    if found {
        Ok(())
    } else {
        call.block::<SortedSet>(Wait::on(call, keys, timeout), |reply| reply.null_array())
    }
}

fn parse_end(arg: &[u8]) -> Result<Direction, Error> {
    match arg {
        _ if arg.is("min") => Ok(Direction::Ascending),
        _ if arg.is("max") => Ok(Direction::Descending),
        _ => Err(Error::SYNTAX),
    }
}

fn multi_pop(call: &mut Call, pop: &MultiPop<Direction>) -> Result<bool, Error> {
    pop_first(call, pop.keys, pop.end, pop.count, |reply, key, set, ranks| {
        reply.array(2)?;
        reply.bulk(key)?;
        pop.end.list(reply, Layout::Pairs, set, ranks)
    })
}

pub(super) fn zmpop(call: &mut Call) -> Outcome {
    let pop = MultiPop::parse(call.args, parse_end)?;
    if multi_pop(call, &pop)? { Ok(()) } else { call.reply.null_array() }
}

pub(super) fn bzmpop(call: &mut Call) -> Outcome {
    let ([timeout], args) = call.leading()?;
    let pop = MultiPop::parse(args.0, parse_end)?;
    let timeout = call.timeout_in_seconds(timeout)?;
    if multi_pop(call, &pop)? {
        return Ok(());
    }
    call.block::<SortedSet>(Wait::on(call, pop.keys, timeout), |reply| reply.null_array())
}
