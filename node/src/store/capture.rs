//! Slots as they were at one instant, read while they go on changing.
//!
//! A `Snapshot` walks each slot's keys in their scan order. A key that it has yet to reach is copied
//! before its first change, and a database that is flushed is handed over whole.

use std::sync::Arc;

use slotwise_common::allocator;
use slotwise_common::slot::Slot;

use super::database::{Database, DbIndex};
use super::entry::Entry;
use super::keyspace::Keyspace;
use super::locks::Locks;
use super::overhead::Overhead;
use super::reclaim;
use super::table::{self, Keyed, Table};

/// One step under a slot's lock visits about this many keys, or this many bytes of them.
const STEP_KEYS: usize = 512;
const STEP_BYTES: usize = 128 * 1024;
/// How many of a value's parts, or of a database's keys, its size is judged by.
const SAMPLES: usize = 5;

/// A key whose present state is of no concern to the snapshot.
#[derive(Clone)]
struct Settled {
    entry: Entry,
    /// The entry is the key's earlier state. Otherwise it only names a key that is new, or already visited.
    is_owed: bool,
}

impl Keyed for Settled {
    fn key(&self) -> &[u8] {
        self.entry.key()
    }
}

/// What a snapshot still needs of one database of a slot.
struct Remainder {
    db: DbIndex,
    /// The keys before this point of the scan order have been visited.
    cursor: u32,
    settled: Table<Settled>,
    /// The database, once it has been flushed.
    flushed: Option<Arc<Database>>,
    retained_bytes: usize,
}

impl Remainder {
    fn pass_over(&mut self, key: &[u8]) -> usize {
        self.settle(|| Settled { entry: Entry::string(key, b"", None), is_owed: false })
    }

    /// Returns the bytes that this takes. A large value takes few, since it shares its parts.
    fn settle(&mut self, settled: impl FnOnce() -> Settled) -> usize {
        let (_, bytes) = allocator::measured(|| self.settled.insert_new(settled()));
        self.retained_bytes += bytes;
        bytes
    }
}

/// One snapshot's claim on one slot.
pub(super) struct Capture {
    /// Also tells the snapshot from others.
    overhead: Arc<Overhead>,
    /// The last is being visited.
    remainders: Vec<Remainder>,
}

impl Capture {
    fn remainder(&mut self, db: DbIndex) -> Option<&mut Remainder> {
        self.remainders.iter_mut().find(|remainder| remainder.db == db && remainder.flushed.is_none())
    }

    /// Comes before a key is created, changed or removed.
    pub(super) fn preserve(&mut self, db: DbIndex, key: &[u8], entry: Option<&mut Entry>) {
        let Some(remainder) = self.remainder(db) else { return };
        if table::is_scanned_before(key, remainder.cursor) || remainder.settled.locate(key).is_some() {
            return;
        }
        let bytes = match entry {
            Some(entry) => remainder.settle(|| Settled { entry: detach(entry), is_owed: true }),
            None => remainder.pass_over(key),
        };
        self.overhead.add(bytes);
    }

    pub(super) fn inherit(&mut self, db: DbIndex, database: &Arc<Database>) {
        let Some(remainder) = self.remainder(db) else { return };
        let entries = &database.entries;
        let sampled: usize = entries.iter().take(SAMPLES).map(|entry| entry.memory_usage(SAMPLES)).sum();
        let bytes = sampled / entries.len().clamp(1, SAMPLES) * entries.len();
        remainder.flushed = Some(Arc::clone(database));
        remainder.retained_bytes += bytes;
        self.overhead.add(bytes);
    }
}

fn detach(entry: &mut Entry) -> Entry {
    if entry.memory_usage(SAMPLES) > STEP_BYTES {
        entry.share_parts();
    }
    entry.clone()
}

/// It locks slots as it is dropped, so its thread must hold none then.
pub(crate) struct Snapshot {
    keyspace: &'static Keyspace,
    pub(super) overhead: Arc<Overhead>,
    /// The last is being visited.
    slots: Vec<Slot>,
    keys: usize,
}

/// Keys that a step has left to be visited with no lock held.
pub(crate) struct Detached {
    pub(crate) db: DbIndex,
    large: Vec<Entry>,
    settled: Table<Settled>,
    /// Their share of the snapshot's overhead.
    bytes: usize,
    overhead: Arc<Overhead>,
}

impl Drop for Detached {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.overhead.subtract(self.bytes);
        }
        if self.bytes > STEP_BYTES || !self.large.is_empty() {
            reclaim::drop_later((std::mem::take(&mut self.large), std::mem::take(&mut self.settled)));
        }
    }
}

impl Detached {
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        let owed = self.settled.iter().filter(|settled| settled.is_owed).map(|settled| &settled.entry);
        self.large.iter().chain(owed)
    }
}

impl Snapshot {
    /// The instant is the present one if `locks` holds all of the slots.
    pub(crate) fn of(slots: impl DoubleEndedIterator<Item = Slot>, locks: &mut Locks) -> Self {
        let mut snapshot =
            Self { keyspace: locks.keyspace, overhead: Arc::default(), slots: Vec::new(), keys: 0 };
        for slot in slots.rev() {
            let data = locks.slot(slot);
            let occupied = DbIndex::all().rev().filter(|db| data.key_count(*db) > 0);
            let remainder =
                |db| Remainder { db, cursor: 0, settled: Table::default(), flushed: None, retained_bytes: 0 };
            let mut remainders = Vec::with_capacity(occupied.clone().count());
            remainders.extend(occupied.inspect(|db| snapshot.keys += data.key_count(*db)).map(remainder));
            if !remainders.is_empty() {
                let capture = Capture { overhead: Arc::clone(&snapshot.overhead), remainders };
                data.update_captures(|captures| captures.push(capture));
                snapshot.slots.push(slot);
            }
        }
        snapshot
    }

    pub(crate) fn key_count(&self) -> usize {
        self.keys
    }

    /// Visits some keys of one database under their slot's lock, and gives others of the same. `None` is the end.
    pub(crate) fn step(&mut self, mut visit: impl FnMut(DbIndex, &Entry)) -> Option<Detached> {
        let (slot, mut locks) = (*self.slots.last()?, self.keyspace.locks());
        let data = locks.slot(slot);
        let mut capture = data.update_captures(|captures| self.take_from(captures))?;
        let remainder = capture.remainders.last_mut()?;
        let (db, flushed) = (remainder.db, remainder.flushed.clone());
        let entries = flushed.as_deref().map_or_else(|| &data.database_mut(db).entries, |kept| &kept.entries);

        let (mut bytes, mut visited, mut large, mut is_cut_short) = (0, Vec::new(), Vec::new(), false);
        let next = entries.scan(remainder.cursor, STEP_KEYS, |entry| {
            if !remainder.settled.is_empty() && remainder.settled.locate(entry.key()).is_some() {
                return;
            }
            is_cut_short |= bytes > STEP_BYTES;
            if !is_cut_short {
                let size = entry.memory_usage(SAMPLES);
                bytes += size;
                visited.push(entry);
                if size > STEP_BYTES { large.push(entry.key().to_vec()) } else { visit(db, entry) }
            }
        });
        if is_cut_short {
            self.overhead.add(visited.iter().map(|entry| remainder.pass_over(entry.key())).sum());
        } else {
            remainder.cursor = next;
        }
        let mut detached = Detached {
            db,
            large: Vec::new(),
            settled: Table::default(),
            bytes: 0,
            overhead: Arc::clone(&self.overhead),
        };
        if flushed.is_none() && !large.is_empty() {
            let entries = &mut data.database_mut(db).entries;
            let copies = large.iter().filter_map(|key| entries.get_mut(key).map(detach));
            (detached.large, detached.bytes) = allocator::measured(|| copies.collect());
            self.overhead.add(detached.bytes);
        }
        if let Some(finished) = capture.remainders.pop_if(|_| !is_cut_short && next == 0) {
            detached.bytes += finished.retained_bytes;
            detached.settled = finished.settled;
        }
        if capture.remainders.is_empty() {
            self.slots.pop();
        } else {
            data.update_captures(|captures| captures.push(capture));
        }
        locks.pause();
        if let Some(flushed) = flushed {
            detached.large.extend(large.iter().filter_map(|key| flushed.entries.get(key).cloned()));
        }
        Some(detached)
    }

    fn take_from(&self, captures: &mut Vec<Capture>) -> Option<Capture> {
        captures.extract_if(.., |capture| Arc::ptr_eq(&capture.overhead, &self.overhead)).next()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let mut locks = self.keyspace.locks();
        let abandoned =
            self.slots.iter().map(|slot| locks.slot(*slot).update_captures(|all| self.take_from(all)));
        let abandoned: Vec<_> = abandoned.collect();
        if !abandoned.is_empty() {
            reclaim::drop_later(abandoned);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::settings::NodeSettings;
    use crate::store::Db;
    use crate::store::types::hash::Hash;
    use crate::store::types::list::{ChunkLimit, End, List};
    use crate::store::types::set::Set;
    use crate::store::types::sorted_set::SortedSet;
    use crate::store::types::stream::{PartLimits, Stream, StreamId, Threshold, Trim};

    type Contents = BTreeMap<(usize, Vec<u8>), (Option<i64>, Vec<u8>)>;

    fn note(contents: &mut Contents, db: DbIndex, entry: &Entry) {
        let mut payload = Vec::new();
        crate::persistence::rdb::write_payload(entry, &mut payload);
        let earlier = contents.insert((db.index(), entry.key().to_vec()), (entry.deadline(), payload));
        assert_eq!(earlier, None, "a key was visited twice");
    }

    fn contents(db: &mut Db) -> Contents {
        let mut contents = Contents::new();
        for index in DbIndex::all() {
            db.within(index, |db| db.for_each_key(None, |entry| note(&mut contents, index, entry)));
        }
        contents
    }

    fn change_collections(db: &mut Db, random: &mut fastrand::Rng) {
        let (settings, number) = (NodeSettings::default(), random.u32(..20_000));
        let text = format!("{number:020}").into_bytes();
        let adds = random.u8(..4) > 0;
        db.index = DbIndex::default();
        let hash = db.write_or_create::<Hash>(b"{a}hash").unwrap();
        _ = if adds { hash.insert(&text, &text, Hash::limits(&settings)) } else { hash.remove(&text) };
        let set = db.write_or_create::<Set>(b"{b}set").unwrap();
        _ = if adds { set.insert(&text, Set::limits(&settings)) } else { set.remove(&text) };
        let sorted = db.write_or_create::<SortedSet>(b"{b}sorted").unwrap();
        if adds {
            sorted.update(&text, SortedSet::limits(&settings), |_| Some(random.f64()));
        } else {
            sorted.remove(&text);
        }
        let list = db.write_or_create::<List>(b"{c}list").unwrap();
        if adds {
            list.push(End::Back, &text, ChunkLimit::new(-2))
        } else {
            list.discard(End::Front, 1)
        }
        let log = &mut db.write_or_create::<Stream>(b"{c}stream").unwrap().log;
        log.append(
            StreamId::new(log.last_id.millis + 1, 0),
            &[[b"f", &text]],
            PartLimits { entries: 100, bytes: 0 },
        );
        log.trim(Trim::Exact(Threshold::MaxLen(8000)));
    }

    fn change_strings(db: &mut Db, random: &mut fastrand::Rng) {
        let key = format!("{{{}}}{}", random.char('a'..='c'), random.u32(..2000)).into_bytes();
        db.index = DbIndex::new(random.i64(0..2)).unwrap();
        match random.u8(..8) {
            0 => _ = db.delete(&key),
            1 => db.set_deadline(&key, Some(random.i64(1..1000))),
            2 => db.write_or_create_string(&key).unwrap().push(b'x'),
            3 => _ = db.insert(Entry::string(&key, &vec![0; random.usize(..3000)], None)),
            _ => db.set_string(&key, &[random.u8(..)], None),
        }
    }

    #[test]
    fn snapshots_hold_their_instants_whatever_changes_meanwhile() {
        for seed in 0..4 {
            let (mut db, mut random) = (Db::new(Keyspace::leak_new(), 0), fastrand::Rng::with_seed(seed));
            let mut snapshots = Vec::new();
            for _ in 0..2 {
                for _ in 0..12_000 {
                    change_strings(&mut db, &mut random);
                    change_collections(&mut db, &mut random);
                }
                snapshots.push((
                    contents(&mut db),
                    Snapshot::of(Slot::all(), &mut db.locks),
                    Contents::new(),
                ));
            }
            while snapshots.iter().any(|(_, snapshot, _)| !snapshot.slots.is_empty()) {
                db.locks.release();
                let (_, snapshot, seen) = &mut snapshots[random.usize(..2)];
                let detached = snapshot.step(|db, entry| note(seen, db, entry));
                for _ in 0..random.usize(..200) {
                    change_strings(&mut db, &mut random);
                    change_collections(&mut db, &mut random);
                }
                detached.iter().for_each(|all| all.entries().for_each(|entry| note(seen, all.db, entry)));
                match random.u8(..40) {
                    0 => drop(db.flush()),
                    1 => _ = db.locks.drop_keys(Slot::of_key(b"b")),
                    2 => (db.now, _) = (db.now + 300, db.expire_due(Slot::of_key(b"a"), 1000)),
                    _ => {}
                }
            }
            db.locks.release();
            for (expected, snapshot, seen) in snapshots {
                assert!(expected.iter().all(|(key, value)| seen.get(key) == Some(value)), "seed {seed}");
                assert_eq!((seen.len(), snapshot.key_count()), (expected.len(), expected.len()));
                assert_eq!(snapshot.overhead.bytes(), 0);
            }
        }
    }
}
