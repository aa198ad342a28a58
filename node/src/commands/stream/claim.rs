//! XCLAIM and XAUTOCLAIM, by which a consumer takes over what others left pending.

use slotwise_common::number::parse_i64;

use super::effects::TurnEffects;
use super::{ids, no_key_or_group, open_group, quoted};
use crate::commands::prelude::*;
use crate::request::Reply;
use crate::store::UnixMillis;
use crate::store::types::stream::{Delivery, Group, Log, Name, Record, StreamId};

/// XAUTOCLAIM looks at no more than this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;
const MAX_AUTOCLAIM_COUNT: usize = i64::MAX as usize / 16;

/// On what terms entries change hands.
struct Terms {
    now: UnixMillis,
    min_idle: i64,
    delivery_time: UnixMillis,
    delivery_count: Option<u64>,
    /// Claims even an entry that is not pending.
    is_forced: bool,
    /// Gives ids alone, which does not count as a delivery.
    just_ids: bool,
}

enum Claim<'a> {
    Granted(Record<'a>),
    /// The entry no longer exists, and now is no longer pending either.
    Void,
    Denied,
}

impl Terms {
    fn new(now: UnixMillis, min_idle: i64) -> Self {
        Self { now, min_idle, delivery_time: now, delivery_count: None, is_forced: false, just_ids: false }
    }

    fn claim<'a>(&self, log: &'a Log, group: &mut Group, consumer: &Name, id: StreamId) -> Claim<'a> {
        let Some(entry) = log.get(id) else {
            return if group.acknowledge(id) { Claim::Void } else { Claim::Denied };
        };
        let count = match group.pending().get(&id) {
            Some(earlier) if earlier.idle(self.now) >= self.min_idle => earlier.count,
            None if self.is_forced => 1,
            _ => return Claim::Denied,
        };
        let count = self.delivery_count.unwrap_or(count.saturating_add((!self.just_ids).into()));
        group.assign(id, Delivery { consumer: consumer.clone(), time: self.delivery_time, count });
        group.set_active(consumer, self.now);
        Claim::Granted(entry)
    }

    fn show(&self, reply: &mut Reply, claimed: &[Record]) -> Outcome {
        reply.array(claimed.len())?;
        claimed.iter().try_for_each(|entry| {
            if self.just_ids { reply.stream_id(entry.id) } else { reply.stream_entry(entry) }
        })
    }
}

fn number(arg: &[u8], what: &str, command: &str) -> Result<i64, Error> {
    parse_i64(arg).ok_or_else(|| format!("ERR Invalid {what} argument for {command}").into())
}

pub(super) fn xclaim(call: &mut Call) -> Outcome {
    let (([key, name, consumer, min_idle], mut options), now) = (call.leading()?, call.db.now);
    let (log, group) = open_group(call.db, key, name)?.ok_or_else(|| no_key_or_group(key, name))?;
    let mut terms = Terms::new(now, number(min_idle, "min-idle-time", "XCLAIM")?);
    let ids: Vec<_> = options.map_while(|arg| ids::exact(arg).ok()).collect();
    options.0 = &options.0[ids.len()..];
    let mut last_delivered = group.last_delivered;
    while let Some(option) = options.next() {
        let takes = |keyword| option.is(keyword) && !options.0.is_empty();
        if option.is("force") {
            terms.is_forced = true;
        } else if option.is("justid") {
            terms.just_ids = true;
        } else if takes("idle") {
            terms.delivery_time = now.saturating_sub(number(options.value()?, "IDLE option", "XCLAIM")?);
        } else if takes("time") {
            terms.delivery_time = number(options.value()?, "TIME option", "XCLAIM")?;
        } else if takes("retrycount") {
            terms.delivery_count = number(options.value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
        } else if takes("lastid") {
            last_delivered = ids::exact(options.value()?)?;
        } else {
            return Err(format!("ERR Unrecognized XCLAIM option {}", quoted(option)).into());
        }
    }
    // The client's clock may be off, which is no reason to fail.
    if !(0..=now).contains(&terms.delivery_time) {
        terms.delivery_time = now;
    }
    let has_advanced = last_delivered > group.last_delivered;
    group.last_delivered = group.last_delivered.max(last_delivered);
    let ((consumer, is_new_consumer), mut claimed, mut touched) =
        (group.attend(consumer, now), Vec::new(), Vec::new());
    for id in ids {
        match terms.claim(log, group, &consumer, id) {
            Claim::Granted(entry) => claimed.push(entry),
            Claim::Void => {}
            Claim::Denied => continue,
        }
        touched.push(id);
    }
    let shown = terms.show(&mut call.reply, &claimed);
    TurnEffects { key, group: name, consumer: &consumer, is_new_consumer, has_advanced, touched: &touched }
        .note(call.db);
    shown
}

pub(super) fn xautoclaim(call: &mut Call) -> Outcome {
    let ([key, name, consumer, min_idle, start], mut options) = call.leading()?;
    let mut terms = Terms::new(call.db.now, number(min_idle, "min-idle-time", "XAUTOCLAIM")?);
    let (start, mut count) = (ids::start(start)?, 100);
    while let Some(option) = options.next() {
        if option.is("count") {
            let given = parse_i64(options.value()?).and_then(|count| usize::try_from(count).ok());
            let given = given.filter(|count| (1..=MAX_AUTOCLAIM_COUNT).contains(count));
            count = given.ok_or("ERR COUNT must be > 0")?;
        } else if option.is("justid") {
            terms.just_ids = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let (log, group) = open_group(call.db, key, name)?.ok_or_else(|| no_key_or_group(key, name))?;
    let (consumer, is_new_consumer) = group.attend(consumer, terms.now);
    let pending_from = |group: &Group, start| group.pending().range(start..).next().map(|(id, _)| *id);
    let (mut cursor, mut claimed, mut void) = (pending_from(group, start), Vec::new(), Vec::new());
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = cursor.filter(|_| claimed.len() + void.len() < count) else { break };
        match terms.claim(log, group, &consumer, id) {
            Claim::Granted(entry) => claimed.push(entry),
            Claim::Void => void.push(id),
            Claim::Denied => {}
        }
        cursor = id.next().and_then(|next| pending_from(group, next));
    }
    let touched: Vec<_> = claimed.iter().map(|entry| entry.id).chain(void.iter().copied()).collect();
    let reply = &mut call.reply;
    let shown = (reply.array(3))
        .and_then(|()| reply.stream_id(cursor.unwrap_or(StreamId::ZERO)))
        .and_then(|()| terms.show(reply, &claimed))
        .and_then(|()| reply.array_of(void, Reply::stream_id));
    TurnEffects {
        key,
        group: name,
        consumer: &consumer,
        is_new_consumer,
        has_advanced: false,
        touched: &touched,
    }
    .note(call.db);
    shown
}
