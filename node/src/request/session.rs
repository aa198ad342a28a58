//! What a node remembers about a client between its commands.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use slotwise_common::acl::{Login, User};
use slotwise_common::command::Command;
use slotwise_common::resp::Protocol;
use slotwise_common::slot::Slot;

use super::blocking::Blocked;
use super::subscriptions::Subscriptions;
use crate::clients::{Class, Client, Modes, Report};
use crate::journal::Offset;
use crate::migration::Job;
use crate::node::Node;
use crate::replication::confirmation::{Basis, Stake};
use crate::replication::{Feed, Introduction};
use crate::settings::NodeSettings;
use crate::store::{DbIndex, Locks, Turn, WatchFlag};

pub(crate) type Pending<T> = Pin<Box<dyn Future<Output = T>>>;

/// What a connection waits for before it goes on to the next request.
pub(crate) enum Suspension {
    /// The request has had no effect, and is run again afterwards.
    Retry(Pending<()>),
    /// The request is being carried out elsewhere, and this is its encoded reply.
    Deferred(Pending<Vec<u8>>),
    Blocked(Blocked),
    /// Like `Retry`, for CLIENT PAUSE.
    Paused,
    /// Like `Deferred`, but the client counts as blocked, and the wait ends if it leaves.
    Awaiting(Pending<Vec<u8>>),
    /// The connection is a replica's from here on.
    Feeding(Box<Feed>),
    /// The connection is that of this migration's source from here on.
    Importing(Box<Job>),
    /// Like `Deferred`, for a request that spans slots. Without a reply it is run again, as any client's would be.
    Spanning(Pending<Option<Vec<u8>>>),
    /// The connection is a coordinator's from here on.
    Joining,
}

/// CLIENT REPLY's state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Replies {
    #[default]
    On,
    Off,
    SkipThisAndNext,
    SkipThis,
}

impl Replies {
    /// Moves past a request that has finished, and returns whether its reply is sent.
    #[inline]
    pub(crate) fn take_turn(&mut self) -> bool {
        match self {
            Self::On => return true,
            Self::Off => {}
            Self::SkipThisAndNext => *self = Self::SkipThis,
            Self::SkipThis => *self = Self::On,
        }
        false
    }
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
    /// SPAN SLOTS is among the commands, so their keys may be anywhere.
    pub(crate) spans: bool,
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
    pub(crate) client: Arc<Client>,
    pub(crate) login: Login,
    /// The rules of a proxy's user, which the scripts of the running transaction have to keep too.
    pub(crate) restriction: Option<Box<User>>,
    pub(crate) protocol: Protocol,
    pub(crate) db: DbIndex,
    /// What SPAN HELLO has given a proxy.
    pub(crate) token: Option<i64>,
    /// So a proxy does not share it between clients.
    pub(crate) has_watched: bool,
    /// The present request could not be run on both sides of its half-moved slot.
    pub(crate) has_failed_to_span: bool,
    /// The present request's place behind a transaction, and whether it is still waiting there.
    pub(crate) turn: Option<(Turn, bool)>,
    pub(crate) asking: bool,
    pub(crate) readonly: bool,
    pub(crate) no_touch: bool,
    pub(crate) monitoring: bool,
    /// Eviction could not get under `maxmemory` before its latest write or script.
    pub(crate) found_no_room: bool,
    pub(crate) replies: Replies,
    pub(crate) subscriptions: Option<Box<Subscriptions>>,
    pub(crate) transaction: Option<Transaction>,
    pub(crate) watches: Option<Watches>,
    pub(crate) suspension: Option<Suspension>,
    /// When a blocking command that is run again has to give up.
    pub(crate) resumed_deadline: Option<Instant>,
    /// Replies are not sent before these have finished.
    pub(crate) reply_holds: Vec<Pending<()>>,
    /// The replies in the output buffer that rest on changes which may not be safe yet.
    pub(crate) unconfirmed: Vec<(Range<usize>, Basis)>,
    /// Where its last write ends in the journal.
    pub(crate) written: Offset,
    /// The running command has stored a key that another node is about to forget.
    pub(crate) has_imported: bool,
    pub(crate) introduction: Option<Box<Introduction>>,
    /// Which end of a replication link it is, if any.
    pub(crate) link: Modes,
    /// The connection closes once its replies are sent.
    pub(crate) closing: bool,
}

impl Session {
    pub(crate) fn new(client: Client) -> Self {
        Self {
            client: Arc::new(client),
            login: Login::default(),
            restriction: None,
            protocol: Protocol::default(),
            db: DbIndex::default(),
            token: None,
            has_watched: false,
            has_failed_to_span: false,
            turn: None,
            asking: false,
            readonly: false,
            no_touch: false,
            monitoring: false,
            found_no_room: false,
            replies: Replies::On,
            subscriptions: None,
            transaction: None,
            watches: None,
            suspension: None,
            resumed_deadline: None,
            reply_holds: Vec::new(),
            unconfirmed: Vec::new(),
            written: 0,
            has_imported: false,
            introduction: None,
            link: Modes::empty(),
            closing: false,
        }
    }

    /// Whether it is sent anything but replies.
    #[inline]
    pub(crate) fn is_listening(&self) -> bool {
        self.subscriptions.is_some() || self.monitoring
    }

    #[inline]
    pub(crate) fn class(&self) -> Class {
        if self.subscriptions.is_some() { Class::PubSub } else { Class::Normal }
    }

    /// Notes that the reply at `place` in the output buffer rests on `basis`.
    #[inline]
    pub(crate) fn rest_on(
        &mut self,
        node: &Node,
        settings: &NodeSettings,
        place: Range<usize>,
        mut basis: Basis,
    ) {
        if std::mem::take(&mut self.has_imported) {
            basis.stake = Stake::Move;
        }
        if basis.stake > Stake::Read {
            self.written = basis.offset;
        }
        if basis.matters(node, settings) {
            self.unconfirmed.push((place, basis));
        }
    }

    /// Lets other threads see its state.
    #[inline]
    pub(crate) fn report(&self, at: Instant, command: Option<&'static Command>) {
        let mut modes = self.link;
        modes.set(Modes::MONITOR, self.monitoring);
        modes.set(Modes::SUBSCRIBED, self.subscriptions.is_some());
        modes.set(Modes::TRANSACTION, self.transaction.is_some());
        modes.set(Modes::WAITING, self.suspension.is_some());
        modes.set(Modes::READONLY, self.readonly);
        modes.set(Modes::NO_TOUCH, self.no_touch);
        modes.set(Modes::RESP3, self.protocol == Protocol::Resp3);
        self.client.report(Report {
            at,
            modes,
            db: self.db,
            command,
            queued_commands: self.transaction.as_ref().map_or(0, |queued| queued.commands.len()),
            watched_keys: self.watches.as_ref().map_or(0, |watches| watches.keys.len()),
            retained_bytes: self.retained_bytes(),
        });
    }

    /// Sees to what a request's refusal means for the transaction, and gives the error reply.
    #[cold]
    pub(crate) fn refused(&mut self, command: Option<&Command>, reason: String, locks: &mut Locks) -> String {
        if command.is_some_and(|command| command.name == "exec") {
            self.discard(locks);
            return format!(
                "EXECABORT Transaction discarded because of: {}",
                reason.trim_start_matches("ERR ")
            );
        }
        if let Some(transaction) = &mut self.transaction {
            transaction.doomed = true;
        }
        reason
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
            + self.subscriptions.as_ref().map_or(0, |names| names.bytes)
    }
}
