//! What a node remembers about a client between its commands.

use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Instant;

use slotwise_common::client_identity::ClientIdentity;
use slotwise_common::command::Command;
use slotwise_common::resp::Protocol;
use slotwise_common::slot::Slot;

use super::blocking::Blocked;
use crate::store::{DbIndex, Locks, WatchFlag};

pub(crate) type Pending<T> = Pin<Box<dyn Future<Output = T>>>;

/// What a connection waits for before it goes on to the next request.
pub(crate) enum Suspension {
    /// The request has had no effect, and is run again afterwards.
    Retry(Pending<()>),
    /// The request is being carried out elsewhere, and this is its encoded reply.
    Deferred(Pending<Vec<u8>>),
    Blocked(Blocked),
}

/// The commands queued since MULTI.
#[derive(Default)]
pub(crate) struct Transaction {
    /// Each with its request, encoded.
    pub(crate) commands: Vec<(&'static Command, Vec<u8>)>,
    /// Their total size, which counts against the query buffer limit.
    pub(crate) bytes: usize,
    /// The database that the queued SELECTs lead to.
    pub(crate) selected: Option<DbIndex>,
    /// A command was refused, so EXEC will be too.
    pub(crate) doomed: bool,
}

/// The keys given to WATCH.
#[derive(Default)]
pub(crate) struct Watches {
    pub(crate) keys: Vec<(Slot, DbIndex, Vec<u8>)>,
    /// Their total size, which counts against the query buffer limit.
    pub(crate) bytes: usize,
    pub(crate) changed: WatchFlag,
}

impl Watches {
    pub(crate) fn forget(self, locks: &mut Locks) {
        for (slot, db, key) in &self.keys {
            locks.slot(*slot).update_observers(|observers| observers.unwatch(*db, key, &self.changed));
        }
    }
}

pub(crate) struct Session {
    pub(crate) id: u64,
    /// The client's address and the node's. A session that serves a blocked client has none.
    pub(crate) addresses: Option<[SocketAddr; 2]>,
    pub(crate) opened: Instant,
    pub(crate) identity: ClientIdentity,
    pub(crate) protocol: Protocol,
    pub(crate) db: DbIndex,
    pub(crate) asking: bool,
    pub(crate) readonly: bool,
    pub(crate) transaction: Option<Transaction>,
    pub(crate) watches: Option<Watches>,
    pub(crate) suspension: Option<Suspension>,
    /// When a blocking command that is run again has to give up.
    pub(crate) resumed_deadline: Option<Instant>,
    /// Replies are not sent before these have finished.
    pub(crate) reply_holds: Vec<Pending<()>>,
    /// The connection closes once its replies are sent.
    pub(crate) closing: bool,
}

impl Session {
    pub(crate) fn new(id: u64, addresses: Option<[SocketAddr; 2]>) -> Self {
        Self {
            id,
            addresses,
            opened: Instant::now(),
            identity: ClientIdentity::default(),
            protocol: Protocol::default(),
            db: DbIndex::default(),
            asking: false,
            readonly: false,
            transaction: None,
            watches: None,
            suspension: None,
            resumed_deadline: None,
            reply_holds: Vec::new(),
            closing: false,
        }
    }

    /// Drops the transaction and the watches.
    pub(crate) fn discard(&mut self, locks: &mut Locks) {
        self.transaction = None;
        self.unwatch(locks);
    }

    pub(crate) fn unwatch(&mut self, locks: &mut Locks) {
        if let Some(watches) = self.watches.take() {
            watches.forget(locks);
        }
    }

    /// The bytes of requests that the session keeps.
    pub(crate) fn retained_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |queued| queued.bytes)
            + self.watches.as_ref().map_or(0, |keys| keys.bytes)
    }
}
