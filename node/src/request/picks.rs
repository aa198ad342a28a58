//! The random choices of HRANDFIELD, SRANDMEMBER and ZRANDMEMBER, at a cost that follows their number.

use hashbrown::{HashMap, HashSet};
use slotwise_common::text::Keyword;

use super::error::{Error, Outcome};
use super::parse;
use crate::store::table::{Keyed, Table};

/// Drawing until something new comes up is quick while at most one in this many is wanted.
const SPARSE: usize = 4;

/// How many elements to pick.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Picks {
    Distinct(usize),
    Repeating(usize),
}

impl Picks {
    /// A negative count allows repeats.
    pub(crate) fn parse(count: &[u8]) -> Result<Self, Error> {
        let count = parse::negatable(count)?;
        let magnitude = count.unsigned_abs() as usize;
        Ok(if count < 0 { Self::Repeating(magnitude) } else { Self::Distinct(magnitude) })
    }

    /// `count [keyword]`, where the keyword (WITHVALUES, WITHSCORES) doubles the reply; and whether it is there.
    pub(crate) fn parse_with(count: &[u8], rest: &[&[u8]], keyword: &str) -> Result<(Self, bool), Error> {
        let picks = Self::parse(count)?;
        match rest {
            [] => Ok((picks, false)),
            [option] if !option.is(keyword) => Err(Error::SYNTAX),
            [_] if picks.count(usize::MAX) > i64::MAX as usize / 2 => Err("ERR value is out of range".into()),
            [_] => Ok((picks, true)),
            _ => Err(Error::SYNTAX),
        }
    }

    /// How many picks there are from `len` elements.
    pub(crate) fn count(self, len: usize) -> usize {
        match self {
            Self::Repeating(count) if len > 0 => count,
            Self::Distinct(count) | Self::Repeating(count) => count.min(len),
        }
    }

    /// Picks from the indexes below `len`. All of them come in order.
    pub(crate) fn indexes(self, len: usize) -> impl Iterator<Item = usize> {
        // A shuffle that stops early, and remembers only the places that it has disturbed.
        let mut displaced = HashMap::new();
        (0..self.count(len)).map(move |turn| match self {
            Self::Repeating(_) => fastrand::usize(..len),
            Self::Distinct(count) if count >= len => turn,
            Self::Distinct(_) => {
                let (place, passed) = (fastrand::usize(turn..len), *displaced.get(&turn).unwrap_or(&turn));
                displaced.insert(place, passed).unwrap_or(place)
            }
        })
    }

    /// Picks from a collection that is small enough to be walked whole.
    pub(crate) fn among<T: Copy>(
        self,
        items: impl Iterator<Item = T>,
        mut emit: impl FnMut(T) -> Outcome,
    ) -> Outcome {
        let items: Vec<_> = items.collect();
        self.indexes(items.len()).try_for_each(|index| emit(items[index]))
    }

    pub(crate) fn in_table<'a, T: Keyed + Clone>(
        self,
        table: &'a Table<T>,
        emit: impl FnMut(&'a T) -> Outcome,
    ) -> Outcome {
        let draws = std::iter::from_fn(|| Some(table.at(table.random()?)));
        match self {
            Self::Repeating(count) => draws.take(count).try_for_each(emit),
            Self::Distinct(count) if count > table.len() / SPARSE => self.among(table.iter(), emit),
            Self::Distinct(count) => {
                let mut seen = HashSet::with_capacity(count);
                draws.filter(|item| seen.insert(std::ptr::from_ref(*item))).take(count).try_for_each(emit)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinct_picks_never_repeat_and_are_even() {
        fastrand::seed(1);
        let mut table = Table::default();
        (0..20).for_each(|number| _ = table.insert_new(number.to_string()));
        for count in [3, 12, 25] {
            let mut tally = HashMap::new();
            for _ in 0..2000 {
                let mut picked = HashSet::new();
                let note = |item| picked.insert(item).then_some(()).ok_or(Error::SYNTAX);
                assert_eq!(Picks::Distinct(count).in_table(&table, note), Ok(()));
                assert_eq!(picked.len(), count.min(20));
                picked.into_iter().for_each(|item| *tally.entry(item).or_insert(0usize) += 1);
            }
            let expected = 100 * count.min(20);
            assert!(tally.len() == 20 && tally.values().all(|times| times.abs_diff(expected) < expected / 4));
        }
    }

    #[test]
    fn endless_picks_stop_when_the_reply_fails() {
        let endless = Picks::Repeating(usize::MAX);
        assert_eq!(endless.among([1].into_iter(), |_| Err(Error::Overflow)), Err(Error::Overflow));
        assert_eq!(endless.indexes(0).count(), 0);
    }
}
