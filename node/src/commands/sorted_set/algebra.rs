//! Unions, intersections and differences of sorted sets and plain sets.

use std::borrow::Cow;

use hashbrown::{HashMap, HashSet};
use slotwise_common::number::parse_f64;

use super::score::Layout;
use crate::commands::prelude::*;
use crate::request::parse::Options;
use crate::store::types::set::Set;
use crate::store::types::sorted_set::{Scored, SortedSet};
use crate::store::{Collection, Db, Value};

/// A set that is subtracted is read, instead of being asked about each member, when it is this many
/// times smaller than the first. Either way it costs no more than its size.
const FAR_SMALLER: usize = 4;

/// A plain set may keep a member as an integer, and then has no bytes to lend.
type Name<'a> = Cow<'a, [u8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// How the scores that a member has in several inputs become one.
#[derive(Clone, Copy, Debug)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(arg: &[u8]) -> Result<Self, Error> {
        let named = [("sum", Self::Sum), ("min", Self::Min), ("max", Self::Max)];
        named.into_iter().find_map(|(name, aggregate)| arg.is(name).then_some(aggregate)).ok_or(Error::SYNTAX)
    }

    fn combine(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => nan_as_zero(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// Infinities that cancel out, or are weighted by zero, count as zero.
fn nan_as_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    /// Its members all score 1.
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

struct Input<'a> {
    source: Source<'a>,
    weight: f64,
}

impl<'a> Input<'a> {
    /// Takes `numkeys key...` off `args`, and looks the keys up.
    fn read_all(db: &'a mut Db, command: &str, args: &mut Options) -> Result<Vec<Self>, Error> {
        let count = usize::try_from(parse::integer(args.value()?)?).ok().filter(|&count| count > 0);
        let count =
            count.ok_or_else(|| format!("ERR at least 1 input key is needed for '{command}' command"))?;
        let entries = db.read_entries(args.0.split_off(..count).ok_or(Error::SYNTAX)?);
        let sources = entries.into_iter().map(|entry| match entry.map(|entry| entry.value()) {
            None => Ok(Source::Missing),
            Some(Some(Value::Set(set))) => Ok(Source::Plain(set)),
            Some(Some(Value::SortedSet(set))) => Ok(Source::Sorted(set)),
            Some(_) => Err(Error::WRONG_TYPE),
        });
        sources.map(|source| Ok(Self { source: source?, weight: 1.0 })).collect()
    }

    fn len(&self) -> usize {
        match self.source {
            Source::Missing => 0,
            Source::Plain(set) => set.len(),
            Source::Sorted(set) => set.len(),
        }
    }

    /// A member's weighted score, which may be NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.source {
            Source::Missing => None,
            Source::Plain(set) => set.contains(member).then_some(self.weight),
            Source::Sorted(set) => set.score(member).map(|score| score * self.weight),
        }
    }

    /// The members with their weighted scores, which are never NaN.
    fn members(&self) -> Box<dyn Iterator<Item = (Name<'a>, f64)> + 'a> {
        let weight = self.weight;
        match self.source {
            Source::Missing => Box::new(std::iter::empty()),
            Source::Plain(set) => Box::new(set.iter().map(move |member| (member.to_vec().into(), weight))),
            Source::Sorted(set) => Box::new(
                set.iter().map(move |scored| (scored.member.into(), nan_as_zero(scored.score * weight))),
            ),
        }
    }
}

fn union<'a>(inputs: &mut [Input<'a>], aggregate: Aggregate) -> Vec<(Name<'a>, f64)> {
    // Rounding depends on the order of a sum, and Valkey adds from the smallest input up.
    inputs.sort_by_key(Input::len);
    let mut totals = HashMap::with_capacity(inputs.last().map_or(0, Input::len));
    for (member, score) in inputs.iter().flat_map(Input::members) {
        totals.entry(member).and_modify(|total| *total = aggregate.combine(*total, score)).or_insert(score);
    }
    totals.into_iter().collect()
}

fn intersection<'a>(inputs: &mut [Input<'a>], aggregate: Aggregate) -> impl Iterator<Item = (Name<'a>, f64)> {
    inputs.sort_by_key(Input::len);
    let (smallest, others) = inputs.split_at(1);
    smallest[0].members().filter_map(move |(member, score)| {
        let total = others
            .iter()
            .try_fold(score, |total, other| Some(aggregate.combine(total, other.score(&member)?)));
        Some((member, total?))
    })
}

fn difference<'a>(inputs: &[Input<'a>]) -> Vec<(Name<'a>, f64)> {
    let first = &inputs[0];
    let (small, large): (Vec<_>, Vec<_>) =
        inputs[1..].iter().partition(|other| other.len() * FAR_SMALLER < first.len());
    let excluded: HashSet<_> = small.into_iter().flat_map(Input::members).map(|(member, _)| member).collect();
    let is_kept =
        |member: &Name| !excluded.contains(member) && large.iter().all(|other| other.score(member).is_none());
    first.members().filter(|(member, _)| is_kept(member)).collect()
}

/// What a request comes to: its members in order, and whether it asks for their scores.
struct Combined<'a> {
    members: Vec<(Name<'a>, f64)>,
    with_scores: bool,
}

impl<'a> Combined<'a> {
    fn of(
        operation: Operation,
        mut inputs: Vec<Input<'a>>,
        mut options: Options,
        may_show_scores: bool,
    ) -> Result<Self, Error> {
        let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
        while let Some(option) = options.next() {
            match option {
                _ if option.is("withscores") && may_show_scores => with_scores = true,
                _ if operation == Operation::Difference => return Err(Error::SYNTAX),
                _ if option.is("aggregate") => aggregate = Aggregate::parse(options.value()?)?,
                _ if option.is("weights") => {
                    let weights = options.0.split_off(..inputs.len()).ok_or(Error::SYNTAX)?;
                    for (input, weight) in inputs.iter_mut().zip(weights) {
                        input.weight = parse_f64(weight).ok_or("ERR weight value is not a float")?;
                    }
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let mut members = match operation {
            Operation::Union => union(&mut inputs, aggregate),
            Operation::Intersection => intersection(&mut inputs, aggregate).collect(),
            Operation::Difference => difference(&inputs),
        };
        members.sort_unstable_by(|left, right| scored(left).order(scored(right)));
        Ok(Self { members, with_scores })
    }
}

fn scored<'a>((member, score): &'a (Name, f64)) -> Scored<'a> {
    Scored { member, score: *score }
}

pub(super) fn list(call: &mut Call, operation: Operation) -> Outcome {
    let mut args = Options(call.args);
    let inputs = Input::read_all(call.db, call.command.name, &mut args)?;
    let Combined { members, with_scores } = Combined::of(operation, inputs, args, true)?;
    Layout::of(&call.reply, with_scores).list(&mut call.reply, members.iter().map(scored))
}

pub(super) fn store(call: &mut Call, operation: Operation) -> Outcome {
    let ([destination], mut args) = call.leading()?;
    let inputs = Input::read_all(call.db, call.command.name, &mut args)?;
    let members = Combined::of(operation, inputs, args, false)?.members;
    let set = SortedSet::of(members.iter().map(scored), SortedSet::limits(call.settings));
    call.store_sorted_set(destination, set, call.command.name)
}

pub(super) fn zintercard(call: &mut Call) -> Outcome {
    let (mut args, mut limit) = (Options(call.args), usize::MAX);
    let mut inputs = Input::read_all(call.db, call.command.name, &mut args)?;
    while let Some(option) = args.next() {
        if !option.is("limit") {
            return Err(Error::SYNTAX);
        }
        limit = parse::cardinality_limit(args.value()?)?;
    }
    call.reply.count(intersection(&mut inputs, Aggregate::Sum).take(limit).count())
}
