//! What a command has done, as requests that do the same wherever and whenever they are run.

use slotwise_common::buffer;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use smallvec::SmallVec;

use super::passage::Passage;
use super::table::Keyed;
use super::{Db, DbIndex, Locks};

bitflags::bitflags! {
    /// Who is to learn of an effect. Scripts choose with `redis.set_repl`, by these numbers.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Audience: u8 {
        const LOG = 1;
        const REPLICAS = 2;
    }
}

struct Record {
    db: DbIndex,
    audience: Audience,
    end: usize,
}

/// The effects of one command, transaction or script, until they go into the journal together.
pub(crate) struct Effects {
    bytes: Vec<u8>,
    records: SmallVec<[Record; 2]>,
    pub(crate) audience: Audience,
    /// The running handler has changed something.
    has_changed: bool,
    /// It has also said how, so its request is not needed.
    is_described: bool,
    /// Some effect is a command's, and not just the expiry or eviction of a key.
    has_writes: bool,
}

impl Default for Effects {
    fn default() -> Self {
        let (bytes, records, has_changed, is_described, has_writes) = Default::default();
        Self { bytes, records, audience: Audience::all(), has_changed, is_described, has_writes }
    }
}

impl Effects {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub(crate) fn has_writes(&self) -> bool {
        self.has_writes
    }

    /// Each encoded request that is meant for `audience`, with its database.
    #[inline]
    pub(crate) fn requests(&self, audience: Audience) -> impl Iterator<Item = (DbIndex, &[u8])> + Clone {
        let spans = self
            .records
            .iter()
            .scan(0, |start, record| Some((record, std::mem::replace(start, record.end)..record.end)));
        spans
            .filter(move |(record, _)| record.audience.contains(audience))
            .map(|(record, span)| (record.db, &self.bytes[span]))
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.records.clear();
        self.has_writes = false;
    }

    /// Removes a slot's keys from every database, and returns how many there were. Servers before Valkey 9
    /// have to be told `by_key`.
    pub(crate) fn drop_slot(&mut self, locks: &mut Locks, slot: Slot, by_key: bool) -> usize {
        let (is_recorded, data) = (locks.keyspace.records_effects(), locks.slot(slot));
        if is_recorded && by_key {
            for db in DbIndex::all() {
                let entries = data.entries(db).into_iter().flat_map(|entries| entries.iter());
                entries.for_each(|entry| self.push(db, Audience::all(), &[b"UNLINK", entry.key()]));
            }
        } else if is_recorded && data.has_keys() {
            self.push(
                DbIndex::default(),
                Audience::all(),
                &["CLUSTER", "FLUSHSLOT", &slot.to_string(), "ASYNC"],
            );
        }
        self.has_writes |= !self.is_empty();
        locks.drop_keys(slot)
    }

    #[inline]
    fn push(&mut self, db: DbIndex, audience: Audience, request: &[impl AsRef<[u8]>]) {
        if self.bytes.capacity() == 0 {
            self.bytes = buffer::lease();
        }
        encode::request(&mut self.bytes, request);
        self.records.push(Record { db, audience, end: self.bytes.len() });
    }
}

impl Drop for Effects {
    #[inline]
    fn drop(&mut self) {
        buffer::release(std::mem::take(&mut self.bytes));
    }
}

impl Db {
    /// Whether anyone reads the running command's effects. It only becomes true while its slot is locked.
    #[inline]
    pub(crate) fn records_effects(&self) -> bool {
        self.locks.keyspace.records_effects() || self.export(self.routed_slot).is_some()
    }

    #[inline]
    fn export(&self, slot: Option<Slot>) -> Option<(Slot, &Passage)> {
        slot.zip(self.locks.held(slot?)?.passage().filter(|passage| passage.is_recording()))
    }

    /// Counts a change that neither WATCH nor blocked clients care about.
    #[inline]
    pub(crate) fn note_change(&mut self) {
        self.activity.changes += 1;
        self.effects.has_changed = true;
    }

    /// Gives an effect of the running handler, for one whose own request would do something else elsewhere.
    #[inline]
    pub(crate) fn describe(&mut self, request: &[impl AsRef<[u8]>]) {
        self.effects.is_described = true;
        if let Some((slot, passage)) = self.export(self.routed_slot) {
            passage.record(slot, self.index, request);
        }
        if self.locks.keyspace.records_effects() {
            self.effects.has_writes = true;
            self.effects.push(self.index, self.effects.audience, request);
        }
    }

    /// Adds a request that changes no key to the effects, so that it lasts exactly if they do.
    pub(crate) fn annotate(&mut self, request: &[&[u8]]) {
        if self.locks.keyspace.records_effects() {
            self.effects.has_writes = true;
            self.effects.push(self.index, Audience::all(), request);
        }
    }

    /// A handler has ended. Its request is its effect, unless it has changed nothing or has described that.
    #[inline]
    pub(crate) fn close_effects(&mut self, request: &[&[u8]]) {
        if self.effects.has_changed && !self.effects.is_described {
            self.describe(request);
        }
        (self.effects.has_changed, self.effects.is_described) = (false, false);
    }

    /// A key has gone without a command asking for that.
    pub(super) fn describe_removal(&mut self, slot: Slot, key: &[u8]) {
        if let Some((slot, passage)) = self.export(Some(slot)) {
            passage.record(slot, self.index, &[b"UNLINK", key]);
        }
        if self.locks.keyspace.records_effects() {
            self.effects.push(self.index, Audience::all(), &[b"UNLINK", key]);
        }
    }
}
