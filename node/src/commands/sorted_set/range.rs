//! Listing, storing, counting and removing a range of a sorted set. Each is first turned into ranks.

use std::cmp::Ordering;
use std::ops::Range;

use slotwise_common::number::parse_f64_saturating;

use super::CLASS;
use super::score::Layout;
use crate::commands::prelude::*;
use crate::request::Reply;
use crate::request::parse::{IndexRange, Options};
use crate::store::Collection;
use crate::store::types::sorted_set::{Boundary, SortedSet};

/// What the ends of a range are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::commands) enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    /// Turns an ascending order into this one.
    pub(in crate::commands) fn apply(self, order: Ordering) -> Ordering {
        if self == Self::Ascending { order } else { order.reverse() }
    }

    /// The ranks of those `places` of `whole` that exist, when places are counted in this direction.
    pub(in crate::commands) fn ranks(self, whole: Range<usize>, places: Range<usize>) -> Range<usize> {
        let [start, end] = [places.start, places.end].map(|place| place.min(whole.len()));
        match self {
            Self::Ascending => whole.start + start..whole.start + end,
            Self::Descending => whole.end - end..whole.end - start,
        }
    }

    pub(super) fn list(
        self,
        reply: &mut Reply,
        layout: Layout,
        set: &SortedSet,
        ranks: Range<usize>,
    ) -> Outcome {
        match self {
            Self::Ascending => layout.list(reply, set.range(ranks)),
            Self::Descending => layout.list(reply, set.range(ranks).rev()),
        }
    }
}

#[derive(Clone, Copy)]
enum Interval<'a> {
    Indexes(IndexRange),
    Between(Boundary<'a>, Boundary<'a>),
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Error> {
        let (boundary, error): (fn(&'a [u8], bool) -> _, _) = match by {
            By::Rank => return IndexRange::parse(min, max).map(Self::Indexes),
            By::Score => (score_boundary, "ERR min or max is not a float"),
            By::Member => (member_boundary, "ERR min or max not valid string range item"),
        };
        Ok(Self::Between(boundary(min, false).ok_or(error)?, boundary(max, true).ok_or(error)?))
    }

    fn ranks(self, set: &SortedSet, direction: Direction) -> Range<usize> {
        match self {
            Self::Indexes(indexes) => direction.ranks(0..set.len(), indexes.within(set.len())),
            Self::Between(from, to) => set.between(from, to),
        }
    }
}

fn score_boundary(arg: &[u8], is_max: bool) -> Option<Boundary<'_>> {
    let (text, is_included) = arg.strip_prefix(b"(").map_or((arg, true), |text| (text, false));
    // Valkey reads a bound with no digits as zero.
    let score = if text.is_empty() { 0.0 } else { parse_f64_saturating(text)? };
    Some(if is_included == is_max { Boundary::AfterScore(score) } else { Boundary::BeforeScore(score) })
}

fn member_boundary(arg: &[u8], is_max: bool) -> Option<Boundary<'_>> {
    match (arg, is_max) {
        (b"-", _) => Some(Boundary::Start),
        (b"+", _) => Some(Boundary::End),
        ([b'[', member @ ..], false) | ([b'(', member @ ..], true) => Some(Boundary::BeforeMember(member)),
        ([b'[', member @ ..], true) | ([b'(', member @ ..], false) => Some(Boundary::AfterMember(member)),
        _ => None,
    }
}

/// What ZRANGE or one of its kin asks for.
struct Query<'a> {
    interval: Interval<'a>,
    direction: Direction,
    /// The places within the interval that LIMIT keeps.
    window: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The older commands have the kind of range and the direction `fixed` by their name.
    fn parse(
        mut args: Options<'a>,
        fixed: Option<(By, Direction)>,
        may_show_scores: bool,
    ) -> Result<Self, Error> {
        let (first, second) = (args.value()?, args.value()?);
        let (mut by, mut direction) = fixed.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while let Some(option) = args.next() {
            match option {
                _ if option.is("withscores") && may_show_scores => with_scores = true,
                _ if option.is("limit") => {
                    let values = (args.value()?, args.value()?);
                    (offset, count) = (parse::integer(values.0)?, parse::integer(values.1)?);
                }
                _ if option.is("rev") && direction.is_none() => direction = Some(Direction::Descending),
                _ if option.is("byscore") && by.is_none() => by = Some(By::Score),
                _ if option.is("bylex") && by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Direction::Ascending));
        if by == By::Rank && count != -1 {
            return Err(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
                    .into(),
            );
        }
        if by == By::Member && with_scores {
            return Err("ERR syntax error, WITHSCORES not supported in combination with BYLEX".into());
        }
        // A negative offset skips everything, and a negative count keeps everything.
        let [offset, count] = [offset, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        let window = if by == By::Rank { 0..usize::MAX } else { offset..offset.saturating_add(count) };
        let is_max_first = direction == Direction::Descending && by != By::Rank;
        let (min, max) = if is_max_first { (second, first) } else { (first, second) };
        Ok(Self { interval: Interval::parse(by, min, max)?, direction, window, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        self.direction.ranks(self.interval.ranks(set, self.direction), self.window.clone())
    }
}

pub(super) fn list(call: &mut Call, fixed: Option<(By, Direction)>) -> Outcome {
    let ([key], args) = call.leading()?;
    let query = Query::parse(args, fixed, true)?;
    let Some(set) = call.db.read::<SortedSet>(key)? else { return call.reply.array(0) };
    let layout = Layout::of(&call.reply, query.with_scores);
    query.direction.list(&mut call.reply, layout, set, query.ranks(set))
}

pub(super) fn zrangestore(call: &mut Call) -> Outcome {
    let ([destination, key], args) = call.leading()?;
    let (query, limits) = (Query::parse(args, None, false)?, SortedSet::limits(call.settings));
    let part = call.db.read::<SortedSet>(key)?.map(|set| SortedSet::of(set.range(query.ranks(set)), limits));
    call.store_sorted_set(destination, part.unwrap_or_default(), "zrangestore")
}

impl Call<'_> {
    /// Ends a command that stores its result and replies with its size.
    pub(in crate::commands) fn store_sorted_set(
        &mut self,
        key: &[u8],
        set: SortedSet,
        event: &'static str,
    ) -> Outcome {
        let len = set.len();
        self.db.store(key, set, CLASS, event);
        self.reply.count(len)
    }
}

pub(super) fn count(call: &mut Call, by: By) -> Outcome {
    let [key, min, max] = call.args()?;
    let interval = Interval::parse(by, min, max)?;
    let set = call.db.read::<SortedSet>(key)?;
    call.reply.count(set.map_or(0, |set| interval.ranks(set, Direction::Ascending).len()))
}

pub(super) fn remove(call: &mut Call, by: By) -> Outcome {
    let [key, min, max] = call.args()?;
    let interval = Interval::parse(by, min, max)?;
    let Some(set) = call.db.write::<SortedSet>(key)? else { return call.reply.count(0) };
    let ranks = interval.ranks(set, Direction::Ascending);
    if !ranks.is_empty() {
        set.remove_range(ranks.clone());
        call.db.shrunk(key, CLASS, call.command.name);
    }
    call.reply.count(ranks.len())
}
