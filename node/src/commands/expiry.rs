//! Setting and reading when keys expire.

use slotwise_common::text::excerpt;

use super::prelude::*;
use crate::store::{Db, Entry, UnixMillis};

pub(super) const HANDLERS: Handlers = &[
    ("expire", |call| expire(call, TimeArg::Seconds)),
    ("expireat", |call| expire(call, TimeArg::UnixSeconds)),
    ("expiretime", |call| report(call, TimeArg::UnixSeconds)),
    ("persist", persist),
    ("pexpire", |call| expire(call, TimeArg::Millis)),
    ("pexpireat", |call| expire(call, TimeArg::UnixMillis)),
    ("pexpiretime", |call| report(call, TimeArg::UnixMillis)),
    ("pttl", |call| report(call, TimeArg::Millis)),
    ("ttl", |call| report(call, TimeArg::Seconds)),
];

/// The four ways in which commands spell a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TimeArg {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeArg {
    pub(super) fn of_option(option: &[u8]) -> Option<Self> {
        let kinds = [
            ("ex", Self::Seconds),
            ("px", Self::Millis),
            ("exat", Self::UnixSeconds),
            ("pxat", Self::UnixMillis),
        ];
        kinds.into_iter().find(|(name, _)| option.is(name)).map(|(_, kind)| kind)
    }

    /// Milliseconds to a unit, and the time from which units are counted.
    fn scale_and_origin(self, now: UnixMillis) -> (i64, UnixMillis) {
        match self {
            Self::Seconds => (1000, now),
            Self::Millis => (1, now),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMillis => (1, 0),
        }
    }

    pub(super) fn deadline(self, call: &Call, amount: i64) -> Result<UnixMillis, Error> {
        let (scale, origin) = self.scale_and_origin(call.db.now);
        amount
            .checked_mul(scale)
            .and_then(|millis| millis.checked_add(origin))
            .ok_or_else(|| invalid_time(call))
    }

    pub(super) fn positive_deadline(self, call: &Call, amount: &[u8]) -> Result<UnixMillis, Error> {
        match parse::integer(amount)? {
            ..=0 => Err(invalid_time(call)),
            amount => self.deadline(call, amount),
        }
    }
}

fn invalid_time(call: &Call) -> Error {
    format!("ERR invalid expire time in '{}' command", call.command.name).into()
}

/// Gives an existing key a deadline or none. One that has passed deletes it.
pub(super) fn apply_deadline(db: &mut Db, key: &[u8], deadline: Option<UnixMillis>) {
    if deadline.is_some_and(|deadline| db.has_passed(deadline)) {
        db.remove(key);
        db.activity.expired += 1;
        db.changed(key, EventClass::EXPIRED, "expired");
        db.describe(&[b"UNLINK", key]);
    } else {
        db.set_deadline(key, deadline);
        db.changed(key, EventClass::GENERIC, if deadline.is_some() { "expire" } else { "persist" });
        match deadline {
            Some(deadline) => {
                db.describe(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()])
            }
            None => db.describe(&[b"PERSIST", key]),
        }
    }
}

fn expire(call: &mut Call, kind: TimeArg) -> Outcome {
    let ([key, amount], options) = call.leading()?;
    let conditions = ["nx", "xx", "gt", "lt"];
    if let Some(unknown) = options.0.iter().find(|option| !conditions.iter().any(|name| option.is(name))) {
        return Err(format!("ERR Unsupported option {}", excerpt(unknown)).into());
    }
    let [nx, xx, gt, lt] = conditions.map(|name| options.0.iter().any(|option| option.is(name)));
    if nx && (xx || gt || lt) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    }
    if gt && lt {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let deadline = kind.deadline(call, parse::integer(amount)?)?;
    let applies = match call.db.write_entry(key).map(|entry| entry.deadline()) {
        None => false,
        // No deadline counts as one infinitely far away.
        Some(None) => !xx && !gt,
        Some(Some(old)) => !nx && (!gt || deadline > old) && (!lt || deadline < old),
    };
    if applies {
        apply_deadline(call.db, key, Some(deadline));
    }
    call.reply.flag(applies)
}

fn persist(call: &mut Call) -> Outcome {
    let [key] = call.args()?;
    let was_volatile = call.db.write_entry(key).is_some_and(|entry| entry.deadline().is_some());
    if was_volatile {
        apply_deadline(call.db, key, None);
    }
    call.reply.flag(was_volatile)
}

fn report(call: &mut Call, kind: TimeArg) -> Outcome {
    let (scale, origin) = kind.scale_and_origin(call.db.now);
    call.reply.integer(match call.db.inspect(call.args[0]).map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => (deadline - origin).saturating_add(scale / 2) / scale,
    })
}
