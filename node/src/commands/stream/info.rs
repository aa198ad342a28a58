//! XINFO and XPENDING.

use super::{bad_subcommand_syntax, clamped_count, ids, no_group, no_key_or_group};
use crate::commands::prelude::*;
use crate::request::Reply;
use crate::request::parse::Options;
use crate::store::types::stream::{Consumer, Delivery, Group, Landmarks, Log, Record, Stream, StreamId};

/// How many items of each list XINFO STREAM FULL shows unless it is told.
const DEFAULT_FULL_COUNT: usize = 10;

/// The value of one field in a description.
enum Fact<'a> {
    Text(&'a [u8]),
    Count(usize),
    Number(i64),
    Unknown,
    Id(StreamId),
    Entry(Record<'a>),
    /// Whatever this writes.
    Nested(&'a dyn Fn(&mut Reply) -> Outcome),
}

use Fact::{Count, Entry, Id, Nested, Number, Text, Unknown};

fn describe<'a>(reply: &mut Reply, facts: impl IntoIterator<Item = (&'static str, Fact<'a>)>) -> Outcome {
    let facts: Vec<_> = facts.into_iter().collect();
    reply.map(facts.len())?;
    facts.into_iter().try_for_each(|(name, fact)| {
        reply.bulk(name)?;
        state(reply, fact)
    })
}

fn row<const LEN: usize>(reply: &mut Reply, facts: [Fact; LEN]) -> Outcome {
    reply.array(LEN)?;
    facts.into_iter().try_for_each(|fact| state(reply, fact))
}

fn state(reply: &mut Reply, fact: Fact) -> Outcome {
    match fact {
        Text(text) => reply.bulk(text),
        Count(count) => reply.count(count),
        Number(number) => reply.integer(number),
        Unknown => reply.null(),
        Id(id) => reply.stream_id(id),
        Entry(entry) => reply.stream_entry(&entry),
        Nested(write) => write(reply),
    }
}

fn counter(count: u64) -> Fact<'static> {
    Number(count.try_into().unwrap_or(i64::MAX))
}

fn log_facts(log: &Log) -> [(&'static str, Fact<'_>); 7] {
    [
        ("length", Count(log.len())),
        // There is no radix tree here; both of these count the parts.
        ("radix-tree-keys", Count(log.parts().len())),
        ("radix-tree-nodes", Count(log.parts().len())),
        ("last-generated-id", Id(log.last_id)),
        ("max-deleted-entry-id", Id(log.max_deleted_id)),
        ("entries-added", counter(log.entries_added)),
        ("recorded-first-entry-id", Id(log.first().map_or(StreamId::ZERO, |entry| entry.id))),
    ]
}

fn progress_facts<'a>(group: &Group, landmarks: Landmarks) -> [(&'static str, Fact<'a>); 3] {
    [
        ("last-delivered-id", Id(group.last_delivered)),
        ("entries-read", group.entries_read.map_or(Unknown, counter)),
        ("lag", landmarks.lag(group).map_or(Unknown, Number)),
    ]
}

pub(super) fn stream(call: &mut Call) -> Outcome {
    let ([key], Options(options)) = call.leading()?;
    let stream = call.db.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let log = &*stream.log;
    let count = match options {
        [] => {
            let rest = [
                ("groups", Count(stream.groups.len())),
                ("first-entry", log.first().map_or(Unknown, Entry)),
                ("last-entry", log.last().map_or(Unknown, Entry)),
            ];
            return describe(&mut call.reply, log_facts(log).into_iter().chain(rest));
        }
        [full] if full.is("full") => DEFAULT_FULL_COUNT,
        [full, option, count] if full.is("full") && option.is("count") => {
            usize::try_from(parse::integer(count)?).map_or(DEFAULT_FULL_COUNT, parse::or_unlimited)
        }
        _ => return Err(bad_subcommand_syntax(call)),
    };
    let landmarks = Landmarks::of(log);
    let entries = |reply: &mut Reply| reply.stream_entries(log.after(StreamId::ZERO).take(count));
    let groups = |reply: &mut Reply| {
        reply.array_of(&stream.groups, |reply, (name, group)| {
            group_in_full(reply, name, group, landmarks, count)
        })
    };
    let rest = [("entries", Nested(&entries)), ("groups", Nested(&groups))];
    describe(&mut call.reply, log_facts(log).into_iter().chain(rest))
}

fn group_in_full(
    reply: &mut Reply,
    name: &[u8],
    group: &Group,
    landmarks: Landmarks,
    count: usize,
) -> Outcome {
    let pending = |reply: &mut Reply| {
        reply.array_of(group.pending().iter().take(count), |reply, (id, delivery)| {
            row(reply, [Id(*id), Text(&delivery.consumer), Number(delivery.time), counter(delivery.count)])
        })
    };
    let consumers = |reply: &mut Reply| {
        reply.array_of(group.consumers(), |reply, (name, consumer)| {
            consumer_in_full(reply, name, consumer, group, count)
        })
    };
    let rest = [
        ("pel-count", Count(group.pending().len())),
        ("pending", Nested(&pending)),
        ("consumers", Nested(&consumers)),
    ];
    describe(reply, [("name", Text(name))].into_iter().chain(progress_facts(group, landmarks)).chain(rest))
}

fn consumer_in_full(
    reply: &mut Reply,
    name: &[u8],
    consumer: &Consumer,
    group: &Group,
    count: usize,
) -> Outcome {
    let pending = |reply: &mut Reply| {
        reply.array_of(group.pending_for(name, StreamId::ZERO).take(count), |reply, (id, delivery)| {
            row(reply, [Id(*id), Number(delivery.time), counter(delivery.count)])
        })
    };
    let facts = [
        ("name", Text(name)),
        ("seen-time", Number(consumer.seen)),
        ("active-time", Number(consumer.active.unwrap_or(-1))),
        ("pel-count", Count(consumer.pending().len())),
        ("pending", Nested(&pending)),
    ];
    describe(reply, facts)
}

pub(super) fn groups(call: &mut Call) -> Outcome {
    let stream = call.db.read::<Stream>(call.args[0])?.ok_or(Error::NO_SUCH_KEY)?;
    let landmarks = Landmarks::of(&stream.log);
    call.reply.array_of(&stream.groups, |reply, (name, group)| {
        let facts = [
            ("name", Text(name)),
            ("consumers", Count(group.consumers().len())),
            ("pending", Count(group.pending().len())),
        ];
        describe(reply, facts.into_iter().chain(progress_facts(group, landmarks)))
    })
}

pub(super) fn consumers(call: &mut Call) -> Outcome {
    let ([key, name], now) = (call.args()?, call.db.now);
    let stream = call.db.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups.get(name).ok_or_else(|| no_group(key, name))?;
    let since = |time| now.saturating_sub(time).max(0);
    call.reply.array_of(group.consumers(), |reply, (name, consumer)| {
        let facts = [
            ("name", Text(name)),
            ("pending", Count(consumer.pending().len())),
            ("idle", Number(since(consumer.seen))),
            ("inactive", Number(consumer.active.map_or(-1, since))),
        ];
        describe(reply, facts)
    })
}

pub(super) fn xpending(call: &mut Call) -> Outcome {
    let (([key, name], Options(options)), now) = (call.leading()?, call.db.now);
    let (min_idle, options) = match options {
        _ if options.len() > 6 => return Err(Error::SYNTAX),
        [idle, millis, rest @ ..] if idle.is("idle") && !rest.is_empty() => (parse::integer(millis)?, rest),
        _ => (0, options),
    };
    let listing = match options {
        [] => None,
        [start, end, count, rest @ ..] => {
            Some((clamped_count(count)?, ids::interval(start, end)?, rest.first()))
        }
        _ => return Err(Error::SYNTAX),
    };
    let group = call.db.read::<Stream>(key)?.and_then(|stream| stream.groups.get(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name))?;
    let Some((count, ids, consumer)) = listing else { return sum_up_pending(&mut call.reply, group) };
    let pending: &mut dyn Iterator<Item = (&StreamId, &Delivery)> = match consumer {
        Some(consumer) => &mut group.pending_for(consumer, *ids.start()),
        None => &mut group.pending().range(ids.start()..),
    };
    let pending = pending.take_while(|(id, _)| *id <= ids.end());
    let pending = pending.filter(|(_, delivery)| delivery.idle(now) >= min_idle).take(count);
    call.reply.array_of(pending, |reply, (id, delivery)| {
        row(reply, [Id(*id), Text(&delivery.consumer), Number(delivery.idle(now)), counter(delivery.count)])
    })
}

fn sum_up_pending(reply: &mut Reply, group: &Group) -> Outcome {
    let pending = group.pending();
    let owners = |reply: &mut Reply| {
        if pending.is_empty() {
            return reply.null_array();
        }
        let owners = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
        reply.array_of(owners, |reply, (name, consumer)| {
            reply.bulks([name, itoa::Buffer::new().format(consumer.pending().len()).as_bytes()])
        })
    };
    let [first, last] =
        [pending.keys().next(), pending.keys().next_back()].map(|id| id.copied().map_or(Unknown, Id));
    row(reply, [Count(pending.len()), first, last, Nested(&owners)])
}
