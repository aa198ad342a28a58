//! Everything behind one slot's lock.

use std::sync::Arc;

use super::capture::Capture;
use super::database::{Database, DbIndex};
use super::entry::Entry;
use super::line::Place;
use super::observers::Observers;
use super::passage::{Passage, Stage};
use super::serving::Serving;
use super::table::Table;

/// What an ordinary request needs, in one cache line with the lock; the rest is behind `rare`.
pub(crate) struct SlotData {
    /// `None` stands for `Serving::Owned`.
    serving: Option<Box<Serving>>,
    first: Database,
    rare: Option<Box<Rare>>,
}

#[derive(Default)]
struct Rare {
    /// Databases 1 and up, as far as any has been used.
    databases: Vec<Database>,
    observers: Observers,
    captures: Vec<Capture>,
    passage: Option<Passage>,
    line: Vec<Arc<Place>>,
}

impl Default for SlotData {
    fn default() -> Self {
        Self { serving: Some(Box::new(Serving::Unassigned)), first: Database::default(), rare: None }
    }
}

impl SlotData {
    #[inline]
    pub(crate) fn serving(&self) -> &Serving {
        self.serving.as_deref().unwrap_or(&Serving::Owned)
    }

    /// Returns whether the slot's subscribers now have to turn to another node.
    pub(super) fn set_serving(&mut self, serving: Serving) -> bool {
        let has_left =
            !serving.is_local() || self.serving().is_owned() && matches!(serving, Serving::Importing { .. });
        let is_demoted = matches!(serving, Serving::Replicated { .. }) && *self.serving() != serving;
        if (has_left || is_demoted) && self.rare.is_some() {
            self.update_observers(Observers::dismiss_all);
        }
        self.serving = (serving != Serving::Owned).then(|| Box::new(serving));
        has_left
    }

    #[inline]
    pub(super) fn database(&self, db: DbIndex) -> Option<&Database> {
        match db.index() {
            0 => Some(&self.first),
            index => self.rare.as_ref()?.databases.get(index - 1),
        }
    }

    #[inline]
    pub(super) fn database_mut(&mut self, db: DbIndex) -> &mut Database {
        let Some(index) = db.index().checked_sub(1) else { return &mut self.first };
        let databases = &mut self.rare.get_or_insert_default().databases;
        if databases.len() <= index {
            databases.resize_with(index + 1, Database::default);
        }
        &mut databases[index]
    }

    /// One database's keys as they are, those that have expired and not been removed included.
    pub(crate) fn entries(&self, db: DbIndex) -> Option<&Table<Entry>> {
        Some(&self.database(db)?.entries)
    }

    pub(crate) fn key_count(&self, db: DbIndex) -> usize {
        self.entries(db).map_or(0, Table::len)
    }

    /// Whether any database has a key in this slot.
    pub(crate) fn has_keys(&self) -> bool {
        DbIndex::all().any(|db| self.key_count(db) > 0)
    }

    #[inline]
    pub(crate) fn observers(&self) -> Option<&Observers> {
        Some(&self.rare.as_ref()?.observers)
    }

    #[inline]
    pub(crate) fn passage(&self) -> Option<&Passage> {
        self.rare.as_ref()?.passage.as_ref()
    }

    pub(super) fn set_passage(&mut self, passage: Option<Passage>) {
        self.update_rare(|rare| rare.passage = passage);
    }

    /// Whether its keys are an unfinished import's, which no client sees and only the source removes.
    #[inline]
    pub(crate) fn is_hidden(&self) -> bool {
        self.passage().is_some_and(|passage| passage.stage == Stage::Hidden)
    }

    /// Like `entries`, for those who have not been routed to the slot.
    pub(crate) fn visible_entries(&self, db: DbIndex) -> Option<&Table<Entry>> {
        self.entries(db).filter(|_| !self.is_hidden())
    }

    /// Whether it is this node's, nobody is in line for it, and neither it nor any of its keys is moving.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.serving.is_none()
            && self.rare.as_ref().is_none_or(|rare| {
                rare.passage.is_none() && !rare.observers.has_flights() && rare.line.is_empty()
            })
    }

    pub(super) fn line(&self) -> &[Arc<Place>] {
        self.rare.as_ref().map_or(&[], |rare| &rare.line)
    }

    pub(super) fn update_line(&mut self, change: impl FnOnce(&mut Vec<Arc<Place>>)) {
        self.update_rare(|rare| change(&mut rare.line));
    }

    pub(crate) fn update_observers<R>(&mut self, change: impl FnOnce(&mut Observers) -> R) -> R {
        self.update_rare(|rare| change(&mut rare.observers))
    }

    pub(super) fn update_captures<R>(&mut self, change: impl FnOnce(&mut Vec<Capture>) -> R) -> R {
        self.update_rare(|rare| change(&mut rare.captures))
    }

    fn update_rare<R>(&mut self, change: impl FnOnce(&mut Rare) -> R) -> R {
        let result = change(self.rare.get_or_insert_default());
        self.rare.take_if(|rare| {
            rare.databases.is_empty()
                && rare.observers.is_empty()
                && rare.captures.is_empty()
                && rare.passage.is_none()
                && rare.line.is_empty()
        });
        result
    }

    /// Comes before a key is created, changed or removed.
    #[inline]
    pub(super) fn preserve(&mut self, db: DbIndex, key: &[u8]) {
        if self.is_captured() {
            self.preserve_for_captures(db, key);
        }
    }

    #[inline]
    pub(super) fn is_captured(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| !rare.captures.is_empty())
    }

    #[cold]
    fn preserve_for_captures(&mut self, db: DbIndex, key: &[u8]) {
        let Some(Rare { databases, captures, .. }) = self.rare.as_deref_mut() else { return };
        let database =
            db.index().checked_sub(1).map_or(Some(&mut self.first), |index| databases.get_mut(index));
        let mut entry = database.and_then(|database| database.entries.get_mut(key));
        captures.iter_mut().for_each(|capture| capture.preserve(db, key, entry.as_deref_mut()));
    }

    /// Empties a database. Snapshots that need what it held keep it.
    pub(super) fn take_database(&mut self, db: DbIndex) -> Arc<Database> {
        let database = Arc::new(std::mem::take(self.database_mut(db)));
        self.rare
            .iter_mut()
            .flat_map(|rare| &mut rare.captures)
            .for_each(|capture| capture.inherit(db, &database));
        database
    }
}
