//! Which arguments of a request are keys.

use smallvec::{SmallVec, smallvec};

use super::entry::{Command, Flags, name_flags};
use crate::number::parse_u64;
use crate::slot::Slot;
use crate::text::Keyword;

bitflags::bitflags! {
    /// What a command does with a key, in the order COMMAND shows it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        /// Overwrites without reading.
        const OW = 1 << 2;
        /// Removes the key.
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// Routed like a key without being one, as a shard channel is.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

name_flags!(KeyFlags: RO RW OW RM ACCESS UPDATE INSERT DELETE NOT_KEY INCOMPLETE VARIABLE_FLAGS);

/// One of Redis's key specifications. Positions count the command's name as 0.
#[derive(Clone, Copy, Debug)]
pub(super) enum Keys {
    /// From `first` to `last`, which counts from `first`, or from the end when negative.
    Range { first: usize, last: isize, step: usize },
    /// A count at this position, then that many keys.
    Counted(usize),
    /// A range that starts after a keyword, searched for from `from` (backwards when negative).
    /// With a `share` of 2, only the first half of the remaining arguments are keys.
    AfterKeyword { keyword: &'static str, from: isize, last: isize, share: usize },
    /// Only the command's own finder can tell.
    Unknown,
}

impl Keys {
    pub(super) const fn at(position: usize) -> Self {
        Self::Range { first: position, last: 0, step: 1 }
    }

    /// Every argument from this position on.
    pub(super) const fn from(first: usize) -> Self {
        Self::Range { first, last: -1, step: 1 }
    }

    fn find(self, args: &[&[u8]], flags: KeyFlags) -> Option<KeyRun> {
        let (first, last, step, share) = match self {
            Self::Range { first, last, step } => (first, last, step, 0),
            Self::Counted(position) => {
                let count = leading_count(args.get(position)?)?;
                return (count < args.len() - position).then(|| KeyRun::new(position + 1, count, flags));
            }
            Self::AfterKeyword { keyword, from, last, share } => {
                let is_keyword = |position: &usize| args[*position].is(keyword);
                let found = match usize::try_from(from) {
                    Ok(from) => (from..args.len()).find(is_keyword),
                    Err(_) => (1..=args.len().checked_add_signed(from)?).rfind(is_keyword),
                };
                (found? + 1, last, 1, share)
            }
            Self::Unknown => return None,
        };
        let available = args.len().checked_sub(first)?;
        let span = match usize::try_from(last) {
            Ok(last) => (last + 1).min(available),
            Err(_) => (available / share.max(1)).checked_add_signed(last + 1)?,
        };
        Some(KeyRun { first, count: span.div_ceil(step), step, flags })
    }
}

/// Valkey routes by whatever number a count starts with, before the command itself refuses it.
fn leading_count(text: &[u8]) -> Option<usize> {
    let text = text.trim_ascii_start();
    let digits = text.strip_prefix(b"+").unwrap_or(text).split(|byte| !byte.is_ascii_digit()).next()?;
    parse_u64(digits)?.try_into().ok()
}

/// Evenly spaced keys of one request.
#[derive(Clone, Copy, Debug)]
pub struct KeyRun {
    first: usize,
    count: usize,
    step: usize,
    pub flags: KeyFlags,
}

pub(super) type KeyRuns = SmallVec<[KeyRun; 2]>;

impl KeyRun {
    /// `count` adjacent keys, all of which the request must have.
    pub(super) fn new(first: usize, count: usize, flags: KeyFlags) -> Self {
        Self { first, count, step: 1, flags }
    }

    pub fn positions(self) -> impl Iterator<Item = usize> + Clone {
        (0..self.count).map(move |index| self.first + index * self.step)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum KeyFinder {
    Keyless,
    Single(usize),
    Specs,
    Custom(fn(&[&[u8]]) -> KeyRuns),
}

/// A request's keys are in more than one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("CROSSSLOT Keys in request don't hash to the same slot")]
pub struct CrossSlot;

impl Command {
    /// The keys of a request that fits the arity. Where its syntax is wrong they may be missing,
    /// and the command itself will say why.
    pub fn key_runs(&self, args: &[&[u8]]) -> KeyRuns {
        match self.key_finder {
            KeyFinder::Keyless => smallvec![],
            KeyFinder::Custom(find) => find(args),
            _ => self.key_specs.iter().filter_map(|(keys, flags)| keys.find(args, *flags)).collect(),
        }
    }

    pub fn key_args<'a, 'b>(&self, args: &'b [&'a [u8]]) -> impl Iterator<Item = &'a [u8]> + use<'a, 'b> {
        self.key_runs(args)
            .into_iter()
            .flat_map(KeyRun::positions)
            .filter_map(|position| args.get(position).copied())
    }

    /// Whether any form of the command takes keys or shard channels.
    pub fn takes_keys(&self) -> bool {
        !self.key_specs.is_empty()
    }

    /// Whether the first argument is always its only key.
    pub fn has_one_leading_key(&self) -> bool {
        matches!(self.key_finder, KeyFinder::Single(1))
    }

    /// Whether what it is routed by are shard channels.
    pub fn takes_channels(&self) -> bool {
        self.key_specs.iter().any(|(_, flags)| flags.contains(KeyFlags::NOT_KEY))
    }

    /// The slot of a request's keys, if it has any.
    #[inline]
    pub fn slot(&self, args: &[&[u8]]) -> Result<Option<Slot>, CrossSlot> {
        match self.key_finder {
            KeyFinder::Keyless => Ok(None),
            KeyFinder::Single(position) => Ok(args.get(position).map(|key| Slot::of_key(key))),
            _ => self.common_slot(args),
        }
    }

    fn common_slot(&self, args: &[&[u8]]) -> Result<Option<Slot>, CrossSlot> {
        let mut slots = self.key_args(args).map(Slot::of_key);
        let first = slots.next();
        if slots.all(|slot| Some(slot) == first) { Ok(first) } else { Err(CrossSlot) }
    }

    /// The first key, the last and the step, which is all that older clients understand, and
    /// whether they tell the whole truth.
    pub(super) fn plain_range(&self) -> ([isize; 3], bool) {
        let mut range = [0; 3];
        let mut exact = true;
        for (keys, _) in &self.key_specs {
            let &Keys::Range { first, last, step } = keys else {
                exact = false;
                continue;
            };
            let (first, step) = (first.cast_signed(), step.cast_signed());
            let last = if last < 0 { last } else { first + last };
            match range {
                [0, ..] => range = [first, last, step],
                [_, previous, 1] if previous + 1 == first && step == 1 => range[1] = last,
                _ => exact = false,
            }
        }
        (range, exact)
    }

    pub(super) fn settle_keys(&mut self) {
        self.flags.set(Flags::MOVABLEKEYS, !self.plain_range().1);
        match self.key_specs[..] {
            _ if matches!(self.key_finder, KeyFinder::Custom(_)) => {}
            [] => self.key_finder = KeyFinder::Keyless,
            [(Keys::Range { first, last: 0, .. }, _)] => self.key_finder = KeyFinder::Single(first),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn positions(keys: Keys, request: &str) -> Vec<usize> {
        let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
        keys.find(&args, KeyFlags::RO).into_iter().flat_map(KeyRun::positions).collect()
    }

    #[test]
    fn each_kind_of_specification() {
        assert_eq!(positions(Keys::Range { first: 1, last: -1, step: 2 }, "mset a 1 b 2"), [1, 3]);
        assert_eq!(positions(Keys::Range { first: 1, last: -2, step: 1 }, "blpop a b 0"), [1, 2]);
        assert_eq!(positions(Keys::Counted(2), "eval script 2 a b c"), [3, 4]);
        assert_eq!(positions(Keys::Counted(2), "eval script 1.5x a b"), [3]);
        let streams = Keys::AfterKeyword { keyword: "STREAMS", from: 1, last: -1, share: 2 };
        assert_eq!(positions(streams, "xread count 1 streams a b 0 0"), [4, 5]);
    }

    #[test]
    fn counts_beyond_the_request_give_no_keys() {
        for request in
            ["eval script 2 a", "eval script -1 a", "eval script x a", "eval script 9223372036854775807"]
        {
            assert!(positions(Keys::Counted(2), request).is_empty(), "{request}");
        }
    }

    #[test]
    fn no_request_yields_a_position_outside_it() {
        let words =
            ["", "0", "1", "2", "-1", "keys", "streams", "store", "auth", "auth2", "by", "limit", "a"];
        let mut random = fastrand::Rng::with_seed(1);
        for command in crate::command::table().all() {
            for _ in 0..300 {
                let args: Vec<_> =
                    (0..random.usize(1..12)).map(|_| random.choice(words).unwrap().as_bytes()).collect();
                if command.accepts(args.len()) {
                    let mut found = command.key_runs(&args).into_iter().flat_map(KeyRun::positions);
                    assert!(found.all(|position| position < args.len()), "{} {args:?}", command.name);
                }
            }
        }
    }
}
