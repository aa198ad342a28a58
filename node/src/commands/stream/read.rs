//! XREAD and XREADGROUP.

use std::time::Duration;

use slotwise_common::resp::Protocol;
use smallvec::SmallVec;

use super::effects::TurnEffects;
use super::{clamped_count, ids, no_key_or_group, open_group};
use crate::commands::prelude::*;
use crate::request::Reply;
use crate::request::blocking::Wait;
use crate::request::parse::Options;
use crate::store::UnixMillis;
use crate::store::types::stream::{Delivery, Group, Landmarks, Log, Name, Stream, StreamId};

/// What either command was asked for.
struct Reading<'a> {
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
    count: usize,
    /// The argument of BLOCK, where zero is for ever.
    patience: Option<Duration>,
    /// A group and a consumer.
    member: Option<[&'a [u8]; 2]>,
    expects_acks: bool,
}

impl<'a> Reading<'a> {
    fn parse(call: &Call<'a>, in_group: bool) -> Result<Self, Error> {
        let (mut count, mut patience, mut member, mut expects_acks) = (usize::MAX, None, None, true);
        let only_in_group = |option| match in_group {
            true => Ok(()),
            false => Err(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )),
        };
        let mut options = Options(call.args);
        loop {
            let option = options.value()?;
            if option.is("block") {
                patience = Some(parse::timeout_in_millis(options.value()?, call.db.now)?);
            } else if option.is("count") {
                count = parse::or_unlimited(clamped_count(options.value()?)?);
            } else if option.is("group") {
                member = Some([options.value()?, options.value()?]);
                only_in_group("GROUP")?;
            } else if option.is("noack") {
                only_in_group("NOACK")?;
                expects_acks = false;
            } else if option.is("streams") && !options.0.is_empty() {
                break;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let (keys, ids) = options.0.split_at(options.0.len() / 2);
        if keys.len() != ids.len() {
            let (name, newest) = (call.command.name, if in_group { '>' } else { '$' });
            return Err(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' must be specified."
            )
            .into());
        }
        Ok(Self { keys, ids, count, patience, member, expects_acks })
    }

    fn wait(&self, call: &Call<'a>) -> Option<Wait<'a>> {
        self.patience.map(|patience| Wait::on(call, self.keys, (!patience.is_zero()).then_some(patience)))
    }
}

impl Reply<'_> {
    /// What comes before the entries of one stream.
    fn stream_heading(&mut self, key: &[u8]) -> Outcome {
        if self.protocol == Protocol::Resp2 {
            self.array(2)?;
        }
        self.bulk(key)
    }

    fn streams_header(&mut self, streams: usize) -> Outcome {
        if self.protocol == Protocol::Resp2 { self.array(streams) } else { self.map(streams) }
    }
}

/// The id after which XREAD starts.
fn position(arg: &[u8], stream: Option<&Stream>) -> Result<StreamId, Error> {
    let end = stream.map_or(StreamId::ZERO, |stream| stream.log.last_id);
    match arg {
        b"$" => Ok(end),
        b"+" => Ok(end.previous().unwrap_or(end)),
        b">" => Err("ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                     <consumer> option."
            .into()),
        _ => ids::exact(arg),
    }
}

pub(super) fn xread(call: &mut Call) -> Outcome {
    let reading = Reading::parse(call, false)?;
    let mut positions = SmallVec::<[StreamId; 4]>::new();
    for (key, id) in reading.keys.iter().zip(reading.ids) {
        positions.push(position(id, call.db.read(key)?)?);
    }
    let (opening, mut served) = (call.reply.open(), 0);
    for (key, position) in reading.keys.iter().zip(&positions) {
        let Some(stream) = call.db.read::<Stream>(key)? else { continue };
        let mut entries = stream.log.after(*position).take(reading.count).peekable();
        if entries.peek().is_some() {
            call.reply.stream_heading(key)?;
            call.reply.stream_entries(entries)?;
            served += 1;
        }
    }
    if served > 0 {
        return call.reply.close(opening, |reply| reply.streams_header(served));
    }
    let Some(wait) = reading.wait(call) else { return call.reply.null_array() };
    // `$` has to go on meaning the end as it is now.
    let positions: Vec<_> = positions.iter().map(StreamId::to_string).collect();
    let before_ids = &call.request[..call.request.len() - positions.len()];
    let request: Vec<_> = before_ids.iter().copied().chain(positions.iter().map(String::as_bytes)).collect();
    call.block::<Stream>(Wait { request: &request, ..wait }, |reply| reply.null_array())
}

/// Where in its own pending entries a consumer starts; `None` asks for new entries.
fn history_position(arg: &[u8]) -> Result<Option<StreamId>, Error> {
    match arg {
        b">" => Ok(None),
        &[sign @ (b'$' | b'+')] => Err(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
             consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just \
             return an empty result set.",
            char::from(sign)
        )
        .into()),
        _ => ids::exact(arg).map(Some),
    }
}

pub(super) fn xreadgroup(call: &mut Call) -> Outcome {
    let (reading, now) = (Reading::parse(call, true)?, call.db.now);
    let [name, consumer] = reading.member.ok_or("ERR Missing GROUP option for XREADGROUP")?;
    let no_group = |key| format!("{} in XREADGROUP with GROUP option", no_key_or_group(key, name));
    // Nothing is delivered unless the whole request is in order.
    for (key, id) in reading.keys.iter().zip(reading.ids) {
        call.db
            .read::<Stream>(key)?
            .and_then(|stream| stream.groups.get(name))
            .ok_or_else(|| no_group(key))?;
        history_position(id)?;
    }
    let (opening, mut served) = (call.reply.open(), 0);
    for (key, id) in reading.keys.iter().zip(reading.ids) {
        let (log, group) = open_group(call.db, key, name)?.ok_or_else(|| no_group(key))?;
        let ((attendee, is_new_consumer), last_delivered) =
            (group.attend(consumer, now), group.last_delivered);
        let mut turn = Turn { log, group, consumer: attendee, now, pending: Vec::new() };
        let outcome = match history_position(id)? {
            Some(position) => turn.redeliver(&mut call.reply, key, position, reading.count).map(|()| true),
            None => turn.deliver(&mut call.reply, key, &reading),
        };
        let (has_advanced, touched) = (turn.group.last_delivered != last_delivered, turn.pending);
        TurnEffects { key, group: name, consumer, is_new_consumer, has_advanced, touched: &touched }
            .note(call.db);
        served += usize::from(outcome?);
    }
    if served > 0 {
        return call.reply.close(opening, |reply| reply.streams_header(served));
    }
    let Some(wait) = reading.wait(call) else { return call.reply.null_array() };
    call.block::<Stream>(Wait { minds_removal: true, ..wait }, |reply| reply.null_array())
}

/// One consumer reading one stream.
struct Turn<'a> {
    log: &'a Log,
    group: &'a mut Group,
    consumer: Name,
    now: UnixMillis,
    /// The entries that it has made pending.
    pending: Vec<StreamId>,
}

impl Turn<'_> {
    /// Hands out entries that the group has not seen, and returns whether there were any.
    fn deliver(&mut self, reply: &mut Reply, key: &[u8], reading: &Reading) -> Result<bool, Error> {
        let mut entries = self.log.after(self.group.last_delivered).take(reading.count).peekable();
        if entries.peek().is_none() {
            return Ok(false);
        }
        if reading.expects_acks {
            self.group.set_active(&self.consumer, self.now);
        }
        let landmarks = Landmarks::of(self.log);
        reply.stream_heading(key)?;
        reply.array_of(entries, |reply, entry| {
            landmarks.advance(self.group, entry.id);
            if reading.expects_acks {
                self.make_pending(entry.id, 1);
            }
            reply.stream_entry(&entry)
        })?;
        Ok(true)
    }

    /// Hands out again what is pending for this consumer. An entry that was deleted has no fields.
    fn redeliver(&mut self, reply: &mut Reply, key: &[u8], after: StreamId, count: usize) -> Outcome {
        let pending = self.group.pending_for(&self.consumer, after).skip_while(|(id, _)| **id == after);
        let pending: Vec<_> = pending.take(count).map(|(id, delivery)| (*id, delivery.count)).collect();
        reply.stream_heading(key)?;
        reply.array_of(pending, |reply, (id, deliveries)| {
            let Some(entry) = self.log.get(id) else {
                reply.array(2)?;
                reply.stream_id(id)?;
                return reply.null_array();
            };
            self.make_pending(id, deliveries.saturating_add(1));
            reply.stream_entry(&entry)
        })
    }

    fn make_pending(&mut self, id: StreamId, count: u64) {
        self.group.assign(id, Delivery { consumer: self.consumer.clone(), time: self.now, count });
        self.pending.push(id);
    }
}
