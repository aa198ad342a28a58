//! The 16,384 slots behind their locks, and the summaries that spare a walk over all of them.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use slotwise_common::slot::Slot;

use super::UnixMillis;
use super::database::DbIndex;
use super::hold::{Hold, HoldNotice};
use super::serving::Serving;
use super::slot_data::SlotData;

/// Threads count keys in separate cache lines, until there are more threads than this.
const TALLIES: usize = 32;
const OCCUPANCY_WORDS: usize = Slot::COUNT / 64;

#[derive(Default)]
#[repr(align(64))]
pub(super) struct SlotCell(pub(super) Mutex<SlotData>);

const _: () = assert!(size_of::<SlotCell>() == 64);

/// One thread's share of the number of keys, and of keys with a deadline, in each database.
#[derive(Default)]
#[repr(align(64))]
struct Tally([[AtomicI64; 2]; DbIndex::COUNT]);

/// Every script writes to it, so it is kept out of the cache line that every request reads.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct WideCell(pub(super) Mutex<()>);

/// Who decides that a key has gone. All but a primary leave an expired key in place, hidden from readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Custody {
    Primary,
    /// A primary whose writes are paused, and whose replicas have been told that nothing more will come.
    Frozen,
    Replica,
}

pub(crate) struct Keyspace {
    pub(super) slots: Box<[SlotCell; Slot::COUNT]>,
    /// Whoever waits for another lock while holding a slot's must hold this one first. All others
    /// hold one slot and wait for nothing, so there can be no cycle.
    pub(super) wide: WideCell,
    pub(super) notice: HoldNotice,
    pub(super) custody: AtomicU8,
    is_loading: AtomicBool,
    records_effects: AtomicBool,
    /// For each slot, a time before which none of its keys expires.
    due: Box<[AtomicI64; Slot::COUNT]>,
    /// For each database, a bit for each slot that may have keys. Readers clear the stale ones.
    occupancy: Box<[[AtomicU64; OCCUPANCY_WORDS]; DbIndex::COUNT]>,
    tallies: Box<[Tally; TALLIES]>,
    pub(super) slots_by_state: [AtomicUsize; Serving::NAMES.len()],
    pub(super) on_slot_left: OnceLock<Box<dyn Fn(Slot) + Send + Sync>>,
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

    pub(super) fn count(&self, db: DbIndex, keys: i64, volatile: i64) {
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
