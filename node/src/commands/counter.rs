//! Strings as numbers.

use slotwise_common::number::parse_i64;

use super::extended_float::ExtendedFloat;
use super::prelude::*;
use crate::store::UnixMillis;

pub(super) const HANDLERS: Handlers = &[
    ("decr", |call| add(call, -1)),
    ("decrby", |call| {
        add(call, parse::integer(call.args[1])?.checked_neg().ok_or("ERR decrement would overflow")?)
    }),
    ("incr", |call| add(call, 1)),
    ("incrby", |call| add(call, parse::integer(call.args[1])?)),
    ("incrbyfloat", incrbyfloat),
];

/// A counter's text, `0` if its key is missing, and the deadline that it keeps.
fn current<'a>(call: &'a mut Call, key: &[u8]) -> Result<(&'a [u8], Option<UnixMillis>), Error> {
    match call.db.peek(key) {
        Some(entry) => Ok((entry.expect_string()?, entry.deadline())),
        None => Ok((b"0", None)),
    }
}

fn add(call: &mut Call, amount: i64) -> Outcome {
    let key = call.args[0];
    let (text, deadline) = current(call, key)?;
    let sum = parse_i64(text).ok_or(Error::NOT_INTEGER)?.checked_add(amount).ok_or(Error::SUM_OVERFLOW)?;
    call.db.set_string(key, itoa::Buffer::new().format(sum).as_bytes(), deadline);
    call.db.changed(key, EventClass::STRING, "incrby");
    call.reply.integer(sum)
}

fn incrbyfloat(call: &mut Call) -> Outcome {
    let [key, amount] = call.args()?;
    let (text, deadline) = current(call, key)?;
    let (value, amount) =
        ExtendedFloat::parse(text).zip(ExtendedFloat::parse(amount)).ok_or(Error::NOT_FLOAT)?;
    let sum = value.sum_as_text(amount)?;
    call.db.set_string(key, sum.as_bytes(), deadline);
    call.db.changed(key, EventClass::STRING, "incrbyfloat");
    call.db.describe(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    call.reply.bulk(sum)
}
