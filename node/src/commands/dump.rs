//! DUMP and RESTORE.

use slotwise_common::resp::encode;

use super::expiry::TimeArg;
use super::prelude::*;
use crate::persistence::rdb;
use crate::store::table::Keyed;
use crate::store::{Db, Entry, UnixMillis};

pub(super) const HANDLERS: Handlers =
    &[("dump", dump), ("restore", restore), ("restore-asking", restore_asking)];

fn dump(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.read_entry(call.args[0]).map(|entry| {
        let mut payload = Vec::new();
        rdb::write_payload(entry, &mut payload);
        payload
    }))
}

fn restore_asking(call: &mut Call) -> Outcome {
    restore(call)?;
    call.stats.keys_migrated_in.add(1);
    call.session.has_imported = !call.db.effects.is_empty();
    Ok(())
}

fn restore(call: &mut Call) -> Outcome {
    let ([key, ttl, payload], mut options) = call.leading()?;
    let (mut replaces, mut kind, mut idle_seconds, mut frequency) = (false, TimeArg::Millis, None, None);
    while let Some(option) = options.next() {
        if option.is("replace") {
            replaces = true;
        } else if option.is("absttl") {
            kind = TimeArg::UnixMillis;
        } else if option.is("idletime") && frequency.is_none() {
            let seconds = Some(parse::integer(options.value()?)?).filter(|&seconds| seconds >= 0);
            idle_seconds = Some(seconds.ok_or("ERR Invalid IDLETIME value, must be >= 0")?);
        } else if option.is("freq") && idle_seconds.is_none() {
            let counter = u8::try_from(parse::integer(options.value()?)?);
            frequency = Some(counter.map_err(|_| "ERR Invalid FREQ value, must be >= 0 and <= 255")?);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if !replaces && call.db.contains(key) {
        return Err("BUSYKEY Target key name already exists.".into());
    }
    let deadline = match parse::integer(ttl)? {
        ..0 => return Err("ERR Invalid TTL value, must be >= 0".into()),
        0 => None,
        amount => Some(kind.deadline(call, amount)?),
    };
    let value = rdb::read_payload(payload, call.settings).map_err(|error| format!("ERR {error}"))?;
    if deadline.is_some_and(|deadline| call.db.has_passed(deadline)) {
        if call.db.delete(key) {
            call.db.describe(&[b"UNLINK", key]);
        }
        return call.reply.ok();
    }
    let access = call.db.tracking.restored(idle_seconds, frequency, call.db.now);
    call.db.remove(key);
    call.db.insert(Entry::new(key, value, deadline)).set_access(access);
    call.db.changed(key, EventClass::GENERIC, "restore");
    describe_restoration(call.db, key, deadline, payload);
    call.reply.ok()
}

fn describe_restoration(db: &mut Db, key: &[u8], deadline: Option<UnixMillis>, payload: &[u8]) {
    let deadline = deadline.unwrap_or(0).to_string();
    db.describe(&[b"RESTORE", key, deadline.as_bytes(), payload, b"REPLACE", b"ABSTTL"]);
}

pub(super) fn describe_entry(db: &mut Db, entry: &Entry) {
    match entry.as_string().filter(|_| entry.deadline().is_none()) {
        Some(text) => db.describe(&[b"SET", entry.key(), text]),
        None => describe_restoration(
            db,
            entry.key(),
            entry.deadline(),
            &encode::frame(|out| rdb::write_payload(entry, out)),
        ),
    }
}

/// Gives a key's new value as the effect, where another server might not arrive at the same one.
pub(super) fn describe_by_value(db: &mut Db, key: &[u8]) {
    if !db.records_effects() || !db.effects.has_changed() {
        return;
    }
    let Some(entry) = db.peek(key) else { return db.describe(&[b"UNLINK", key]) };
    let (deadline, mut payload) = (entry.deadline(), Vec::new());
    rdb::write_payload(entry, &mut payload);
    describe_restoration(db, key, deadline, &payload);
}
