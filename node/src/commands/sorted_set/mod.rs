//! The sorted set commands. Those on single members are here.

mod add;
mod algebra;
mod pop;
mod range;
mod score;

pub(super) use add::{AddOptions, add_scored};
use algebra::Operation;
use range::By;
pub(super) use range::Direction;
use slotwise_common::number::DoubleText;

use super::prelude::*;
use crate::request::picks::Picks;
use crate::store::Collection;
use crate::store::types::sorted_set::{Scored, SortedSet};

const CLASS: EventClass = EventClass::SORTED_SET;

pub(super) const HANDLERS: Handlers = &[
    ("bzmpop", pop::bzmpop),
    ("bzpopmax", |call| pop::bzpop(call, Direction::Descending)),
    ("bzpopmin", |call| pop::bzpop(call, Direction::Ascending)),
    ("zadd", add::zadd),
    ("zcard", |call| call.reply.count(call.db.read::<SortedSet>(call.args[0])?.map_or(0, SortedSet::len))),
    ("zcount", |call| range::count(call, By::Score)),
    ("zdiff", |call| algebra::list(call, Operation::Difference)),
    ("zdiffstore", |call| algebra::store(call, Operation::Difference)),
    ("zincrby", add::zincrby),
    ("zinter", |call| algebra::list(call, Operation::Intersection)),
    ("zintercard", algebra::zintercard),
    ("zinterstore", |call| algebra::store(call, Operation::Intersection)),
    ("zlexcount", |call| range::count(call, By::Member)),
    ("zmpop", pop::zmpop),
    ("zmscore", zmscore),
    ("zpopmax", |call| pop::zpop(call, Direction::Descending)),
    ("zpopmin", |call| pop::zpop(call, Direction::Ascending)),
    ("zrandmember", zrandmember),
    ("zrange", |call| range::list(call, None)),
    ("zrangebylex", |call| range::list(call, Some((By::Member, Direction::Ascending)))),
    ("zrangebyscore", |call| range::list(call, Some((By::Score, Direction::Ascending)))),
    ("zrangestore", range::zrangestore),
    ("zrank", |call| rank(call, Direction::Ascending)),
    ("zrem", zrem),
    ("zremrangebylex", |call| range::remove(call, By::Member)),
    ("zremrangebyrank", |call| range::remove(call, By::Rank)),
    ("zremrangebyscore", |call| range::remove(call, By::Score)),
    ("zrevrange", |call| range::list(call, Some((By::Rank, Direction::Descending)))),
    ("zrevrangebylex", |call| range::list(call, Some((By::Member, Direction::Descending)))),
    ("zrevrangebyscore", |call| range::list(call, Some((By::Score, Direction::Descending)))),
    ("zrevrank", |call| rank(call, Direction::Descending)),
    ("zscan", zscan),
    ("zscore", zscore),
    ("zunion", |call| algebra::list(call, Operation::Union)),
    ("zunionstore", |call| algebra::store(call, Operation::Union)),
];

fn zscore(call: &mut Call) -> Outcome {
    let [key, member] = call.args()?;
    call.reply.double_or_null(call.db.read::<SortedSet>(key)?.and_then(|set| set.score(member)))
}

fn zmscore(call: &mut Call) -> Outcome {
    let ([key], mut members) = call.leading()?;
    let set = call.db.read::<SortedSet>(key)?;
    call.reply.array(members.0.len())?;
    members.try_for_each(|member| call.reply.double_or_null(set.and_then(|set| set.score(member))))
}

fn rank(call: &mut Call, direction: Direction) -> Outcome {
    let ([key, member], options) = call.leading()?;
    let with_score = match options.0 {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(call.wrong_arity()),
    };
    let found = call.db.read::<SortedSet>(key)?.and_then(|set| Some((set.rank(member)?, set.len())));
    let Some(((rank, score), len)) = found else {
        return if with_score { call.reply.null_array() } else { call.reply.null() };
    };
    let rank = direction.ranks(0..len, rank..rank + 1).start;
    if !with_score {
        return call.reply.count(rank);
    }
    call.reply.array(2)?;
    call.reply.count(rank)?;
    call.reply.double(score)
}

fn zrem(call: &mut Call) -> Outcome {
    let ([key], members) = call.leading()?;
    let set = call.db.write::<SortedSet>(key)?;
    let removed = set.map_or(0, |set| members.filter(|member| set.remove(member)).count());
    if removed > 0 {
        call.db.shrunk(key, CLASS, "zrem");
    }
    call.reply.count(removed)
}

fn zrandmember(call: &mut Call) -> Outcome {
    let ([key], mut options) = call.leading()?;
    let Some(count) = options.next() else {
        let picked = call.db.read::<SortedSet>(key)?.and_then(|set| {
            let rank = fastrand::usize(..set.len());
            set.range(rank..rank + 1).next()
        });
        return call.reply.bulk_or_null(picked.map(|scored| scored.member));
    };
    let (picks, with_scores) = Picks::parse_with(count, options.0, "withscores")?;
    let Some(set) = call.db.read::<SortedSet>(key)? else { return call.reply.array(0) };
    let layout = score::Layout::of(&call.reply, with_scores);
    layout.header(&mut call.reply, picks.count(set.len()))?;
    match set.table() {
        Some(table) => picks.in_table(table, |member| layout.write(&mut call.reply, member.scored())),
        None => picks.among(set.iter(), |scored| layout.write(&mut call.reply, scored)),
    }
}

fn zscan(call: &mut Call) -> Outcome {
    call.scan(|set: &SortedSet, cursor, count, page| {
        let mut offer = |scored: Scored, print: fn(f64) -> DoubleText| {
            if page.offer(scored.member) {
                page.add(&print(scored.score));
            }
        };
        let Some(table) = set.table() else {
            set.iter().for_each(|scored| offer(scored, DoubleText::new));
            return 0;
        };
        // This is the one reply in which Valkey still spells scores the old way.
        table.scan(cursor, count, |member| offer(member.scored(), DoubleText::with_17_digits))
    })
}
