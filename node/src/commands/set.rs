//! The set commands.

use super::prelude::*;
use crate::request::Reply;
use crate::request::parse::Options;
use crate::request::picks::Picks;
use crate::store::types::set::{Limits, Member, OwnedMember, Set};
use crate::store::{Collection, Db, Entry, WrongType};

pub(super) const HANDLERS: Handlers = &[
    ("sadd", sadd),
    ("scard", |call| call.reply.count(call.db.read(call.args[0])?.map_or(0, Set::len))),
    ("sdiff", |call| reply_with(call, difference)),
    ("sdiffstore", |call| store(call, difference, "sdiffstore")),
    ("sinter", sinter),
    ("sintercard", sintercard),
    ("sinterstore", |call| store(call, |sets, limits| collect(intersection(sets), limits), "sinterstore")),
    ("sismember", sismember),
    ("smembers", |call| {
        list_members(&mut call.reply, call.db.read(call.args[0])?.unwrap_or(&Set::default()))
    }),
    ("smismember", smismember),
    ("smove", smove),
    ("spop", spop),
    ("srandmember", srandmember),
    ("srem", srem),
    ("sscan", sscan),
    ("sunion", |call| reply_with(call, union)),
    ("sunionstore", |call| store(call, union, "sunionstore")),
];

fn sadd(call: &mut Call) -> Outcome {
    let ([key], members) = call.leading()?;
    let added = add(call, key, members.0)?;
    call.reply.count(added)
}

#[inline]
fn add(call: &mut Call, key: &[u8], members: &[&[u8]]) -> Result<usize, WrongType> {
    let (set, limits) = (call.db.write_or_create::<Set>(key)?, Set::limits(call.settings));
    let added = members.iter().filter(|member| set.insert(member, limits)).count();
    if added > 0 {
        call.db.changed(key, EventClass::SET, "sadd");
    }
    Ok(added)
}

fn srem(call: &mut Call) -> Outcome {
    let ([key], members) = call.leading()?;
    call.reply.count(remove(call.db, key, members.0)?)
}

fn remove(db: &mut Db, key: &[u8], members: &[&[u8]]) -> Result<usize, WrongType> {
    let Some(set) = db.write::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    if removed > 0 {
        db.shrunk(key, EventClass::SET, "srem");
    }
    Ok(removed)
}

fn smove(call: &mut Call) -> Outcome {
    let [source, destination, member] = call.args()?;
    let Some(set) = call.db.write::<Set>(source)? else { return call.reply.flag(false) };
    let is_member = set.contains(member);
    call.db.write::<Set>(destination)?;
    if is_member && source != destination {
        remove(call.db, source, &[member])?;
        add(call, destination, &[member])?;
    }
    call.reply.flag(is_member)
}

fn sismember(call: &mut Call) -> Outcome {
    let [key, member] = call.args()?;
    call.reply.flag(call.db.read::<Set>(key)?.is_some_and(|set| set.contains(member)))
}

fn smismember(call: &mut Call) -> Outcome {
    let ([key], mut members) = call.leading()?;
    let set = call.db.read::<Set>(key)?;
    call.reply.array(members.0.len())?;
    members.try_for_each(|member| call.reply.flag(set.is_some_and(|set| set.contains(member))))
}

fn list_members(reply: &mut Reply, set: &Set) -> Outcome {
    reply.set(set.len())?;
    set.iter().try_for_each(|member| reply.bulk(member))
}

fn sscan(call: &mut Call) -> Outcome {
    call.scan(|set: &Set, cursor, count, page| set.scan(cursor, count, |member| _ = page.offer(member)))
}

fn pick(set: &Set, picks: Picks, mut emit: impl FnMut(&[u8]) -> Outcome) -> Outcome {
    match set {
        Set::Table(table) => picks.in_table(table, |member| emit(member)),
        _ => picks.among(set.iter(), |member| emit(&member)),
    }
}

fn srandmember(call: &mut Call) -> Outcome {
    let (key, picks) = match call.args {
        [key] => return call.reply.bulk_or_null(call.db.read(key)?.and_then(Set::random)),
        [key, count] => (key, Picks::parse(count)?),
        _ => return Err(Error::SYNTAX),
    };
    let Some(set) = call.db.read::<Set>(key)? else { return call.reply.array(0) };
    call.reply.array(picks.count(set.len()))?;
    pick(set, picks, |member| call.reply.bulk(member))
}

fn spop(call: &mut Call) -> Outcome {
    let key = match call.args {
        [key] => key,
        [key, count] => return pop_several(call, key, parse::pop_count(count)?),
        _ => return Err(Error::SYNTAX),
    };
    let Some(set) = call.db.write::<Set>(key)? else { return call.reply.null() };
    let member = set.random().map(|member| OwnedMember::from(&*member));
    call.reply.bulk_or_null(member.as_ref())?;
    if let Some(member) = member {
        set.remove(&member);
        call.db.shrunk(key, EventClass::SET, "spop");
        call.db.describe(&[b"SREM", *key, &member]);
    }
    Ok(())
}

/// The reply comes first, so that nothing is removed if it is over the client's output limit.
fn pop_several(call: &mut Call, key: &[u8], count: usize) -> Outcome {
    let Some(set) = call.db.write::<Set>(key)?.filter(|_| count > 0) else { return call.reply.set(0) };
    if count >= set.len() {
        list_members(&mut call.reply, set)?;
        call.db.changed(key, EventClass::SET, "spop");
        call.db.delete(key);
        call.db.describe(&[b"UNLINK", key]);
        return Ok(());
    }
    let mut popped = Vec::new();
    call.reply.set(count)?;
    pick(set, Picks::Distinct(count), |member| {
        popped.push(OwnedMember::from(member));
        call.reply.bulk(member)
    })?;
    popped.iter().for_each(|member| _ = set.remove(member));
    call.db.changed(key, EventClass::SET, "spop");
    call.db.describe(
        &[b"SREM", key].into_iter().chain(popped.iter().map(|member| &**member)).collect::<Vec<_>>(),
    );
    Ok(())
}

/// The sets that a command combines; `None` for a missing key.
type Operands<'a> = Vec<Option<&'a Set>>;
type Operation = fn(Operands, Limits) -> Set;

fn operands<'a>(db: &'a mut Db, keys: &[&[u8]]) -> Result<Operands<'a>, WrongType> {
    db.read_entries(keys).into_iter().map(|entry| entry.map(Entry::expect).transpose()).collect()
}

fn collect<'a>(members: impl Iterator<Item = Member<'a>>, limits: Limits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

/// Walks the smallest set, and asks the next smallest first.
fn intersection(mut sets: Operands<'_>) -> impl Iterator<Item = Member<'_>> {
    sets.sort_unstable_by_key(|set| set.map(Set::len));
    let candidates = sets.first().copied().flatten().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().flatten().all(|set| set.contains(member)))
}

fn union(sets: Operands, limits: Limits) -> Set {
    collect(sets.into_iter().flatten().flat_map(Set::iter), limits)
}

/// Asks the other sets about each member of the first, unless striking out their members is less work.
fn difference(sets: Operands, limits: Limits) -> Set {
    let [Some(first), others @ ..] = &sets[..] else { return Set::default() };
    let others = || others.iter().flatten();
    if first.len().saturating_mul(others().count())
        <= first.len() + others().map(|set| set.len()).sum::<usize>()
    {
        return collect(first.iter().filter(|member| !others().any(|set| set.contains(member))), limits);
    }
    let mut rest = Set::clone(first);
    others().flat_map(|set| set.iter()).for_each(|member| _ = rest.remove(&member));
    rest
}

fn reply_with(call: &mut Call, operation: Operation) -> Outcome {
    let result = operation(operands(call.db, call.args)?, Set::limits(call.settings));
    list_members(&mut call.reply, &result)
}

fn store(call: &mut Call, operation: Operation, event: &'static str) -> Outcome {
    let ([destination], keys) = call.leading()?;
    let result = operation(operands(call.db, keys.0)?, Set::limits(call.settings));
    let len = result.len();
    call.db.store(destination, result, EventClass::SET, event);
    call.reply.count(len)
}

fn sinter(call: &mut Call) -> Outcome {
    let mut members = intersection(operands(call.db, call.args)?);
    let opening = call.reply.open();
    let len = members.try_fold(0, |len, member| call.reply.bulk(member).map(|()| len + 1))?;
    call.reply.close(opening, |reply| reply.set(len))
}

fn sintercard(call: &mut Call) -> Outcome {
    let ([key_count], Options(rest)) = call.leading()?;
    let (keys, options) = rest
        .split_at_checked(parse::key_count(key_count)?)
        .ok_or("ERR Number of keys can't be greater than number of args")?;
    let (mut options, mut limit) = (Options(options), usize::MAX);
    while let Some(option) = options.next() {
        if !option.is("limit") {
            return Err(Error::SYNTAX);
        }
        limit = parse::cardinality_limit(options.value()?)?;
    }
    call.reply.count(intersection(operands(call.db, keys)?).take(limit).count())
}
