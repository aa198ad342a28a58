//! Who has an interest in a slot's keys: WATCH, blocked clients, and MIGRATE while it is under way.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use slotwise_common::resp::Protocol;
use tokio::sync::{oneshot, watch};

use super::DbIndex;
use super::table::{Keyed, Table};

/// Raised when a key that a client watches changes. The slot's lock orders its reads and writes.
#[derive(Clone, Debug, Default)]
pub(crate) struct WatchFlag {
    raised: Arc<AtomicBool>,
    /// What a proxy knows its connection by.
    pub(crate) token: Option<i64>,
}

impl WatchFlag {
    pub(crate) fn raise(&self) {
        self.raised.store(true, Relaxed);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.raised.load(Relaxed)
    }
}

/// How a blocked client's wait ends.
#[derive(Debug)]
pub(crate) enum Wake {
    /// Its command has run, with this reply, which rests on the journal up to this offset.
    Served(Vec<u8>, u64),
    /// It has to send its command through routing again.
    Retry,
    TimedOut,
    /// It gets this error reply.
    Failed(&'static str),
}

/// A client blocked on keys of one slot.
#[derive(Debug)]
pub(crate) struct Waiter {
    pub(crate) db: DbIndex,
    pub(crate) keys: Vec<Vec<u8>>,
    /// The type of value that can serve it.
    pub(crate) type_name: &'static str,
    /// Whether its command also runs again when a key goes or changes its type.
    pub(crate) minds_removal: bool,
    /// The request that is run for it when a key is ready.
    pub(crate) request: Vec<u8>,
    pub(crate) protocol: Protocol,
    pub(crate) wake: Mutex<Option<oneshot::Sender<Wake>>>,
}

impl Waiter {
    /// Called under the slot's lock. Returns whether the client was still waiting.
    pub(crate) fn wake(&self, wake: Wake) -> bool {
        self.wake.lock().take().is_some_and(|sender| sender.send(wake).is_ok())
    }
}

/// Marks keys that MIGRATE has sent and not yet heard about. It ends when the sender is dropped.
#[derive(Clone, Debug)]
pub(crate) struct Flight(pub(crate) watch::Receiver<()>);

impl Flight {
    pub(crate) async fn landed(mut self) {
        while self.0.changed().await.is_ok() {}
    }
}

/// The interests in one key of one database.
#[derive(Clone)]
struct Interest {
    key: Box<[u8]>,
    watches: Vec<WatchFlag>,
    waiters: VecDeque<Arc<Waiter>>,
    waiters_minding_removal: usize,
    flight: Option<Flight>,
    /// A MIGRATE of the key has failed, and its target may yet store a copy.
    is_in_doubt: bool,
}

impl Keyed for Interest {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

#[derive(Default)]
pub(crate) struct Observers {
    /// Indexed by database, and only as long as needed.
    databases: Vec<Table<Interest>>,
    keys_in_flight: usize,
}

impl Observers {
    pub(super) fn is_empty(&self) -> bool {
        self.databases.iter().all(Table::is_empty)
    }

    fn interest(&self, db: DbIndex, key: &[u8]) -> Option<&Interest> {
        self.databases.get(db.index())?.get(key)
    }

    /// Changes a key's interests, keeping a record of it only while there are any.
    fn update<R>(&mut self, db: DbIndex, key: &[u8], change: impl FnOnce(&mut Interest) -> R) -> R {
        if self.databases.len() <= db.index() {
            self.databases.resize_with(db.index() + 1, Table::default);
        }
        let table = &mut self.databases[db.index()];
        let position = table.locate(key).unwrap_or_else(|| {
            let (watches, waiters) = Default::default();
            table.insert_new(Interest {
                key: key.into(),
                watches,
                waiters,
                waiters_minding_removal: 0,
                flight: None,
                is_in_doubt: false,
            })
        });
        let interest = table.at_mut(position);
        let result = change(interest);
        if interest.watches.is_empty()
            && interest.waiters.is_empty()
            && interest.flight.is_none()
            && !interest.is_in_doubt
        {
            table.remove_at(position);
        }
        result
    }

    /// Returns whether the watch is new.
    pub(crate) fn watch(&mut self, db: DbIndex, key: &[u8], flag: &WatchFlag) -> bool {
        self.update(db, key, |interest| {
            let is_new = !interest.watches.iter().any(|other| Arc::ptr_eq(&other.raised, &flag.raised));
            interest.watches.extend(is_new.then(|| flag.clone()));
            is_new
        })
    }

    pub(crate) fn unwatch(&mut self, db: DbIndex, key: &[u8], flag: &WatchFlag) {
        self.update(db, key, |interest| {
            interest.watches.retain(|other| !Arc::ptr_eq(&other.raised, &flag.raised))
        });
    }

    /// Whether the connection with this token watches the key, and has seen no change.
    pub(crate) fn is_unchanged(&self, db: DbIndex, key: &[u8], token: i64) -> bool {
        let mut watches = self.interest(db, key).into_iter().flat_map(|interest| &interest.watches);
        watches.any(|flag| flag.token == Some(token) && !flag.is_raised())
    }

    /// Tells the watchers of a key that it changed, and returns whether anyone is blocked on it.
    pub(super) fn touch(&self, db: DbIndex, key: &[u8]) -> bool {
        self.interest(db, key).is_some_and(|interest| {
            interest.watches.iter().for_each(WatchFlag::raise);
            !interest.waiters.is_empty()
        })
    }

    pub(crate) fn keys(&self, db: DbIndex) -> impl Iterator<Item = &[u8]> {
        self.databases.get(db.index()).into_iter().flat_map(Table::iter).map(Keyed::key)
    }

    pub(crate) fn enqueue(&mut self, waiter: &Arc<Waiter>) {
        for key in &waiter.keys {
            self.update(waiter.db, key, |interest| {
                interest.waiters.push_back(Arc::clone(waiter));
                interest.waiters_minding_removal += usize::from(waiter.minds_removal);
            });
        }
    }

    pub(crate) fn dequeue(&mut self, waiter: &Arc<Waiter>) {
        for key in &waiter.keys {
            self.update(waiter.db, key, |interest| {
                if let Some(place) = interest.waiters.iter().position(|other| Arc::ptr_eq(other, waiter)) {
                    interest.waiters.remove(place);
                    interest.waiters_minding_removal -= usize::from(waiter.minds_removal);
                }
            });
        }
    }

    /// The first client from `place` on in a key's queue whom a value of this type, or none, concerns.
    pub(crate) fn next_waiter(
        &self,
        db: DbIndex,
        key: &[u8],
        place: usize,
        type_name: Option<&str>,
    ) -> Option<(usize, Arc<Waiter>)> {
        let interest = self.interest(db, key)?;
        if type_name.is_none() && interest.waiters_minding_removal == 0 {
            return None;
        }
        let mut queue = interest.waiters.iter().enumerate().skip(place);
        let (place, waiter) =
            queue.find(|(_, waiter)| waiter.minds_removal || Some(waiter.type_name) == type_name)?;
        Some((place, Arc::clone(waiter)))
    }

    /// For a slot that is no longer served here: transactions fail, and blocked clients are routed anew.
    pub(super) fn dismiss_all(&mut self) {
        let interests = || self.databases.iter().flat_map(Table::iter);
        interests().flat_map(|interest| &interest.watches).for_each(WatchFlag::raise);
        let waiters: Vec<_> = interests().flat_map(|interest| &interest.waiters).cloned().collect();
        for waiter in waiters {
            self.dequeue(&waiter);
            waiter.wake(Wake::Retry);
        }
    }

    pub(crate) fn set_flight(&mut self, db: DbIndex, key: &[u8], flight: Option<Flight>) {
        self.keys_in_flight += usize::from(flight.is_some());
        let ended = self.update(db, key, |interest| std::mem::replace(&mut interest.flight, flight));
        self.keys_in_flight -= usize::from(ended.is_some());
    }

    pub(crate) fn set_in_doubt(&mut self, db: DbIndex, key: &[u8], is_in_doubt: bool) {
        self.update(db, key, |interest| interest.is_in_doubt = is_in_doubt);
    }

    pub(crate) fn is_in_doubt(&self, db: DbIndex, key: &[u8]) -> bool {
        self.interest(db, key).is_some_and(|interest| interest.is_in_doubt)
    }

    pub(crate) fn has_flights(&self) -> bool {
        self.keys_in_flight > 0
    }

    /// The flight of a key of this name in any database, since a command can reach into others.
    pub(crate) fn flight_of(&self, key: &[u8]) -> Option<Flight> {
        self.databases.iter().find_map(|table| table.get(key)?.flight.clone())
    }

    pub(crate) fn any_flight(&self) -> Option<Flight> {
        let mut interests = self.databases.iter().flat_map(Table::iter);
        self.has_flights().then(|| interests.find_map(|interest| interest.flight.clone()))?
    }
}
