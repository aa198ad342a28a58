//! The hash commands.

use slotwise_common::number::parse_i64;
use slotwise_common::resp::Protocol;

use super::extended_float::ExtendedFloat;
use super::prelude::*;
use crate::request::picks::Picks;
use crate::store::Collection;
use crate::store::types::hash::Hash;

pub(super) const HANDLERS: Handlers = &[
    ("hdel", hdel),
    ("hexists", hexists),
    ("hget", hget),
    ("hgetall", hgetall),
    ("hincrby", hincrby),
    ("hincrbyfloat", hincrbyfloat),
    ("hkeys", |call| list_each(call, |(field, _)| field)),
    ("hlen", |call| call.reply.count(call.db.read(call.args[0])?.map_or(0, Hash::len))),
    ("hmget", hmget),
    ("hmset", |call| set_fields(call).and_then(|_| call.reply.ok())),
    ("hrandfield", hrandfield),
    ("hscan", hscan),
    ("hset", |call| set_fields(call).and_then(|added| call.reply.count(added))),
    ("hsetnx", hsetnx),
    ("hstrlen", hstrlen),
    ("hvals", |call| list_each(call, |(_, value)| value)),
];

fn hget(call: &mut Call) -> Outcome {
    let [key, field] = call.args()?;
    call.reply.bulk_or_null(call.db.read::<Hash>(key)?.and_then(|hash| hash.get(field)))
}

fn hexists(call: &mut Call) -> Outcome {
    let [key, field] = call.args()?;
    call.reply.flag(call.db.read::<Hash>(key)?.is_some_and(|hash| hash.get(field).is_some()))
}

fn hstrlen(call: &mut Call) -> Outcome {
    let [key, field] = call.args()?;
    let value = call.db.read::<Hash>(key)?.and_then(|hash| hash.get(field));
    call.reply.count(value.map_or(0, <[u8]>::len))
}

fn hmget(call: &mut Call) -> Outcome {
    let ([key], mut fields) = call.leading()?;
    let hash = call.db.read::<Hash>(key)?;
    call.reply.array(fields.0.len())?;
    fields.try_for_each(|field| call.reply.bulk_or_null(hash.and_then(|hash| hash.get(field))))
}

fn hgetall(call: &mut Call) -> Outcome {
    let Some(hash) = call.db.read::<Hash>(call.args[0])? else { return call.reply.map(0) };
    call.reply.map(hash.len())?;
    hash.iter().try_for_each(|(field, value)| call.reply.bulk(field).and_then(|()| call.reply.bulk(value)))
}

fn list_each(call: &mut Call, part: impl for<'a> Fn((&'a [u8], &'a [u8])) -> &'a [u8]) -> Outcome {
    let Some(hash) = call.db.read::<Hash>(call.args[0])? else { return call.reply.array(0) };
    call.reply.array(hash.len())?;
    hash.iter().try_for_each(|pair| call.reply.bulk(part(pair)))
}

fn hscan(call: &mut Call) -> Outcome {
    call.scan(|hash: &Hash, cursor, count, page| {
        hash.scan(cursor, count, |(field, value)| {
            if page.offer(field) {
                page.add(value);
            }
        })
    })
}

fn hrandfield(call: &mut Call) -> Outcome {
    let ([key], mut rest) = call.leading()?;
    let Some(count) = rest.next() else {
        return call.reply.bulk_or_null(call.db.read(key)?.and_then(Hash::random_field));
    };
    let (picks, with_values) = Picks::parse_with(count, rest.0, "withvalues")?;
    let Some(hash) = call.db.read::<Hash>(key)? else { return call.reply.array(0) };
    let reply = &mut call.reply;
    let nests_pairs = with_values && reply.protocol == Protocol::Resp3;
    reply.array(picks.count(hash.len()) * if with_values && !nests_pairs { 2 } else { 1 })?;
    let mut emit = |(field, value)| {
        if nests_pairs {
            reply.array(2)?;
        }
        reply.bulk(field)?;
        if with_values { reply.bulk(value) } else { Ok(()) }
    };
    match hash {
        Hash::Packed(packed) => picks.among(packed.pairs(), emit),
        Hash::Table(table) => picks.in_table(table, |pair| emit(pair.parts())),
    }
}

/// Returns how many of the fields are new.
fn set_fields(call: &mut Call) -> Result<usize, Error> {
    let ([key], rest) = call.leading()?;
    let (pairs, []) = rest.0.as_chunks() else { return Err(call.wrong_arity()) };
    let (hash, limits) = (call.db.write_or_create::<Hash>(key)?, Hash::limits(call.settings));
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value, limits)).count();
    call.db.changed(key, EventClass::HASH, "hset");
    Ok(added)
}

fn hsetnx(call: &mut Call) -> Outcome {
    let [key, field, value] = call.args()?;
    let hash = call.db.write_or_create::<Hash>(key)?;
    let is_new = hash.get(field).is_none();
    if is_new {
        hash.insert(field, value, Hash::limits(call.settings));
        call.db.changed(key, EventClass::HASH, "hset");
    }
    call.reply.flag(is_new)
}

fn hdel(call: &mut Call) -> Outcome {
    let ([key], fields) = call.leading()?;
    let removed =
        call.db.write::<Hash>(key)?.map_or(0, |hash| fields.filter(|field| hash.remove(field)).count());
    if removed > 0 {
        call.db.shrunk(key, EventClass::HASH, "hdel");
    }
    call.reply.count(removed)
}

// Only a field that exists can make an increment fail, so neither of these leaves an empty hash behind.

fn hincrby(call: &mut Call) -> Outcome {
    let [key, field, amount] = call.args()?;
    let amount = parse::integer(amount)?;
    let hash = call.db.write_or_create::<Hash>(key)?;
    let value = hash.get(field).map_or(Some(0), parse_i64).ok_or("ERR hash value is not an integer")?;
    let sum = value.checked_add(amount).ok_or(Error::SUM_OVERFLOW)?;
    hash.insert(field, itoa::Buffer::new().format(sum).as_bytes(), Hash::limits(call.settings));
    call.db.changed(key, EventClass::HASH, "hincrby");
    call.reply.integer(sum)
}

fn hincrbyfloat(call: &mut Call) -> Outcome {
    let [key, field, amount] = call.args()?;
    let amount = ExtendedFloat::parse(amount).ok_or(Error::NOT_FLOAT)?;
    if !amount.is_finite() {
        return Err("ERR value is NaN or Infinity".into());
    }
    let hash = call.db.write_or_create::<Hash>(key)?;
    let value =
        ExtendedFloat::parse(hash.get(field).unwrap_or(b"0")).ok_or("ERR hash value is not a float")?;
    let sum = value.sum_as_text(amount)?;
    hash.insert(field, sum.as_bytes(), Hash::limits(call.settings));
    call.db.changed(key, EventClass::HASH, "hincrbyfloat");
    call.db.describe(&[b"HSET", key, field, sum.as_bytes()]);
    call.reply.bulk(sum)
}
