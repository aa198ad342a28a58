//! What the proxy remembers about a client between its commands.

use std::time::Instant;

use slotwise_common::acl::Login;
use slotwise_common::client_identity::ClientIdentity;
use slotwise_common::slot::Slot;

use super::context::Context;
use super::transaction::Transaction;
use crate::backend::{Dialect, IdleConnections, PrivateConnection};
use crate::pubsub::Subscriptions;
use crate::routing::{Plan, Traits};

/// The keys that a client watches.
#[derive(Default)]
pub(crate) struct Watch {
    /// That of the first key.
    pub(crate) slot: Slot,
    pub(crate) has_other_slots: bool,
    pub(crate) keys: Vec<WatchedKey>,
    /// Their total size, which counts against the query buffer limit.
    pub(crate) bytes: usize,
    /// The connections on which nodes watch them, one for each node.
    pub(crate) connections: Vec<PrivateConnection>,
    /// One of those has broken. A change could have been missed, so EXEC fails.
    pub(crate) is_lost: bool,
    /// A node is importing the slot.
    pub(crate) is_asking: bool,
}

pub(crate) struct WatchedKey {
    /// That of the connection which watches it.
    pub(crate) token: Option<i64>,
    pub(crate) db: u16,
    pub(crate) key: Vec<u8>,
}

impl Watch {
    pub(crate) fn end(self, idle: &mut IdleConnections) {
        for mut connection in self.connections {
            connection.has_stale_watch = true;
            idle.put(connection);
        }
    }
}

/// What a client has written since WAIT last succeeded.
pub(crate) struct Writes {
    pub(crate) since: Instant,
    slots: [u64; Slot::COUNT / 64],
}

impl Writes {
    pub(crate) fn slots(&self) -> Vec<Slot> {
        Slot::all().filter(|slot| self.slots[slot.index() / 64] >> (slot.index() % 64) & 1 == 1).collect()
    }
}

pub(crate) struct Session {
    pub(crate) id: u64,
    pub(crate) opened: Instant,
    pub(crate) last_active: Instant,
    pub(crate) last_command: &'static str,
    pub(crate) identity: ClientIdentity,
    pub(crate) login: Login,
    pub(crate) dialect: Dialect,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watch: Option<Box<Watch>>,
    pub(crate) subscriptions: Option<Box<Subscriptions>>,
    pub(crate) unconfirmed: Option<Box<Writes>>,
}

impl Session {
    pub(crate) fn new(id: u64, dialect: Dialect, now: Instant) -> Self {
        Self {
            id,
            opened: now,
            last_active: now,
            last_command: "NULL",
            identity: ClientIdentity::default(),
            login: Login::default(),
            dialect,
            transaction: None,
            watch: None,
            subscriptions: None,
            unconfirmed: None,
        }
    }

    /// Remembers where a request writes, if it does.
    #[inline]
    pub(crate) fn note_writes(&mut self, Plan { slot, traits }: Plan) {
        if traits & (Traits::WRITE | Traits::PUBLISH) == Traits::WRITE {
            let writes = self
                .unconfirmed
                .get_or_insert_with(|| Box::new(Writes { since: self.last_active, slots: [0; _] }));
            match slot {
                Some(slot) => writes.slots[slot.index() / 64] |= 1 << (slot.index() % 64),
                None => writes.slots.fill(u64::MAX),
            }
        }
    }

    pub(crate) fn is_subscriber(&self) -> bool {
        self.subscriptions.is_some()
    }

    /// The bytes of requests that the session keeps.
    pub(super) fn retained_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.frames.len())
            + self.watch.as_ref().map_or(0, |watch| watch.bytes)
            + self.subscriptions.as_ref().map_or(0, |topics| topics.bytes)
    }

    pub(crate) fn unwatch(&mut self, context: &mut Context) {
        if let Some(watch) = self.watch.take() {
            watch.end(&mut context.idle_connections);
        }
    }

    /// Gives up everything that the client holds outside its own connection.
    pub(crate) fn release(&mut self, context: &mut Context, client: usize) {
        self.transaction = None;
        self.unwatch(context);
        context.subscribers.unsubscribe_all(client, &mut self.subscriptions);
    }
}
