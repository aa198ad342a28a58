//! ZADD and ZINCRBY.

use slotwise_common::number::parse_f64;
use smallvec::SmallVec;

use super::CLASS;
use crate::commands::prelude::*;
use crate::store::types::sorted_set::{Scored, SortedSet, Update};

bitflags::bitflags! {
    /// The options of ZADD, under their own names.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(in crate::commands) struct AddOptions: u8 {
        /// Only adds.
        const NX = 1;
        /// Never adds.
        const XX = 1 << 1;
        /// Only raises scores.
        const GT = 1 << 2;
        /// Only lowers scores.
        const LT = 1 << 3;
        /// Counts changed scores as well as new members.
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl AddOptions {
    /// Takes those of these options that `args` starts with off it.
    #[inline]
    pub(in crate::commands) fn take_from(self, args: &mut &[&[u8]]) -> Self {
        let mut taken = Self::empty();
        while let [first, rest @ ..] = args
            && first.first().is_some_and(u8::is_ascii_alphabetic)
            && let Some((_, option)) = self.iter_names().find(|(name, _)| first.is(name))
        {
            taken |= option;
            *args = rest;
        }
        taken
    }

    #[inline]
    fn allow(self, old: Option<f64>, new: f64) -> bool {
        let Some(old) = old else { return !self.contains(Self::XX) };
        !(self.contains(Self::NX)
            || self.contains(Self::GT) && new <= old
            || self.contains(Self::LT) && new >= old)
    }

    /// The set to add to, which is only created if something will be put in it.
    #[inline]
    fn target<'d>(self, call: &'d mut Call, key: &[u8]) -> Result<Option<&'d mut SortedSet>, Error> {
        Ok(if self.contains(Self::XX) { call.db.write(key)? } else { Some(call.db.write_or_create(key)?) })
    }
}

pub(super) fn zadd(call: &mut Call) -> Outcome {
    let ([key], mut rest) = call.leading()?;
    let options = AddOptions::all().take_from(&mut rest.0);
    let (pairs @ [_, ..], []) = rest.0.as_chunks() else { return Err(Error::SYNTAX) };
    if options.contains(AddOptions::NX | AddOptions::XX) {
        return Err("ERR XX and NX options at the same time are not compatible".into());
    }
    if (options & (AddOptions::NX | AddOptions::GT | AddOptions::LT)).bits().count_ones() > 1 {
        return Err("ERR GT, LT, and/or NX options at the same time are not compatible".into());
    }
    match (options.contains(AddOptions::INCR), pairs) {
        (true, [pair]) => increment(call, key, options, scored(*pair)?),
        (true, _) => Err("ERR INCR option supports a single increment-element pair".into()),
        (false, _) => {
            let members: SmallVec<[_; 4]> = pairs.iter().copied().map(scored).collect::<Result<_, _>>()?;
            add_scored(call, key, options, &members)
        }
    }
}

#[inline]
fn scored<'a>([score, member]: [&'a [u8]; 2]) -> Result<Scored<'a>, Error> {
    Ok(Scored { member, score: parse_f64(score).ok_or(Error::NOT_FLOAT)? })
}

/// Puts in at least one member, and replies as ZADD does.
pub(in crate::commands) fn add_scored(
    call: &mut Call,
    key: &[u8],
    options: AddOptions,
    members: &[Scored],
) -> Outcome {
    let limits = SortedSet::limits(call.settings);
    let Some(set) = options.target(call, key)? else { return call.reply.count(0) };
    set.prepare_for(members.len(), limits);
    let (mut added, mut changed) = (0, 0);
    for &Scored { member, score } in members {
        let update = set.update(member, limits, |old| options.allow(old, score).then_some(score));
        added += usize::from(update == Update::Added);
        changed += usize::from(update != Update::Unchanged);
    }
    if changed > 0 {
        call.db.changed(key, CLASS, "zadd");
    }
    call.reply.count(if options.contains(AddOptions::CH) { changed } else { added })
}

pub(super) fn zincrby(call: &mut Call) -> Outcome {
    let [key, step, member] = call.args()?;
    increment(call, key, AddOptions::empty(), scored([step, member])?)
}

fn increment(call: &mut Call, key: &[u8], options: AddOptions, step: Scored) -> Outcome {
    let limits = SortedSet::limits(call.settings);
    let Some(set) = options.target(call, key)? else { return call.reply.null() };
    let mut sum = None;
    let update = set.update(step.member, limits, |old| {
        sum = Some(old.map_or(step.score, |old| old + step.score)).filter(|&sum| options.allow(old, sum));
        sum.filter(|sum| !sum.is_nan())
    });
    if sum.is_some_and(f64::is_nan) {
        return Err("ERR resulting score is not a number (NaN)".into());
    }
    if update != Update::Unchanged {
        call.db.changed(key, CLASS, "zincr");
    }
    call.reply.double_or_null(sum)
}
