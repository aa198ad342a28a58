//! A slot's part in an atomic migration: the source's changes are collected, and the target's keys are hidden.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use tokio::sync::watch;

use super::overhead::Overhead;
use super::{DbIndex, Flight, sharable};

/// Changes are kept, and sent, in pieces of about this size.
pub(crate) const PIECE_BYTES: usize = 128 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The export has yet to come to it, so its changes are of no concern.
    Ahead,
    /// Its snapshot is being sent, and its changes have to follow that.
    Copying,
    Copied,
    /// It is being imported.
    Hidden,
    /// It has been imported, and is served once that is on disk.
    Arrived,
}

pub(crate) struct Passage {
    pub(crate) gate: Arc<Gate>,
    pub(crate) stage: Stage,
}

/// Which requests have to wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Barrier {
    #[default]
    None,
    Writes,
    All,
}

/// What the slots of one migration have in common. Its lock is the last in any order.
#[derive(Default)]
pub(crate) struct Gate(Mutex<State>);

#[derive(Default)]
struct State {
    barrier: Barrier,
    ready: VecDeque<Vec<u8>>,
    /// Those of the slot that is being copied.
    deferred: VecDeque<Vec<u8>>,
    queued: Overhead,
    /// Writers wait while more than this is queued.
    allowance: usize,
    /// The parts of large values that writers have copied, since the snapshot still needs them.
    copied_parts: Overhead,
    snapshot: Arc<Overhead>,
    peak_bytes: usize,
    /// Dropped to let the waiting requests try again.
    waiting: Option<watch::Sender<()>>,
}

impl State {
    fn note_peak(&mut self) {
        let retained = self.queued.bytes() + self.copied_parts.bytes() + self.snapshot.bytes();
        self.peak_bytes = self.peak_bytes.max(retained);
    }

    fn wait(&mut self) -> Flight {
        Flight(self.waiting.get_or_insert_default().subscribe())
    }
}

/// A change on its way to a target: its slot, its database, and a request.
pub(crate) fn write_change(out: &mut Vec<u8>, slot: Slot, db: DbIndex, request: &[impl AsRef<[u8]>]) {
    write_place(out, slot, db);
    encode::request(out, request);
}

pub(crate) fn write_place(out: &mut Vec<u8>, slot: Slot, db: DbIndex) {
    out.extend(slot.number().to_le_bytes());
    out.push(db.index() as u8);
}

pub(crate) fn read_place(input: &mut &[u8]) -> Option<(Slot, DbIndex)> {
    let &[low, high, db] = input.split_off(..3)? else { return None };
    Slot::new(u16::from_le_bytes([low, high])).zip(DbIndex::new(db.into()))
}

impl Passage {
    pub(super) fn is_recording(&self) -> bool {
        matches!(self.stage, Stage::Copying | Stage::Copied)
    }

    /// What a request has to wait for. Only one that `can_be_slowed` waits for the queue to shrink.
    pub(crate) fn obstacle(&self, is_write: bool, can_be_slowed: bool) -> Option<Flight> {
        // What this thread has copied so far was not for this migration.
        sharable::take_copied_bytes();
        let mut state = self.gate.0.lock();
        let has_to_wait = match state.barrier {
            Barrier::All => true,
            Barrier::Writes => is_write,
            Barrier::None => {
                is_write && can_be_slowed && self.is_recording() && state.queued.bytes() > state.allowance
            }
        };
        has_to_wait.then(|| state.wait())
    }

    #[cold]
    pub(super) fn record(&self, slot: Slot, db: DbIndex, request: &[impl AsRef<[u8]>]) {
        let state = &mut *self.gate.0.lock();
        let pieces = if self.stage == Stage::Copying { &mut state.deferred } else { &mut state.ready };
        let mut piece = pieces.pop_back_if(|piece| piece.len() < PIECE_BYTES).unwrap_or_default();
        let before = piece.len();
        write_change(&mut piece, slot, db, request);
        state.queued.add(piece.len() - before);
        if piece.len() >= PIECE_BYTES {
            piece.shrink_to_fit();
        }
        pieces.push_back(piece);
        if self.stage == Stage::Copying {
            state.copied_parts.add(sharable::take_copied_bytes());
        }
        state.note_peak();
    }
}

impl Gate {
    /// A request that has been admitted before may still be running, under its slot's lock.
    pub(crate) fn set_barrier(&self, barrier: Barrier) {
        let mut state = self.0.lock();
        (state.barrier, state.waiting) = (barrier, None);
    }

    /// What to wait for while the slots may have two owners.
    pub(crate) fn handover(&self) -> Option<Flight> {
        let mut state = self.0.lock();
        (state.barrier == Barrier::All).then(|| state.wait())
    }

    pub(crate) fn set_allowance(&self, allowance: usize) {
        let mut state = self.0.lock();
        state.allowance = allowance;
        if state.barrier == Barrier::None && state.queued.bytes() <= allowance {
            state.waiting = None;
        }
    }

    pub(crate) fn queued_bytes(&self) -> usize {
        self.0.lock().queued.bytes()
    }

    /// The most that has been retained at once, in copies and in changes.
    pub(crate) fn peak_bytes(&self) -> usize {
        let mut state = self.0.lock();
        state.note_peak();
        state.peak_bytes
    }

    pub(crate) fn next_piece(&self) -> Option<Vec<u8>> {
        let mut state = self.0.lock();
        state.ready.pop_front().inspect(|piece| state.queued.subtract(piece.len()))
    }

    pub(super) fn begin_copy(&self, snapshot: Arc<Overhead>) {
        self.0.lock().snapshot = snapshot;
    }

    /// Under the lock of the slot that has been copied.
    pub(super) fn end_copy(&self) {
        let state = &mut *self.0.lock();
        state.ready.append(&mut state.deferred);
        (state.copied_parts, state.snapshot) = Default::default();
    }

    /// No slot has it any more.
    pub(crate) fn close(&self) {
        let mut state = self.0.lock();
        *state = State { peak_bytes: state.peak_bytes, ..State::default() };
    }
}

impl super::Locks {
    /// Gives the slot as it is now, and has its changes collected from here on.
    pub(crate) fn begin_copy(&mut self, slot: Slot, gate: &Arc<Gate>) -> super::Snapshot {
        self.set_passage(slot, gate, Stage::Copying);
        let snapshot = super::Snapshot::of([slot].into_iter(), self);
        gate.begin_copy(Arc::clone(&snapshot.overhead));
        snapshot
    }

    pub(crate) fn end_copy(&mut self, slot: Slot, gate: &Arc<Gate>) {
        self.set_passage(slot, gate, Stage::Copied);
        gate.end_copy();
    }

    pub(crate) fn set_passage(&mut self, slot: Slot, gate: &Arc<Gate>, stage: Stage) {
        self.replace_passage(slot, Some(Passage { gate: Arc::clone(gate), stage }));
    }

    /// `None` unless the slot is in this gate's migration.
    pub(crate) fn stage(&mut self, slot: Slot, gate: &Arc<Gate>) -> Option<Stage> {
        self.slot(slot)
            .passage()
            .filter(|passage| Arc::ptr_eq(&passage.gate, gate))
            .map(|passage| passage.stage)
    }

    pub(crate) fn end_passage(&mut self, slot: Slot, gate: &Arc<Gate>) {
        if self.stage(slot, gate).is_some() {
            self.replace_passage(slot, None);
        }
    }

    /// Hidden keys are left out of the keyspace's counts.
    fn replace_passage(&mut self, slot: Slot, passage: Option<Passage>) {
        let data = self.slot(slot);
        let was_hidden = data.is_hidden();
        data.set_passage(passage);
        let sign = i64::from(was_hidden) - i64::from(data.is_hidden());
        for db in DbIndex::all().take_while(|_| sign != 0) {
            let Some(database) = self.slot(slot).database(db) else { break };
            let [keys, volatile] =
                [database.entries.len(), database.volatile_len()].map(|len| sign * len as i64);
            self.adjust_counts(db, keys, volatile);
        }
    }
}
