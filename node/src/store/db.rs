//! A command's view of the keyspace: one database, at one instant.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::slot::Slot;

use super::access::Tracking;
use super::database::{Database, DbIndex};
use super::effects::Effects;
use super::entry::Entry;
use super::event::{Event, EventClass};
use super::keyspace::Keyspace;
use super::locks::Locks;
use super::table::{Keyed, Position};
use super::value::{Typed, Value};
use super::{UnixMillis, reclaim};

/// The key holds another type than the command works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct WrongType;

/// What has happened through a view, for the statistics.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activity {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) expired: u64,
    pub(crate) evicted: u64,
    pub(crate) changes: u64,
}

/// A changed key on which clients are blocked.
#[derive(Debug)]
pub(crate) struct ReadyKey {
    pub(crate) db: DbIndex,
    pub(crate) key: Vec<u8>,
}

/// Lookups remove a key that has expired. Writers call `changed` or `shrunk` after each change;
/// that is what WATCH, blocked clients, notifications and the journal hang on.
pub(crate) struct Db {
    pub(crate) locks: Locks,
    pub(crate) index: DbIndex,
    /// Stands still during a command, a transaction or a script.
    pub(crate) now: UnixMillis,
    /// The slot of the running command's keys, if routing has found it.
    pub(crate) routed_slot: Option<Slot>,
    pub(crate) tracking: Tracking,
    /// Whether a lookup counts as a use of its key.
    pub(crate) marks_use: bool,
    /// The classes of event to record in `events`.
    pub(crate) recorded_events: EventClass,
    pub(crate) events: Vec<Event>,
    pub(crate) ready: VecDeque<ReadyKey>,
    pub(crate) activity: Activity,
    pub(crate) effects: Effects,
    /// The commands are effects from a log or a primary, for which no key expires until they say so.
    pub(crate) is_replaying: bool,
}

impl Db {
    pub(crate) fn new(keyspace: &'static Keyspace, now: UnixMillis) -> Self {
        Self {
            locks: keyspace.locks(),
            index: DbIndex::default(),
            now,
            routed_slot: None,
            tracking: Tracking::default(),
            marks_use: true,
            recorded_events: EventClass::empty(),
            events: Vec::new(),
            ready: VecDeque::new(),
            activity: Activity::default(),
            effects: Effects::default(),
            is_replaying: false,
        }
    }

    /// Does `work` in another database.
    pub(crate) fn within<R>(&mut self, index: DbIndex, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.index, index);
        let result = work(self);
        self.index = selected;
        result
    }

    #[inline]
    fn slot_of(&self, key: &[u8]) -> Slot {
        debug_assert!(self.routed_slot.is_none_or(|slot| slot == Slot::of_key(key)), "a key escaped routing");
        self.routed_slot.unwrap_or_else(|| Slot::of_key(key))
    }

    #[inline]
    pub(super) fn database(&mut self, slot: Slot) -> &mut Database {
        self.locks.slot(slot).database_mut(self.index)
    }

    /// Whether a command that gives a key this deadline deletes it instead.
    #[inline]
    pub(crate) fn has_passed(&self, deadline: UnixMillis) -> bool {
        deadline <= self.now && !self.is_replaying
    }

    /// Where a key is that has not expired.
    #[inline]
    fn locate(&mut self, slot: Slot, key: &[u8]) -> Option<Position> {
        let entries = self.locks.slot(slot).entries(self.index)?;
        let position = entries.locate(key)?;
        if entries.at(position).is_expired(self.now) && !self.is_replaying {
            self.expire_at(slot, position);
            return None;
        }
        Some(position)
    }

    /// Like `locate`, on the way to creating, changing or removing the key.
    #[inline]
    fn locate_to_change(&mut self, slot: Slot, key: &[u8]) -> Option<Position> {
        self.locks.slot(slot).preserve(self.index, key);
        self.locate(slot, key)
    }

    #[cold]
    pub(super) fn expire_at(&mut self, slot: Slot, position: Position) {
        self.activity.expired += u64::from(self.discard_at(slot, position, EventClass::EXPIRED, "expired"));
    }

    pub(super) fn evict_at(&mut self, slot: Slot, position: Position) {
        self.activity.evicted += u64::from(self.discard_at(slot, position, EventClass::EVICTED, "evicted"));
    }

    /// Returns whether that is for this node to do.
    fn discard_at(&mut self, slot: Slot, position: Position, class: EventClass, event: &'static str) -> bool {
        if !self.locks.keyspace.may_discard() {
            return false;
        }
        let data = self.locks.slot(slot);
        if data.is_captured() {
            let key = data.database_mut(self.index).entries.at(position).key().to_vec();
            data.preserve(self.index, &key);
        }
        let entry = self.take_at(slot, position);
        self.activity.changes += 1;
        self.announce_change(slot, entry.key(), class, event);
        self.describe_removal(slot, entry.key());
        reclaim::discard(entry);
        true
    }

    #[inline]
    fn use_at(&mut self, slot: Slot, position: Position) -> &mut Entry {
        let (tracking, marks_use, now) = (self.tracking, self.marks_use, self.now);
        let entry = self.database(slot).entries.at_mut(position);
        if marks_use {
            entry.set_access(tracking.used(entry.access(), now));
        }
        entry
    }

    /// Looks at a key without counting as a read or a use of it.
    pub(crate) fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        let slot = self.slot_of(key);
        let position = self.locate(slot, key)?;
        Some(self.database(slot).entries.at(position))
    }

    /// A copy of a key's entry, which has the parts of a large collection in common with it.
    pub(crate) fn shared_copy(&mut self, key: &[u8]) -> Option<Entry> {
        let slot = self.slot_of(key);
        let position = self.locate(slot, key)?;
        let entry = self.database(slot).entries.at_mut(position);
        entry.share_parts();
        let mut copy = entry.copied_as(key);
        copy.set_access(entry.access());
        Some(copy)
    }

    pub(crate) fn contains(&mut self, key: &[u8]) -> bool {
        self.peek(key).is_some()
    }

    #[inline]
    fn locate_counted(&mut self, slot: Slot, key: &[u8]) -> Option<Position> {
        let position = self.locate(slot, key);
        if position.is_some() {
            self.activity.hits += 1;
        } else {
            self.activity.misses += 1;
            self.record(key, EventClass::KEY_MISS, "keymiss");
        }
        position
    }

    /// Reads what there is to know about a key, which does not count as using it.
    pub(crate) fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let slot = self.slot_of(key);
        let position = self.locate_counted(slot, key)?;
        Some(self.database(slot).entries.at(position))
    }

    #[inline]
    pub(crate) fn read_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let slot = self.slot_of(key);
        let position = self.locate_counted(slot, key)?;
        Some(self.use_at(slot, position))
    }

    /// Looks a key up on the way to changing it, which is a use but neither a hit nor a miss.
    #[inline]
    pub(crate) fn write_entry(&mut self, key: &[u8]) -> Option<&mut Entry> {
        let slot = self.slot_of(key);
        let position = self.locate_to_change(slot, key)?;
        Some(self.use_at(slot, position))
    }

    /// Reads several keys so that all can be used at once.
    pub(crate) fn read_entries(&mut self, keys: &[&[u8]]) -> Vec<Option<&Entry>> {
        keys.iter().for_each(|key| _ = self.read_entry(key));
        let entry = |key| self.locks.held(self.slot_of(key))?.entries(self.index)?.get(key);
        keys.iter()
            .map(|key| entry(key).filter(|entry| self.is_replaying || !entry.is_expired(self.now)))
            .collect()
    }

    #[inline]
    pub(crate) fn read_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, WrongType> {
        self.read_entry(key).map(Entry::expect_string).transpose()
    }

    #[inline]
    pub(crate) fn read<T: Typed>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.read_entry(key).map(Entry::expect).transpose()
    }

    #[inline]
    pub(crate) fn write<T: Typed>(&mut self, key: &[u8]) -> Result<Option<&mut T>, WrongType> {
        self.write_entry(key)
            .map(|entry| entry.value_mut().and_then(T::within_mut).ok_or(WrongType))
            .transpose()
    }

    /// The caller must leave the collection with something in it, so it checks its arguments first.
    #[inline]
    pub(crate) fn write_or_create<T: Typed>(&mut self, key: &[u8]) -> Result<&mut T, WrongType> {
        self.entry_or(key, || Entry::new(key, T::default().into(), None))
            .value_mut()
            .and_then(T::within_mut)
            .ok_or(WrongType)
    }

    /// A string to change in place, created empty if the key is missing.
    pub(crate) fn write_or_create_string(&mut self, key: &[u8]) -> Result<&mut Vec<u8>, WrongType> {
        self.entry_or(key, || Entry::string(key, b"", None)).as_growable_string().ok_or(WrongType)
    }

    #[inline]
    fn entry_or(&mut self, key: &[u8], create: impl FnOnce() -> Entry) -> &mut Entry {
        let slot = self.slot_of(key);
        match self.locate_to_change(slot, key) {
            Some(position) => self.use_at(slot, position),
            None => self.add(slot, create()),
        }
    }

    /// Stores a string in place of whatever the key held.
    #[inline]
    pub(crate) fn set_string(&mut self, key: &[u8], text: &[u8], deadline: Option<UnixMillis>) {
        let slot = self.slot_of(key);
        let Some(position) = self.locate_to_change(slot, key) else {
            self.add(slot, Entry::string(key, text, deadline));
            return;
        };
        let entry = self.use_at(slot, position);
        if !entry.overwrite_text(text) {
            self.replace_at(slot, position, Entry::string(key, text, deadline));
        } else if entry.deadline() != deadline {
            self.set_deadline_at(slot, position, deadline);
        }
    }

    /// Stores an entry in place of whatever its key held.
    pub(crate) fn insert(&mut self, entry: Entry) -> &mut Entry {
        let slot = self.slot_of(entry.key());
        match self.locate_to_change(slot, entry.key()) {
            Some(position) => {
                self.replace_at(slot, position, entry);
                self.use_at(slot, position)
            }
            None => self.add(slot, entry),
        }
    }

    /// Ends a STORE command: the result replaces the key, or deletes it when it is empty.
    pub(crate) fn store(
        &mut self,
        key: &[u8],
        result: impl Into<Value>,
        class: EventClass,
        event: &'static str,
    ) {
        let result = result.into();
        if result.is_vacant() {
            self.delete(key);
        } else {
            self.insert(Entry::new(key, result, None));
            self.changed(key, class, event);
        }
    }

    fn add(&mut self, slot: Slot, mut entry: Entry) -> &mut Entry {
        self.record(entry.key(), EventClass::NEW, "new");
        entry.set_access(self.tracking.initial(self.now));
        let deadline = entry.deadline();
        let position = self.database(slot).entries.insert_new(entry);
        self.locks.count(self.index, 1, 0);
        self.locks.keyspace.set_occupied(self.index, slot, true);
        self.reindex(slot, position, None, deadline);
        self.database(slot).entries.at_mut(position)
    }

    fn replace_at(&mut self, slot: Slot, position: Position, mut entry: Entry) {
        let deadline = entry.deadline();
        let place = self.database(slot).entries.at_mut(position);
        entry.set_access(place.access());
        let old = std::mem::replace(place, entry);
        self.reindex(slot, position, old.deadline(), deadline);
        reclaim::discard(old);
    }

    pub(crate) fn set_deadline(&mut self, key: &[u8], deadline: Option<UnixMillis>) {
        let slot = self.slot_of(key);
        if let Some(position) = self.locate_to_change(slot, key) {
            self.set_deadline_at(slot, position, deadline);
        }
    }

    fn set_deadline_at(&mut self, slot: Slot, position: Position, deadline: Option<UnixMillis>) {
        let entry = self.database(slot).entries.at_mut(position);
        let old = entry.deadline();
        entry.set_deadline(deadline);
        self.reindex(slot, position, old, deadline);
    }

    #[inline]
    fn reindex(&mut self, slot: Slot, position: Position, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        if old == new {
            return;
        }
        self.database(slot).reindex(position, old, new);
        self.locks.count(self.index, 0, i64::from(new.is_some()) - i64::from(old.is_some()));
        let due = self.locks.keyspace.due(slot);
        if let Some(new) = new.filter(|&new| new < due.load(Relaxed)) {
            due.store(new, Relaxed);
        }
    }

    /// Removes a key and hands it over, without announcing anything.
    pub(crate) fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let slot = self.slot_of(key);
        let position = self.locate_to_change(slot, key)?;
        Some(self.take_at(slot, position))
    }

    fn take_at(&mut self, slot: Slot, position: Position) -> Entry {
        let deadline = self.database(slot).entries.at(position).deadline();
        self.reindex(slot, position, deadline, None);
        self.locks.count(self.index, -1, 0);
        self.database(slot).entries.remove_at(position)
    }

    /// Removes a key without announcing it, and returns whether it was there.
    pub(crate) fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).map(reclaim::discard).is_some()
    }

    /// Removes a key as DEL does, and returns whether it was there.
    pub(crate) fn delete(&mut self, key: &[u8]) -> bool {
        let removed = self.remove(key);
        if removed {
            self.changed(key, EventClass::GENERIC, "del");
        }
        removed
    }

    /// Announces a change to a key, under the name of its keyspace event.
    #[inline]
    pub(crate) fn changed(&mut self, key: &[u8], class: EventClass, event: &'static str) {
        self.note_change();
        self.announce_change(self.slot_of(key), key, class, event);
    }

    /// Like `changed`, after elements were removed: an emptied collection's key is deleted.
    pub(crate) fn shrunk(&mut self, key: &[u8], class: EventClass, event: &'static str) {
        self.changed(key, class, event);
        if self.peek(key).and_then(Entry::value).is_some_and(Value::is_vacant) {
            self.delete(key);
        }
    }

    #[inline]
    fn announce_change(&mut self, slot: Slot, key: &[u8], class: EventClass, event: &'static str) {
        if self.locks.slot(slot).observers().is_some_and(|observers| observers.touch(self.index, key)) {
            self.ready.push_back(ReadyKey { db: self.index, key: key.to_vec() });
        }
        self.record(key, class, event);
    }

    /// Records a keyspace event alone, for what neither WATCH nor blocked clients care about.
    #[inline]
    pub(crate) fn record(&mut self, key: &[u8], class: EventClass, name: &'static str) {
        if self.recorded_events.intersects(class) {
            self.events.push(Event { class, name: name.into(), db: self.index, key: key.to_vec() });
        }
    }
}

impl Entry {
    #[inline]
    pub(crate) fn expect_string(&self) -> Result<&[u8], WrongType> {
        self.as_string().ok_or(WrongType)
    }

    #[inline]
    pub(crate) fn expect<T: Typed>(&self) -> Result<&T, WrongType> {
        self.value().and_then(T::within).ok_or(WrongType)
    }
}
