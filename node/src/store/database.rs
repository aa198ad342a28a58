//! The keys of one database within one slot, with an index of their deadlines.

use std::collections::BTreeSet;
use std::fmt;

use super::UnixMillis;
use super::entry::Entry;
use super::table::{Fingerprint, Keyed, Position, Table};

/// One of the 16 numbered databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct DbIndex(u8);

impl DbIndex {
    pub(crate) const COUNT: usize = 16;

    pub(crate) fn new(number: i64) -> Option<Self> {
        u8::try_from(number).ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> + Clone {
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
struct Deadlines(BTreeSet<(UnixMillis, Fingerprint)>);

#[derive(Default)]
pub(crate) struct Database {
    pub(super) entries: Table<Entry>,
    deadlines: Option<Box<Deadlines>>,
}

impl Database {
    pub(super) fn volatile_len(&self) -> usize {
        self.deadlines.as_ref().map_or(0, |deadlines| deadlines.0.len())
    }

    pub(super) fn earliest_deadline(&self) -> Option<UnixMillis> {
        Some(self.deadlines.as_ref()?.0.first()?.0)
    }

    /// A key whose deadline is before `now`, the earliest first.
    pub(super) fn next_expired(&self, now: UnixMillis) -> Option<Position> {
        let &(deadline, fingerprint) = self.deadlines.as_ref()?.0.first().filter(|first| first.0 < now)?;
        self.entries.locate_by(fingerprint, |entry| entry.deadline() == Some(deadline))
    }

    /// Updates the index for the entry at `position`, whose deadline goes from `old` to `new`.
    pub(super) fn reindex(&mut self, position: Position, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        let fingerprint = Fingerprint::of(self.entries.at(position).key());
        let Deadlines(deadlines) = &mut **self.deadlines.get_or_insert_default();
        if let Some(old) = old {
            deadlines.remove(&(old, fingerprint));
        }
        deadlines.extend(new.map(|new| (new, fingerprint)));
        if deadlines.is_empty() {
            self.deadlines = None;
        }
    }
}
