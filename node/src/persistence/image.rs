//! A node's data at one instant, on its way into an RDB file or out of one.

use std::io::{self, Read, Write};

use slotwise_common::number::{parse_i64, parse_u64};
use slotwise_common::slot::Slot;
use slotwise_common::text::excerpt;

use super::rdb::{FileReader, FileWriter, Item};
use super::window::Window;
use crate::journal::{HistoryId, Mark};
use crate::node::Node;
use crate::replication::LinkState;
use crate::request::Error;
use crate::scripting::OnConflict;
use crate::spanning;
use crate::store::table::Keyed;
use crate::store::{Db, DbIndex, Locks, Snapshot, unix_millis};

/// Valkey's note of the slots that are migrating or importing, for a replica.
const OPEN_SLOTS: &str = "cluster-slot-states";

/// Like a `Snapshot`, it must not be dropped by a thread that holds a slot.
pub(crate) struct Image {
    keys: Snapshot,
    libraries: Vec<Vec<u8>>,
    transactions: Vec<Vec<u8>>,
    mark: Option<Mark>,
    pub(crate) open_slots: String,
}

impl Image {
    /// Locks every slot. Nothing of a transaction under way may be waiting for the journal.
    pub(crate) fn take(node: &Node, locks: &mut Locks) -> io::Result<Self> {
        locks.lock_all();
        if node.keyspace.is_loading() && node.replication.link_status(node).state == LinkState::Syncing {
            return Err(io::Error::other("the data is being replaced"));
        }
        let libraries = node.scripts.libraries.lock().all();
        Ok(Self {
            keys: Snapshot::of(Slot::all(), locks),
            libraries: libraries.iter().map(|library| library.source.text.to_vec()).collect(),
            transactions: node.ledger.encoded(),
            mark: node.journal.mark(),
            open_slots: String::new(),
        })
    }

    /// Returns the number of keys.
    pub(crate) fn write(mut self, output: impl Write) -> io::Result<usize> {
        let mut file = FileWriter::new(output);
        file.note("slotwise-ver", env!("CARGO_PKG_VERSION"));
        file.note("ctime", unix_millis() / 1000);
        if let Some(mark) = self.mark {
            file.note("repl-stream-db", mark.db.unwrap_or_default());
            file.note("repl-id", mark.history);
            file.note("repl-offset", mark.offset);
        }
        if !self.open_slots.is_empty() {
            file.note(OPEN_SLOTS, &self.open_slots);
        }
        self.transactions.iter().for_each(|record| file.binary_note(spanning::TAG, record));
        self.libraries.iter().for_each(|code| file.library(code));
        while let Some(detached) = self.keys.step(|db, entry| file.key(db, entry)) {
            detached.entries().try_for_each(|entry| file.large_key(detached.db, entry))?;
            file.spill()?;
        }
        file.finish().map(|()| self.keys.key_count())
    }
}

/// What a file has besides keys and libraries.
#[derive(Default)]
pub(crate) struct Notes {
    history: Option<HistoryId>,
    offset: Option<u64>,
    pub(crate) db: Option<DbIndex>,
    pub(crate) open_slots: Vec<u8>,
}

impl Notes {
    pub(crate) fn mark(&self) -> Option<Mark> {
        Some(Mark { history: self.history?, offset: self.offset?, db: self.db })
    }

    fn take(&mut self, name: &[u8], value: Vec<u8>) {
        match str::from_utf8(name) {
            Ok("repl-id") => self.history = HistoryId::parse(&value),
            Ok("repl-offset") => self.offset = parse_u64(&value),
            Ok("repl-stream-db") => self.db = parse_i64(&value).and_then(DbIndex::new),
            Ok(OPEN_SLOTS) => self.open_slots = value,
            _ => {}
        }
    }
}

/// What `read` does with a file's contents.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Check,
    /// A log or a primary may go on to change a key that has expired by now.
    LoadAll,
    LoadLive,
}

/// `between_items` is called all along, and may stop the reading.
pub(crate) fn read(
    node: &'static Node,
    window: &mut Window<impl Read>,
    purpose: Purpose,
    mut between_items: impl FnMut() -> io::Result<()>,
) -> io::Result<Notes> {
    let (settings, mut db) = (node.settings.load_full(), Db::new(node.keyspace, unix_millis()));
    settings.configure(&mut db);
    (db.is_replaying, db.recorded_events) = (true, Default::default());
    let (mut file, mut notes) = (FileReader::new(window, &settings)?, Notes::default());
    let fault = |offset, reason| {
        io::Error::new(io::ErrorKind::InvalidData, format!("before offset {offset}: {reason}"))
    };
    while let Some(item) = file.next()? {
        match item {
            Item::Note(name, record) if name == spanning::TAG.as_bytes() && purpose != Purpose::Check => {
                db.locks.widen();
                node.ledger
                    .replay(&record, &mut db)
                    .map_err(|reason| fault(file.offset(), reason.to_owned()))?;
                db.effects.clear();
                db.locks.release();
            }
            Item::Note(name, value) => notes.take(&name, value),
            _ if purpose == Purpose::Check => {}
            Item::Library(code) => {
                let outcome = node.scripts.install(&[code], OnConflict::Refuse, settings.lua_memory_limit.0);
                if let Err(Error::Reply(reason)) = outcome {
                    return Err(fault(file.offset(), format!("a library does not load: {reason:?}")));
                }
            }
            // For an intent, time has stood still.
            Item::Key { entry, .. }
                if purpose == Purpose::LoadLive
                    && entry.is_expired(db.now)
                    && node.ledger.counts()[0] == 0 => {}
            Item::Key { db: index, entry, idle_seconds, frequency } => {
                (db.index, db.routed_slot) = (index, Some(Slot::of_key(entry.key())));
                if db.contains(entry.key()) {
                    return Err(fault(
                        file.offset(),
                        format!("the key {:?} comes twice", excerpt(entry.key())),
                    ));
                }
                let access = db.tracking.restored(idle_seconds, frequency, db.now);
                db.insert(entry).set_access(access);
                db.locks.release();
            }
        }
        between_items()?;
    }
    Ok(notes)
}
