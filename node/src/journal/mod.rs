//! Every change, in one order. Replicas read it from the backlog, and the append-only log from the spool.
//!
//! Effects come in while their slots are still locked, so the order is that in which they were made.
//! The journal's lock is the last in any order. With neither backlog nor spool, no effects are recorded.

mod backlog;
mod cursor;
mod history;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use slotwise_common::resp::encode;
use slotwise_common::resp::encode::{EXEC, MULTI};
use slotwise_common::slot::Slot;

use self::backlog::Backlog;
pub(crate) use self::cursor::Cursor;
pub(crate) use self::history::{HistoryId, Mark, Offset};
use crate::store::{Audience, Custody, DbIndex, Effects, Keyspace, Locks, Overhead};

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const GET_ACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

pub(crate) struct Journal {
    state: Mutex<State>,
    keyspace: &'static Keyspace,
    /// Counts the node's changes of role, and of primary.
    era: AtomicU64,
    /// Where each slot was last written to. It is only kept up while replies wait for a sync or for replicas.
    slot_offsets: Box<[AtomicU64]>,
    /// Enough replicas have had everything up to here.
    confirmed: AtomicU64,
    /// A replica has been seen that is too old for CLUSTER FLUSHSLOT.
    pub(crate) drops_by_key: AtomicBool,
}

struct State {
    end: Mark,
    /// The history from which this one has forked, and where.
    parent: Option<(HistoryId, Offset)>,
    backlog: Option<Backlog>,
    backlog_capacity: usize,
    spool: Option<Spool>,
    /// Where the latest request for acknowledgements ends.
    asked: Offset,
    cursors: u64,
}

/// What the log has yet to take. It leaves out what is only said to replicas.
#[derive(Default)]
struct Spool {
    bytes: Vec<u8>,
    db: Option<DbIndex>,
    overhead: Overhead,
}

/// For INFO.
pub(crate) struct Summary {
    pub(crate) end: Mark,
    pub(crate) parent: Option<(HistoryId, Offset)>,
    pub(crate) backlog: Option<Range<Offset>>,
}

/// Writes requests so that they take effect together, each in its database. Returns whether there were any.
#[inline]
fn write_unit(
    effects: &Effects,
    audience: Audience,
    db: &mut Option<DbIndex>,
    mut write: impl FnMut(&[u8]),
) -> bool {
    let requests = effects.requests(audience);
    let count = requests.clone().take(2).count();
    for (index, (own_db, request)) in requests.enumerate() {
        if db.replace(own_db) != Some(own_db) {
            write(&encode::frame(|out| encode::request(out, &["SELECT", &own_db.to_string()])));
        }
        if index == 0 && count > 1 {
            write(MULTI);
        }
        write(request);
    }
    if count > 1 {
        write(EXEC);
    }
    count > 0
}

impl State {
    #[inline]
    fn append(&mut self, bytes: &[u8]) {
        self.end.offset += bytes.len() as u64;
        if let Some(backlog) = &mut self.backlog {
            backlog.append(bytes);
        }
    }

    fn send(&mut self, bytes: &[u8]) -> Offset {
        self.append(bytes);
        self.backlog.iter_mut().for_each(Backlog::wake_readers);
        self.end.offset
    }

    /// Returns whether the log gets any.
    #[inline]
    fn spool(&mut self, effects: &Effects) -> bool {
        let Some(Spool { bytes, db, overhead }) = &mut self.spool else { return false };
        let has_any = write_unit(effects, Audience::LOG, db, |more| bytes.extend_from_slice(more));
        overhead.set(bytes.capacity());
        has_any
    }

    /// Gives the stream another name from here on. Replicas have to connect again to learn it.
    fn rename(&mut self, history: HistoryId, keeps_parent: bool) {
        let old = std::mem::replace(&mut self.end.history, history);
        self.parent = keeps_parent.then_some((old, self.end.offset));
        self.backlog.iter_mut().for_each(Backlog::dismiss_readers);
    }

    fn is_read(&self) -> bool {
        self.backlog.is_some() || self.spool.is_some()
    }
}

impl Journal {
    pub(crate) fn leak_new(keyspace: &'static Keyspace, backlog_capacity: usize) -> &'static Self {
        let end = Mark { history: HistoryId::random(), offset: 0, db: None };
        let state =
            State { end, parent: None, backlog: None, backlog_capacity, spool: None, asked: 0, cursors: 0 };
        Box::leak(Box::new(Self {
            state: Mutex::new(state),
            keyspace,
            era: AtomicU64::new(0),
            slot_offsets: Slot::all().map(|_| AtomicU64::new(0)).collect(),
            confirmed: AtomicU64::new(0),
            drops_by_key: AtomicBool::new(false),
        }))
    }

    /// Whether the stream is a primary's, passed on byte for byte.
    pub(crate) fn is_relaying(&self) -> bool {
        self.keyspace.is_in(Custody::Replica)
    }

    pub(crate) fn offset(&self) -> Offset {
        self.state.lock().end.offset
    }

    /// `None` while changes go unrecorded.
    pub(crate) fn mark(&self) -> Option<Mark> {
        let state = self.state.lock();
        state.is_read().then_some(state.end)
    }

    pub(crate) fn summary(&self) -> Summary {
        let state = self.state.lock();
        Summary { end: state.end, parent: state.parent, backlog: state.backlog.as_ref().map(Backlog::span) }
    }

    /// Takes the effects, whose slots are locked, and returns where they end.
    #[inline]
    pub(crate) fn commit(&self, effects: &mut Effects) -> Offset {
        let mut state = self.state.lock();
        let is_logged = state.spool(effects);
        if self.is_relaying() {
            // The node was demoted in the middle of a transaction, and its data is no longer the primary's.
            state.rename(HistoryId::random(), false);
        }
        let mut db = state.end.db;
        let is_sent = write_unit(effects, Audience::REPLICAS, &mut db, |bytes| state.append(bytes));
        state.end.db = db;
        effects.clear();
        // Offsets are how the log's progress is told, so whatever it gets has to take some.
        state.send(if is_logged && !is_sent { PING } else { &[] })
    }

    /// Takes one command or transaction of a primary's stream, with the effects that it has had here.
    pub(crate) fn relay(&self, bytes: &[u8], db: DbIndex, effects: &mut Effects) {
        let mut state = self.state.lock();
        state.spool(effects);
        effects.clear();
        state.end.db = Some(db);
        state.send(bytes);
    }

    /// Tells replicas something that is no change to the data. `None` if there can be none to tell.
    pub(crate) fn announce(&self, requests: &[u8]) -> Option<Offset> {
        let mut state = self.state.lock();
        (state.backlog.is_some() && !self.is_relaying()).then(|| state.send(requests))
    }

    /// Shows replicas that the link is alive.
    pub(crate) fn ping(&self) {
        let mut state = self.state.lock();
        if self.has_listeners(&state) {
            state.send(PING);
        }
    }

    /// Has replicas say how far they are once they have come to `offset`, unless that has been asked.
    pub(crate) fn request_acks(&self, offset: Offset) {
        let mut state = self.state.lock();
        if state.asked < offset && self.has_listeners(&state) {
            state.asked = state.send(GET_ACK);
        }
    }

    fn has_listeners(&self, state: &State) -> bool {
        self.keyspace.is_in(Custody::Primary) && state.backlog.as_ref().is_some_and(Backlog::has_readers)
    }

    pub(crate) fn note_written(&self, locks: &Locks, offset: Offset) {
        locks.held_slots().for_each(|slot| self.slot_offsets[slot.index()].store(offset, Relaxed));
    }

    /// Where the last write to any of the locked slots ends.
    pub(crate) fn last_written(&self, locks: &Locks) -> Offset {
        locks.held_slots().map(|slot| self.slot_offsets[slot.index()].load(Relaxed)).max().unwrap_or(0)
    }

    pub(crate) fn confirmed(&self) -> Offset {
        self.confirmed.load(Relaxed)
    }

    pub(crate) fn confirm(&self, offset: Offset) {
        self.confirmed.fetch_max(offset, Relaxed);
    }

    /// Removes a slot's keys, here and wherever the journal is read. Returns how many there were.
    pub(crate) fn drop_slot(&self, locks: &mut Locks, slot: Slot) -> usize {
        let mut effects = Effects::default();
        let count = effects.drop_slot(locks, slot, self.drops_by_key.load(Relaxed));
        if !effects.is_empty() {
            self.commit(&mut effects);
        }
        count
    }

    /// It stays the same for as long as any slot is locked.
    #[inline]
    pub(crate) fn era(&self) -> u64 {
        self.era.load(Relaxed)
    }

    /// Begins an era as a primary or as a replica. A promoted replica's stream forks from its primary's.
    pub(crate) fn change_role(&self, locks: &mut Locks, custody: Custody) {
        locks.set_custody(custody);
        self.era.fetch_add(1, Relaxed);
        self.slot_offsets.iter().chain([&self.confirmed]).for_each(|offset| offset.store(0, Relaxed));
        let mut state = self.state.lock();
        state.asked = 0;
        if custody == Custody::Primary {
            state.rename(HistoryId::random(), true);
            state.end.db = None;
        }
    }

    /// The data has been replaced by that at `mark`. A primary forks there, since it may have had more.
    pub(crate) fn restart_at(&self, mark: Mark) {
        let mut state = self.state.lock();
        (state.end, state.parent, state.asked) = (mark, None, 0);
        state.backlog = Some(Backlog::starting_at(mark.offset, state.backlog_capacity));
        if !self.is_relaying() {
            state.rename(HistoryId::random(), true);
            state.end.db = None;
        }
        self.keyspace.set_records_effects(true);
    }

    /// The primary has taken up this replica's history, perhaps under a new name.
    pub(crate) fn continue_as(&self, history: HistoryId, locks: &mut Locks) {
        self.open_backlog(locks);
        let mut state = self.state.lock();
        if state.end.history != history {
            state.rename(history, true);
        }
    }

    /// The data no longer is what any history says.
    pub(crate) fn disown_history(&self) {
        self.state.lock().rename(HistoryId::random(), false);
    }

    fn open(&self, locks: &mut Locks, open: impl FnOnce(&mut State)) {
        locks.lock_all();
        let mut state = self.state.lock();
        if !state.is_read() {
            state.rename(HistoryId::random(), false);
        }
        open(&mut state);
        self.keyspace.set_records_effects(true);
    }

    fn close(&self, close: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        close(&mut state);
        self.keyspace.set_records_effects(state.is_read());
    }

    fn open_backlog(&self, locks: &mut Locks) {
        self.open(locks, |state| {
            let backlog = || Backlog::starting_at(state.end.offset, state.backlog_capacity);
            state.backlog = Some(state.backlog.take().unwrap_or_else(backlog));
        });
    }

    /// It locks every slot, since a replica may be about to begin reading.
    pub(crate) fn close_unread_backlog(&self, locks: &mut Locks) {
        locks.lock_all();
        self.close(|state| _ = state.backlog.take_if(|backlog| !backlog.has_readers()));
    }

    pub(crate) fn resize_backlog(&self, capacity: usize) {
        let mut state = self.state.lock();
        state.backlog_capacity = capacity;
        if let Some(backlog) = &mut state.backlog {
            backlog.capacity = capacity;
            backlog.trim();
        }
    }

    /// Starts the spool afresh, with every slot locked, and returns where.
    pub(crate) fn open_spool(&self, locks: &mut Locks) -> Mark {
        self.open(locks, |state| state.spool = Some(Spool::default()));
        self.state.lock().end
    }

    pub(crate) fn close_spool(&self) {
        self.close(|state| state.spool = None);
    }

    /// Exchanges the spool's bytes for an empty buffer, and returns where they end.
    pub(crate) fn drain_spool(&self, buffer: &mut Vec<u8>) -> Mark {
        let mut state = self.state.lock();
        if let Some(spool) = &mut state.spool {
            std::mem::swap(&mut spool.bytes, buffer);
            spool.overhead.set(spool.bytes.capacity());
        }
        state.end
    }

    pub(crate) fn spooled_bytes(&self) -> usize {
        self.state.lock().spool.as_ref().map_or(0, |spool| spool.bytes.len())
    }
}
