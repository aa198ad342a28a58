//! The part of a connection that other threads can see.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;
use std::time::Instant;

use parking_lot::Mutex;
use slotwise_common::client_identity::ClientIdentity;
use slotwise_common::command::{Command, table};
use slotwise_common::slot::Slot;

use super::limits::{Class, OutputLimit};
use super::mailbox::{Letter, Mailbox};
use crate::store::{DbIndex, Locks, Waiter, Wake};

/// Stands for no command, and for no time.
const NONE: u32 = u32::MAX;

bitflags::bitflags! {
    /// The states that a connection can be in.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Modes: u16 {
        const MONITOR = 1;
        const SUBSCRIBED = 1 << 1;
        const TRANSACTION = 1 << 2;
        /// One of its requests is suspended.
        const WAITING = 1 << 3;
        const READONLY = 1 << 4;
        const NO_TOUCH = 1 << 5;
        const REPLICA = 1 << 6;
        /// It is this node's link to its primary.
        const PRIMARY = 1 << 7;
        const RESP3 = 1 << 8;
    }
}

/// What a connection tells about itself after each batch of requests.
pub(crate) struct Report {
    pub(crate) at: Instant,
    pub(crate) modes: Modes,
    pub(crate) db: DbIndex,
    pub(crate) command: Option<&'static Command>,
    pub(crate) queued_commands: usize,
    pub(crate) watched_keys: usize,
    pub(crate) retained_bytes: usize,
}

/// Only the connection's own thread writes it, with plain stores. Times are seconds since it opened.
#[derive(Default)]
struct Status {
    active_at: AtomicU32,
    command: AtomicU32,
    modes: AtomicU16,
    db: AtomicU8,
    queued_commands: AtomicU32,
    watched_keys: AtomicU32,
    soft_limit_reached_at: AtomicU32,
    retained_bytes: AtomicUsize,
    input_bytes: AtomicUsize,
    unsent_bytes: AtomicUsize,
    /// Channels, patterns and shard channels.
    subscriptions: [AtomicU32; 3],
}

/// One connection, for CLIENT LIST and its kin, for publishers, and for the limits on it.
pub(crate) struct Client {
    pub(crate) id: u64,
    /// The client's address and the node's.
    pub(crate) addresses: Option<[SocketAddr; 2]>,
    descriptor: RawFd,
    opened: Instant,
    status: Status,
    pub(crate) mailbox: Mailbox,
    pub(crate) identity: Mutex<ClientIdentity>,
    /// Its place in the queues of a slot's keys, while it is blocked.
    pub(crate) waiter: Mutex<Option<(Slot, Arc<Waiter>)>>,
}

impl Client {
    pub(crate) fn new(id: u64, addresses: Option<[SocketAddr; 2]>, descriptor: RawFd, task: Waker) -> Self {
        Self {
            id,
            addresses,
            descriptor,
            opened: Instant::now(),
            status: Status { command: NONE.into(), soft_limit_reached_at: NONE.into(), ..Status::default() },
            mailbox: Mailbox::new(task),
            identity: Mutex::default(),
            waiter: Mutex::default(),
        }
    }

    /// Stands in where a command runs away from its connection.
    pub(crate) fn detached() -> Self {
        Self::new(0, None, -1, Waker::noop().clone())
    }

    #[inline]
    fn age(&self, now: Instant) -> u32 {
        (now - self.opened).as_secs() as u32
    }

    #[inline]
    pub(crate) fn report(&self, report: Report) {
        let status = &self.status;
        status.active_at.store(self.age(report.at), Relaxed);
        status.modes.store(report.modes.bits(), Relaxed);
        status.db.store(report.db.index() as u8, Relaxed);
        status.queued_commands.store(report.queued_commands as u32, Relaxed);
        status.watched_keys.store(report.watched_keys as u32, Relaxed);
        status.retained_bytes.store(report.retained_bytes, Relaxed);
        if let Some(command) = report.command {
            status.command.store(command.id.index() as u32, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn report_input(&self, bytes: usize) {
        self.status.input_bytes.store(bytes, Relaxed);
    }

    pub(crate) fn report_subscriptions(&self, counts: [usize; 3]) {
        for (shown, count) in self.status.subscriptions.iter().zip(counts) {
            shown.store(count as u32, Relaxed);
        }
        // The time spent listening does not count as idle.
        self.status.active_at.store(self.age(Instant::now()), Relaxed);
        let mut modes = self.modes();
        modes.set(Modes::SUBSCRIBED, counts != [0; 3]);
        self.status.modes.store(modes.bits(), Relaxed);
    }

    /// Tells how much output the socket has not taken. A client that reads is not idle.
    pub(crate) fn report_output(&self, unsent: usize, limit: OutputLimit) {
        let (status, now) = (&self.status, self.age(Instant::now()));
        status.active_at.store(now, Relaxed);
        status.unsent_bytes.store(unsent, Relaxed);
        let since = status.soft_limit_reached_at.load(Relaxed).min(now);
        status.soft_limit_reached_at.store(if limit.is_soft_reached(unsent) { since } else { NONE }, Relaxed);
    }

    #[inline]
    pub(crate) fn unsent_bytes(&self) -> usize {
        self.status.unsent_bytes.load(Relaxed)
    }

    pub(crate) fn modes(&self) -> Modes {
        Modes::from_bits_retain(self.status.modes.load(Relaxed))
    }

    pub(crate) fn class(&self) -> Class {
        match self.modes() {
            modes if modes.contains(Modes::REPLICA) => Class::Replica,
            modes if modes.contains(Modes::SUBSCRIBED) => Class::PubSub,
            _ => Class::Normal,
        }
    }

    pub(crate) fn is_watching(&self) -> bool {
        self.status.watched_keys.load(Relaxed) > 0
    }

    pub(crate) fn idle_seconds(&self, now: Instant) -> u32 {
        self.age(now).saturating_sub(self.status.active_at.load(Relaxed))
    }

    /// Whether its output is over the hard limit, or has been over the soft one for too long.
    pub(crate) fn is_over(&self, limit: OutputLimit, now: Instant) -> bool {
        let seconds = self.age(now).saturating_sub(self.status.soft_limit_reached_at.load(Relaxed));
        let unsent = self.unsent_bytes();
        unsent > limit.room() || limit.is_soft_reached(unsent) && seconds > limit.soft_seconds
    }

    /// The bytes of its requests and replies that the node holds.
    pub(crate) fn buffered_bytes(&self) -> usize {
        let input = self.status.input_bytes.load(Relaxed) + self.status.retained_bytes.load(Relaxed);
        input + self.unsent_bytes() + self.mailbox.backlog().1
    }

    pub(crate) fn post(&self, letter: Letter, limit: OutputLimit) {
        self.mailbox.post(letter, limit.room().saturating_sub(self.unsent_bytes()));
    }

    /// What it is blocked on, unless it has been woken already.
    pub(crate) fn pending_wait(&self) -> Option<Arc<Waiter>> {
        let (_, waiter) = self.waiter.lock().clone()?;
        let is_pending = waiter.wake.lock().is_some();
        is_pending.then_some(waiter)
    }

    /// Ends its wait for a key, and returns whether it was waiting. This takes the slot's lock, or
    /// the client could be given an element at the same moment and never get it.
    pub(crate) fn unblock(&self, locks: &mut Locks, wake: Wake) -> bool {
        let Some((slot, waiter)) = self.waiter.lock().clone() else { return false };
        locks.slot(slot).update_observers(|observers| observers.dequeue(&waiter));
        waiter.wake(wake)
    }

    /// `ip:port` of the client and of the node.
    pub(crate) fn address_texts(&self) -> [String; 2] {
        self.addresses.map(|both| both.map(|address| address.to_string())).unwrap_or_default()
    }

    /// Its line in CLIENT LIST.
    pub(crate) fn describe(&self, now: Instant) -> String {
        let (status, modes, [address, local]) = (&self.status, self.modes(), self.address_texts());
        let letters = Modes::all().iter().zip("OPxbrTSM".chars()).filter(|(mode, _)| modes.contains(*mode));
        let flags: String = letters.map(|(_, letter)| letter).collect();
        let [channels, patterns, shards] = status.subscriptions.each_ref().map(|count| count.load(Relaxed));
        let queued = status.queued_commands.load(Relaxed);
        let (letters, letter_bytes) = self.mailbox.backlog();
        let command = table().all().get(status.command.load(Relaxed) as usize);
        let identity = self.identity.lock();
        let (ClientIdentity { name, library_name, library_version, .. }, user) =
            (&*identity, identity.user());
        // Libraries insist on `qbuf-free` and `argv-mem`. Buffers are the worker's, and arguments stay in them.
        format!(
            "id={} addr={address} laddr={local} fd={} name={name} age={} idle={} flags={} db={} sub={channels} \
             psub={patterns} ssub={shards} multi={} watch={} qbuf={} qbuf-free=0 argv-mem=0 obl={} oll={letters} \
             omem={} tot-mem={} cmd={} user={user} resp={} lib-name={library_name} lib-ver={library_version}\n",
            self.id,
            self.descriptor,
            self.age(now),
            self.idle_seconds(now),
            if flags.is_empty() { "N" } else { &flags },
            status.db.load(Relaxed),
            if modes.contains(Modes::TRANSACTION) { queued.into() } else { -1i64 },
            status.watched_keys.load(Relaxed),
            status.input_bytes.load(Relaxed),
            self.unsent_bytes(),
            self.unsent_bytes() + letter_bytes,
            self.buffered_bytes(),
            command.map_or("NULL", |command| command.name),
            if modes.contains(Modes::RESP3) { 3 } else { 2 },
        )
    }
}
