//! The 16,384 slots, their locks, and the summaries that spare a walk over all of them.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard};
use slotwise_common::slot::Slot;

use super::database::{Database, DbIndex};
use super::hold::{Hold, HoldNotice};
use super::serving::Serving;
use super::slot_data::SlotData;
use super::{UnixMillis, reclaim};

/// Threads count keys in separate cache lines, until there are more threads than this.
const TALLIES: usize = 32;
const OCCUPANCY_WORDS: usize = Slot::COUNT / 64;

#[derive(Default)]
#[repr(align(64))]
struct SlotCell(Mutex<SlotData>);

const _: () = assert!(size_of::<SlotCell>() == 64);

/// One thread's share of the number of keys, and of keys with a deadline, in each database.
#[derive(Default)]
#[repr(align(64))]
struct Tally([[AtomicI64; 2]; DbIndex::COUNT]);

/// Every script writes to it, so it is kept out of the cache line that every request reads.
#[derive(Default)]
#[repr(align(128))]
struct WideCell(Mutex<()>);

/// Who decides that a key has gone. All but a primary leave an expired key in place, hidden from readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Custody {
    Primary,
    /// A primary whose writes are paused, and whose replicas have been told that nothing more will come.
    Frozen,
    Replica,
}

pub(crate) struct Keyspace {
    slots: Box<[SlotCell; Slot::COUNT]>,
    /// Whoever waits for another lock while holding a slot's must hold this one first. All others
    /// hold one slot and wait for nothing, so there can be no cycle.
    wide: WideCell,
    notice: HoldNotice,
    custody: AtomicU8,
    is_loading: AtomicBool,
    records_effects: AtomicBool,
    /// For each slot, a time before which none of its keys expires.
    due: Box<[AtomicI64; Slot::COUNT]>,
    /// For each database, a bit for each slot that may have keys. Readers clear the stale ones.
    occupancy: Box<[[AtomicU64; OCCUPANCY_WORDS]; DbIndex::COUNT]>,
    tallies: Box<[Tally; TALLIES]>,
    slots_by_state: [AtomicUsize; Serving::NAMES.len()],
    on_slot_left: OnceLock<Box<dyn Fn(Slot) + Send + Sync>>,
}

fn boxed_array<T, const LEN: usize>(make: impl FnMut() -> T) -> Box<[T; LEN]> {
    let items: Box<[T]> = std::iter::repeat_with(make).take(LEN).collect();
    items.try_into().unwrap_or_else(|_| unreachable!("it has LEN items"))
}

impl Keyspace {
    /// An empty keyspace with every slot unassigned. It lasts as long as the process.
    pub(crate) fn leak_new() -> &'static Self {
        let keyspace = Self {
            slots: boxed_array(SlotCell::default),
            wide: WideCell::default(),
            notice: HoldNotice::default(),
            custody: AtomicU8::new(Custody::Primary as u8),
            is_loading: AtomicBool::new(false),
            records_effects: AtomicBool::new(false),
            due: boxed_array(|| AtomicI64::new(UnixMillis::MAX)),
            occupancy: boxed_array(|| std::array::from_fn(|_| AtomicU64::new(0))),
            tallies: boxed_array(Tally::default),
            slots_by_state: Default::default(),
            on_slot_left: OnceLock::new(),
        };
        keyspace.slots_by_state[Serving::Unassigned.index()].store(Slot::COUNT, Relaxed);
        Box::leak(Box::new(keyspace))
    }

    /// Names what is done, under the slot's lock, whenever a slot is no longer served here.
    pub(crate) fn on_slot_left(&self, action: impl Fn(Slot) + Send + Sync + 'static) {
        self.on_slot_left.get_or_init(|| Box::new(action));
    }

    /// Names what a thread does between two tries at a lock that a busy script holds.
    pub(crate) fn on_busy_wait(&self, wait: fn()) {
        self.notice.busy_wait.get_or_init(|| wait);
    }

    /// For the holder of the wide lock, who goes back to `Hold::Brief` before releasing it.
    pub(crate) fn announce_hold(&self, hold: Hold) {
        self.notice.announce(hold);
    }

    /// Whether a script has run past `busy-reply-threshold`.
    #[inline]
    pub(crate) fn is_busy(&self) -> bool {
        self.notice.has_reached(Hold::Busy)
    }

    #[inline]
    pub(crate) fn is_in(&self, custody: Custody) -> bool {
        self.custody.load(Relaxed) == custody as u8
    }

    /// Whether keys are coming in from a file, so that no client may see them.
    #[inline]
    pub(crate) fn is_loading(&self) -> bool {
        self.is_loading.load(Relaxed)
    }

    pub(crate) fn set_loading(&self, is_loading: bool) {
        self.is_loading.store(is_loading, Relaxed);
    }

    /// Whether keys may expire or be evicted. The answer holds for as long as a slot stays locked.
    #[inline]
    pub(crate) fn may_discard(&self) -> bool {
        self.is_in(Custody::Primary) && !self.is_loading()
    }

    #[inline]
    pub(super) fn records_effects(&self) -> bool {
        self.records_effects.load(Relaxed)
    }

    /// It may only be turned on while every slot is locked, or a command could record half of what it does.
    pub(crate) fn set_records_effects(&self, records: bool) {
        self.records_effects.store(records, Relaxed);
    }

    pub(crate) fn locks(&'static self) -> Locks {
        Locks { keyspace: self, current: None, wide: None, has_waited: false, uncounted: Default::default() }
    }

    pub(crate) fn key_count(&self, db: DbIndex) -> usize {
        self.total(db, 0)
    }

    pub(crate) fn volatile_count(&self, db: DbIndex) -> usize {
        self.total(db, 1)
    }

    fn total(&self, db: DbIndex, column: usize) -> usize {
        self.tallies.iter().map(|tally| tally.0[db.index()][column].load(Relaxed)).sum::<i64>().max(0)
            as usize
    }

    fn count(&self, db: DbIndex, keys: i64, volatile: i64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static TALLY: usize = THREADS.fetch_add(1, Relaxed) % TALLIES);
        let counters = &self.tallies[TALLY.with(|index| *index)].0[db.index()];
        for (counter, change) in counters.iter().zip([keys, volatile]).filter(|(_, change)| *change != 0) {
            counter.fetch_add(change, Relaxed);
        }
    }

    pub(crate) fn slots_by_state(&self) -> impl Iterator<Item = (&'static str, usize)> {
        Serving::NAMES.into_iter().zip(self.slots_by_state.iter().map(|count| count.load(Relaxed)))
    }

    /// Written only under the slot's lock.
    pub(super) fn due(&self, slot: Slot) -> &AtomicI64 {
        &self.due[slot.index()]
    }

    /// Called only under the slot's lock.
    pub(super) fn set_occupied(&self, db: DbIndex, slot: Slot, occupied: bool) {
        let (word, bit) = (&self.occupancy[db.index()][slot.index() / 64], 1 << (slot.index() % 64));
        if (word.load(Relaxed) & bit != 0) != occupied {
            word.fetch_xor(bit, Relaxed);
        }
    }

    /// Exact for a slot from which no key has gone since its serving state last changed.
    pub(crate) fn may_have_keys(&self, slot: Slot) -> bool {
        self.occupancy
            .iter()
            .any(|words| words[slot.index() / 64].load(Relaxed) >> (slot.index() % 64) & 1 == 1)
    }

    /// The slots from `first` on that may have keys in this database.
    pub(crate) fn occupied_slots(&self, db: DbIndex, first: Slot) -> impl Iterator<Item = Slot> {
        let words = self.occupancy[db.index()].iter().enumerate().skip(first.index() / 64);
        let slots = words.flat_map(|(index, word)| {
            let nonzero = |bits: &u64| *bits != 0;
            let lowest_first = |bits: &u64| Some(bits & (bits - 1)).filter(|bits| *bits != 0);
            std::iter::successors(Some(word.load(Relaxed)).filter(nonzero), lowest_first)
                .map(move |bits| Slot::from_low_bits(index as u64 * 64 + u64::from(bits.trailing_zeros())))
        });
        slots.skip_while(move |slot| *slot < first)
    }
}

type SlotGuard = MutexGuard<'static, SlotData>;

/// The slot locks that one piece of work holds. It starts narrow, holding one slot at a time; once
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
