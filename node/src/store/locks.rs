//! The slot locks that one piece of work holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use parking_lot::MutexGuard;
use slotwise_common::slot::Slot;

use super::database::{Database, DbIndex};
use super::hold::Hold;
use super::keyspace::{Custody, Keyspace};
use super::reclaim;
use super::serving::Serving;
use super::slot_data::SlotData;

type SlotGuard = MutexGuard<'static, SlotData>;

/// It starts narrow, holding one slot at a time; once
/// widened, it keeps every slot that it touches until it is released. Never held across an await.
/// Only a busy script lets other tasks run meanwhile, and those wait without blocking the thread.
pub(crate) struct Locks {
    pub(super) keyspace: &'static Keyspace,
    current: Option<(Slot, SlotGuard)>,
    wide: Option<Wide>,
    /// Another thread was in the way, so an earlier reading of the clock may be stale.
    pub(crate) has_waited: bool,
    /// The net change in one database's keys and volatile keys, so that DBSIZE never sees half of a RENAME.
    uncounted: (DbIndex, [i64; 2]),
}

impl Keyspace {
    pub(crate) fn locks(&'static self) -> Locks {
        Locks { keyspace: self, current: None, wide: None, has_waited: false, uncounted: Default::default() }
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        self.publish_counts();
    }
}

struct Wide {
    earlier: HashMap<Slot, SlotGuard>,
    _turn: MutexGuard<'static, ()>,
    /// Freeing begins once the slots are unlocked, so that it does not take their holder's core.
    garbage: reclaim::Batch<Arc<Database>>,
}

impl Wide {
    fn new(turn: MutexGuard<'static, ()>) -> Self {
        Self { earlier: HashMap::new(), _turn: turn, garbage: reclaim::Batch(Vec::new()) }
    }
}

impl Locks {
    #[inline]
    pub(crate) fn slot(&mut self, slot: Slot) -> &mut SlotData {
        if self.current.as_ref().is_none_or(|(held, _)| *held != slot) {
            let Keyspace { slots, notice, .. } = self.keyspace;
            let guard = self.leave_for(slot).unwrap_or_else(|| notice.lock(&slots[slot.index()].0));
            self.current = Some((slot, guard));
        }
        &mut self.current.as_mut().expect("a slot was just locked").1
    }

    /// Like `slot`, but does not wait for a busy script.
    #[inline]
    pub(crate) fn slot_unless_busy(&mut self, slot: Slot) -> Option<&mut SlotData> {
        if self.current.as_ref().is_none_or(|(held, _)| *held != slot) {
            let Keyspace { slots, notice, .. } = self.keyspace;
            let lock = &slots[slot.index()].0;
            let guard = self.leave_for(slot).or_else(|| lock.try_lock()).or_else(|| {
                self.has_waited = true;
                notice.lock_unless(lock, Hold::Busy)
            });
            self.current = Some((slot, guard?));
        }
        Some(&mut self.current.as_mut()?.1)
    }

    /// Puts the current slot away, and gives `slot` if it has been kept.
    #[inline]
    fn leave_for(&mut self, slot: Slot) -> Option<SlotGuard> {
        match (self.current.take(), &mut self.wide) {
            (previous, Some(wide)) => {
                wide.earlier.extend(previous);
                wide.earlier.remove(&slot)
            }
            (previous, None) => {
                drop(previous);
                None
            }
        }
    }

    /// A slot that is already locked.
    #[inline]
    pub(super) fn held(&self, slot: Slot) -> Option<&SlotData> {
        match &self.current {
            Some((held, guard)) if *held == slot => Some(guard),
            _ => self.wide.as_ref()?.earlier.get(&slot).map(|guard| &**guard),
        }
    }

    pub(super) fn is_wide(&self) -> bool {
        self.wide.is_some()
    }

    /// Starts to keep slots. If it was narrow, it lets go of the one it held.
    pub(crate) fn widen(&mut self) {
        if self.wide.is_none() {
            self.current = None;
            self.has_waited |= self.keyspace.wide.0.is_locked();
            self.wide = Some(Wide::new(self.keyspace.notice.lock(&self.keyspace.wide.0)));
        }
    }

    /// Like `widen`, but returns false if a script has had the wide lock for this long.
    pub(crate) fn widen_unless(&mut self, limit: Hold) -> bool {
        let Keyspace { wide, notice, .. } = self.keyspace;
        if self.wide.is_none() && !notice.has_reached(limit) {
            self.current = None;
            self.has_waited |= wide.0.is_locked();
            self.wide = notice.lock_unless(&wide.0, limit).map(Wide::new);
        }
        self.wide.is_some()
    }

    /// Locks every slot, so that no command is under way.
    pub(crate) fn lock_all(&mut self) {
        self.widen();
        self.wide.iter_mut().for_each(|wide| wide.earlier.reserve(Slot::COUNT - wide.earlier.len()));
        Slot::all().for_each(|slot| _ = self.slot(slot));
    }

    pub(crate) fn set_custody(&mut self, custody: Custody) {
        self.lock_all();
        self.keyspace.custody.store(custody as u8, Relaxed);
    }

    #[inline]
    pub(crate) fn held_slots(&self) -> impl Iterator<Item = Slot> {
        let earlier = self.wide.iter().flat_map(|wide| wide.earlier.keys());
        self.current.iter().map(|(slot, _)| slot).chain(earlier).copied()
    }

    /// Lets others have the slot, unless slots are being kept.
    pub(super) fn pause(&mut self) {
        if let Some((_, guard)) = self.current.take_if(|_| self.wide.is_none()) {
            MutexGuard::unlock_fair(guard);
        }
    }

    /// Counts a change in the slot that was locked last.
    #[inline]
    pub(super) fn count(&mut self, db: DbIndex, keys: i64, volatile: i64) {
        if self.current.as_ref().is_none_or(|(_, data)| !data.is_hidden()) {
            self.adjust_counts(db, keys, volatile);
        }
    }

    #[inline]
    pub(super) fn adjust_counts(&mut self, db: DbIndex, keys: i64, volatile: i64) {
        if self.uncounted.0 != db {
            self.publish_counts();
        }
        let [old_keys, old_volatile] = self.uncounted.1;
        self.uncounted = (db, [old_keys + keys, old_volatile + volatile]);
    }

    /// Brings the keyspace's counts up to date with the changes made so far.
    #[inline]
    pub(crate) fn publish_counts(&mut self) {
        if self.uncounted.1 != [0; 2] {
            let (db, [keys, volatile]) = std::mem::take(&mut self.uncounted);
            self.keyspace.count(db, keys, volatile);
        }
    }

    #[inline]
    pub(crate) fn release(&mut self) {
        self.publish_counts();
        self.current = None;
        self.wide = None;
    }

    pub(crate) fn set_serving(&mut self, slot: Slot, serving: Serving) {
        let (keyspace, counts) = (self.keyspace, &self.keyspace.slots_by_state);
        let data = self.slot(slot);
        DbIndex::all()
            .take_while(|db| data.database(*db).is_some())
            .for_each(|db| keyspace.set_occupied(db, slot, data.key_count(db) > 0));
        counts[data.serving().index()].fetch_sub(1, Relaxed);
        counts[serving.index()].fetch_add(1, Relaxed);
        if data.set_serving(serving)
            && let Some(action) = self.keyspace.on_slot_left.get()
        {
            action(slot);
        }
    }

    /// Removes a slot's keys from every database, and returns how many there were. They are freed
    /// in the background.
    pub(super) fn drop_keys(&mut self, slot: Slot) -> usize {
        let used = DbIndex::all().take_while(|db| self.slot(slot).database(*db).is_some()).count();
        let dropped: Vec<_> =
            DbIndex::all().take(used).filter_map(|db| self.take_database(slot, db, |_| {})).collect();
        let count = dropped.iter().map(|database| database.entries.len()).sum();
        match &mut self.wide {
            Some(wide) => wide.garbage.0.extend(dropped),
            None => drop(reclaim::Batch(dropped)),
        }
        count
    }

    /// Empties one database of a slot. `awaited` is given each removed key on which someone is blocked.
    pub(super) fn take_database(
        &mut self,
        slot: Slot,
        db: DbIndex,
        mut awaited: impl FnMut(&[u8]),
    ) -> Option<Arc<Database>> {
        let keyspace = self.keyspace;
        let data = self.slot(slot);
        let database = (data.key_count(db) > 0).then(|| data.take_database(db))?;
        if let Some(observers) = data.observers() {
            let removed = observers.keys(db).filter(|key| database.entries.locate(key).is_some());
            removed.filter(|key| observers.touch(db, key)).for_each(&mut awaited);
        }
        self.count(db, -(database.entries.len() as i64), -(database.volatile_len() as i64));
        keyspace.set_occupied(db, slot, false);
        Some(database)
    }
}
