//! Work that crosses slots: scanning, sampling, flushing and expiring.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::slot::Slot;

use super::database::DbIndex;
use super::db::{Db, ReadyKey};
use super::entry::Entry;
use super::keyspace::{Custody, Keyspace};
use super::observers::Flight;
use super::table::Keyed;
use super::{UnixMillis, reclaim};

/// How many keys a walk visits before it lets others at the slot.
const KEYS_PER_STEP: usize = 4096;
/// A random key comes from one of this many random slots, weighted by their sizes.
const SAMPLED_SLOTS: usize = 16;
/// How many expired keys a random pick removes before it gives up on finding a live one.
const MAX_EXPIRED_PICKS: usize = 10_000;

impl Db {
    /// Visits about `count` live keys from `cursor` on, and returns the next cursor, 0 at the end.
    /// As in Valkey, the cursor's low 14 bits are the slot. With `only`, other slots are skipped.
    pub(crate) fn scan(
        &mut self,
        cursor: u64,
        count: usize,
        only: Option<Slot>,
        mut visit: impl FnMut(&Entry),
    ) -> u64 {
        let (keyspace, now) = (self.locks.keyspace, self.now);
        let start = Slot::from_low_bits(cursor);
        let slots = keyspace.occupied_slots(self.index, only.map_or(start, |only| only.max(start)));
        let mut wanted = count;
        for slot in slots.take_while(|slot| only.is_none_or(|only| only == *slot)) {
            if wanted == 0 {
                return slot.number().into();
            }
            let data = self.locks.slot(slot);
            let Some(entries) = data.visible_entries(self.index).filter(|entries| !entries.is_empty()) else {
                keyspace.set_occupied(self.index, slot, data.key_count(self.index) > 0);
                continue;
            };
            let from = if slot == start { (cursor >> Slot::BITS) as u32 } else { 0 };
            let next = entries.scan(from, wanted, |entry| {
                wanted = wanted.saturating_sub(1);
                if !entry.is_expired(now) {
                    visit(entry);
                }
            });
            if next != 0 {
                return u64::from(next) << Slot::BITS | u64::from(slot.number());
            }
        }
        0
    }

    /// Visits every live key, in steps between which other threads can use a large slot.
    pub(crate) fn for_each_key(&mut self, only: Option<Slot>, mut visit: impl FnMut(&Entry)) {
        let mut cursor = self.scan(0, KEYS_PER_STEP, only, &mut visit);
        while cursor != 0 {
            self.locks.pause();
            cursor = self.scan(cursor, KEYS_PER_STEP, only, &mut visit);
        }
    }

    pub(crate) fn random_key(&mut self) -> Option<Vec<u8>> {
        let keyspace = self.locks.keyspace;
        let mut slots: Vec<_> = keyspace.occupied_slots(self.index, Slot::default()).collect();
        let (mut chosen, mut weight, mut samples, mut expired) = (None, 0, 0, 0);
        while samples < SAMPLED_SLOTS && expired < MAX_EXPIRED_PICKS && !slots.is_empty() {
            let index = fastrand::usize(..slots.len());
            let slot = slots[index];
            let data = self.locks.slot(slot);
            let entries = data.visible_entries(self.index);
            let Some((entries, position)) = entries.and_then(|entries| Some((entries, entries.random()?)))
            else {
                keyspace.set_occupied(self.index, slots.swap_remove(index), data.key_count(self.index) > 0);
                continue;
            };
            if entries.at(position).is_expired(self.now) {
                // The slot has to stay locked until the removal is in the journal.
                if self.locks.is_wide() && self.locks.slot(slot).holder().is_none() {
                    self.expire_at(slot, position);
                }
                self.locks.widen();
                expired += 1;
                continue;
            }
            slots.swap_remove(index);
            (weight, samples) = (weight + entries.len(), samples + 1);
            if fastrand::usize(..weight) < entries.len() {
                chosen = Some(entries.at(position).key().to_vec());
            }
        }
        chosen
    }

    /// Locks every slot, and returns a flight, or a primary's transaction, that is under way in any of them.
    pub(crate) fn lock_all(&mut self) -> Option<Flight> {
        self.locks.lock_all();
        let is_primary = self.locks.keyspace.is_in(Custody::Primary);
        Slot::all().find_map(|slot| {
            let data = self.locks.slot(slot);
            data.observers()?.any_flight().or_else(|| data.holder().filter(|_| is_primary))
        })
    }

    /// Empties the database, after `lock_all`. Returns what it held, for the caller to free.
    pub(crate) fn flush(&mut self) -> Flushed {
        let (db, keyspace) = (self.index, self.locks.keyspace);
        let mut databases = Vec::new();
        for slot in keyspace.occupied_slots(db, Slot::default()) {
            let awaited = |key: &[u8]| self.ready.push_back(ReadyKey { db, key: key.to_vec() });
            databases.extend(self.locks.take_database(slot, db, awaited));
        }
        self.activity.changes += databases.iter().map(|database| database.entries.len() as u64).sum::<u64>();
        Flushed(databases)
    }

    /// Removes up to `limit` expired keys of a slot, and returns whether more may be left.
    pub(crate) fn expire_due(&mut self, slot: Slot, mut limit: usize) -> bool {
        let data = self.locks.slot(slot);
        if data.is_hidden() || data.holder().is_some() {
            return false;
        }
        let (keyspace, mut earliest) = (self.locks.keyspace, UnixMillis::MAX);
        for index in DbIndex::all() {
            while let Some(database) = self.locks.slot(slot).database(index) {
                if !keyspace.may_discard() {
                    return false;
                }
                let Some(position) = database.next_expired(self.now) else {
                    earliest = earliest.min(database.earliest_deadline().unwrap_or(UnixMillis::MAX));
                    break;
                };
                let Some(rest) = limit.checked_sub(1) else { return true };
                limit = rest;
                self.within(index, |db| db.expire_at(slot, position));
            }
        }
        keyspace.due(slot).store(earliest, Relaxed);
        false
    }
}

/// The keys that a flush removed. Dropping it frees them on the spot.
pub(crate) struct Flushed(Vec<std::sync::Arc<super::database::Database>>);

impl Flushed {
    pub(crate) fn free_later(self) {
        drop(reclaim::Batch(self.0));
    }
}

impl Keyspace {
    /// Whether the slot may hold a key that expired before `now`.
    pub(crate) fn is_due(&self, slot: Slot, now: UnixMillis) -> bool {
        self.due(slot).load(Relaxed) < now
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn counts_scans_and_expiry_match_a_model() {
        let keyspace = Keyspace::leak_new();
        let mut random = fastrand::Rng::with_seed(1);
        let mut db = Db::new(keyspace, 0);
        db.index = DbIndex::new(3).unwrap();
        let mut model: BTreeMap<Vec<u8>, Option<UnixMillis>> = BTreeMap::new();
        for _ in 0..30 {
            for _ in 0..1000 {
                let number = random.u32(..3000);
                let key =
                    if number.is_multiple_of(2) { format!("{{one}}{number}") } else { number.to_string() }
                        .into_bytes();
                let deadline = random.bool().then(|| db.now + random.i64(0..100));
                match random.u32(..6) {
                    0 => assert_eq!(db.delete(&key), model.remove(&key).is_some()),
                    1 => {
                        db.set_deadline(&key, deadline);
                        model.entry(key).and_modify(|old| *old = deadline);
                    }
                    _ => {
                        db.set_string(&key, &vec![0; random.usize(..3)], deadline);
                        model.insert(key, deadline);
                    }
                }
            }
            db.now += 10;
            model.retain(|_, deadline| deadline.is_none_or(|deadline| deadline >= db.now));
            let (mut cursor, mut seen) = (None, BTreeMap::new());
            while cursor != Some(0) {
                let visit =
                    |entry: &Entry| assert!(seen.insert(entry.key().to_vec(), entry.deadline()).is_none());
                cursor = Some(db.scan(cursor.unwrap_or(0), 50, None, visit));
            }
            assert_eq!(seen, model);
            for slot in Slot::all() {
                while keyspace.is_due(slot, db.now) && db.expire_due(slot, 5) {}
            }
            db.locks.release();
            assert_eq!(keyspace.key_count(db.index), model.len());
            assert_eq!(keyspace.volatile_count(db.index), model.values().flatten().count());
            assert!(model.contains_key(&db.random_key().unwrap()));
        }
        db.lock_all();
        db.flush();
        db.locks.release();
        assert_eq!((keyspace.key_count(db.index), keyspace.volatile_count(db.index)), (0, 0));
        assert_eq!(db.random_key(), None);
    }
}
