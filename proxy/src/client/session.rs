//! What the proxy remembers about a client between its commands.

use std::time::Instant;

use slotwise_common::client_identity::ClientIdentity;
use slotwise_common::slot::Slot;

use super::context::Context;
use super::transaction::Transaction;
use crate::backend::{Dialect, PrivateConnection};
use crate::pubsub::Subscriptions;

/// The keys that a client watches. They are all in one slot.
pub(crate) struct Watch {
    pub(crate) slot: Slot,
    /// Each with its database.
    pub(crate) keys: Vec<(u16, Vec<u8>)>,
    /// Their total size, which counts against the query buffer limit.
    pub(crate) bytes: usize,
    /// The connection on which the node watches them. Without one a change could be missed, so EXEC fails.
    pub(crate) connection: Option<PrivateConnection>,
    /// The node is importing the slot.
    pub(crate) is_asking: bool,
}

pub(crate) struct Session {
    pub(crate) id: u64,
    pub(crate) opened: Instant,
    pub(crate) last_active: Instant,
    pub(crate) last_command: &'static str,
    pub(crate) identity: ClientIdentity,
    pub(crate) dialect: Dialect,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watch: Option<Box<Watch>>,
    pub(crate) subscriptions: Option<Box<Subscriptions>>,
    /// A bit for each slot that the client has written to, for WAIT.
    written: Option<Box<[u64; Slot::COUNT / 64]>>,
}

impl Session {
    pub(crate) fn new(id: u64, dialect: Dialect, now: Instant) -> Self {
        Self {
            id,
            opened: now,
            last_active: now,
            last_command: "NULL",
            identity: ClientIdentity::default(),
            dialect,
            transaction: None,
            watch: None,
            subscriptions: None,
            written: None,
        }
    }

    #[inline]
    pub(crate) fn note_write(&mut self, slot: Slot) {
        self.written.get_or_insert_with(|| Box::new([0; _]))[slot.index() / 64] |= 1 << (slot.index() % 64);
    }

    pub(crate) fn written_slots(&self) -> Vec<Slot> {
        let is_written = |slot: &Slot| {
            self.written.as_ref().is_some_and(|bits| bits[slot.index() / 64] >> (slot.index() % 64) & 1 == 1)
        };
        Slot::all().filter(is_written).collect()
    }

    pub(crate) fn is_subscriber(&self) -> bool {
        self.subscriptions.is_some()
    }

    /// The bytes of requests that the session keeps.
    pub(super) fn retained_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.frames.len())
            + self.watch.as_ref().map_or(0, |watch| watch.bytes)
    }

    pub(crate) fn unwatch(&mut self, context: &mut Context) {
        if let Some(mut connection) = self.watch.take().and_then(|watch| watch.connection) {
            connection.has_stale_watch = true;
            context.idle_connections.put(connection);
        }
    }

    /// Gives up everything that the client holds outside its own connection.
    pub(crate) fn release(&mut self, context: &mut Context, client: usize) {
        self.transaction = None;
        self.unwatch(context);
        context.subscribers.unsubscribe_all(client, &mut self.subscriptions);
    }
}
