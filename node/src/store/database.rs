//! The keys of one database within one slot, with an index of their deadlines.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Bound::{Excluded, Unbounded};

use super::UnixMillis;
use super::entry::Entry;
use super::table::{Fingerprint, Keyed, Position, Table};

/// How many random keys are looked at in search of one with a deadline.
const VOLATILE_DRAWS: usize = 8;

/// One of the 16 numbered databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct DbIndex(u8);

impl DbIndex {
    pub(crate) const COUNT: usize = 16;

    pub(crate) fn new(number: i64) -> Option<Self> {
        u8::try_from(number).ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    pub(crate) fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..Self::COUNT as u8).map(Self)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

impl fmt::Display for DbIndex {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Keys in the order in which they expire. Boxed where it is used, so that a slot fits one cache line.
#[derive(Default)]
struct Deadlines {
    keys: BTreeSet<(UnixMillis, Fingerprint)>,
    /// The key that `random_volatile` last took from here.
    last_sampled: (UnixMillis, Fingerprint),
}

#[derive(Default)]
pub(crate) struct Database {
    pub(super) entries: Table<Entry>,
    deadlines: Option<Box<Deadlines>>,
}

impl Database {
    pub(super) fn volatile_len(&self) -> usize {
        self.deadlines.as_ref().map_or(0, |deadlines| deadlines.keys.len())
    }

    pub(super) fn earliest_deadline(&self) -> Option<UnixMillis> {
        Some(self.deadlines.as_ref()?.keys.first()?.0)
    }

    /// A key whose deadline is before `now`, the earliest first.
    pub(super) fn next_expired(&self, now: UnixMillis) -> Option<Position> {
        let &(deadline, fingerprint) = self.deadlines.as_ref()?.keys.first().filter(|first| first.0 < now)?;
        self.entries.locate_by(fingerprint, |entry| entry.deadline() == Some(deadline))
    }

    /// Some key that has a deadline. Where such keys are too rare to hit upon, they take turns.
    pub(super) fn random_volatile(&mut self) -> Option<Position> {
        let Deadlines { keys, last_sampled } = &mut **self.deadlines.as_mut()?;
        let mut draws = std::iter::from_fn(|| self.entries.random()).take(VOLATILE_DRAWS);
        draws.find(|position| self.entries.at(*position).deadline().is_some()).or_else(|| {
            *last_sampled = *keys.range((Excluded(*last_sampled), Unbounded)).next().or(keys.first())?;
            self.entries.locate_by(last_sampled.1, |entry| entry.deadline() == Some(last_sampled.0))
        })
    }

    /// Updates the index for the entry at `position`, whose deadline goes from `old` to `new`.
    pub(super) fn reindex(&mut self, position: Position, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        let fingerprint = Fingerprint::of(self.entries.at(position).key());
        let deadlines = &mut self.deadlines.get_or_insert_default().keys;
        if let Some(old) = old {
            deadlines.remove(&(old, fingerprint));
        }
        deadlines.extend(new.map(|new| (new, fingerprint)));
        if deadlines.is_empty() {
            self.deadlines = None;
        }
    }
}
