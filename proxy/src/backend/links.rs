//! One worker's shared, pipelined connections: one for each node and dialect in use.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Cache};
use hashbrown::{HashMap, HashSet};
use slab::Slab;
use slotwise_common::address::Address;

use slotwise_common::slot::Slot;
use slotwise_common::socket::Socket;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::outbox::{Lender, Outbox};
use super::{Dialect, Fault};
use crate::topology::Topology;

/// A link forgets which scripts its node has when it knows this many.
const MAX_KNOWN_PROGRAMS: usize = 4096;
/// How long a node that has been replaced may owe replies in silence.
const ABANDONED_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LinkId(usize);

/// Who is waiting for a request's reply.
#[derive(Debug)]
pub(crate) enum Asker {
    /// The entry with this sequence number in a client's pipeline.
    Client {
        client: usize,
        sequence: u64,
    },
    Task(oneshot::Sender<Result<Vec<u8>, Fault>>),
}

/// A request on a link, or several that stand or fall together.
#[derive(Debug)]
pub(crate) struct Ticket {
    pub(crate) asker: Asker,
    /// Only the last reply is passed on.
    pub(crate) replies_left: u32,
    /// How many bytes the link has written once the node has all of it.
    end: u64,
}

pub(crate) struct Link {
    pub(crate) node: Arc<Address>,
    pub(crate) dialect: Dialect,
    outbox: Outbox,
    pub(crate) tickets: VecDeque<Ticket>,
    /// The node served the last request for a slot. Until it has, it may be about to start, and refuse
    /// one request only to accept the next.
    pub(crate) is_serving: bool,
    /// The scripts and functions that the node is known to have.
    programs: HashSet<Vec<u8>>,
    /// Wakes the task that does its I/O. It is taken, so that one turn's requests make one write.
    pub(crate) waker: Option<Waker>,
    /// Since when replies have been owed with no sign of life.
    silent_since: Option<Instant>,
    /// Why its task has to end it.
    pub(crate) verdict: Option<Fault>,
}

impl Link {
    /// Queues `request`, which has `replies` replies, after ASKING if need be.
    #[inline]
    pub(crate) fn send(&mut self, asker: Asker, request: &[u8], replies: u32, asking: bool) {
        if asking {
            self.outbox.push(b"*1\r\n$6\r\nASKING\r\n", None);
        }
        let lender = if let Asker::Client { client, sequence } = asker {
            Some(Lender { client, sequence })
        } else {
            None
        };
        let end = self.outbox.push(request, lender);
        self.tickets.push_back(Ticket { asker, replies_left: replies + u32::from(asking), end });
        self.wake();
    }

    #[inline]
    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Whether the node may have received all of a ticket's request.
    pub(crate) fn has_written(&self, ticket: &Ticket) -> bool {
        ticket.end <= self.outbox.written()
    }

    pub(crate) fn has_output(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Writes some of what is queued. `borrow` gives a client's request.
    pub(crate) fn write_to<'a>(
        &mut self,
        socket: &Socket,
        borrow: impl FnOnce(Lender) -> &'a [u8],
    ) -> std::io::Result<()> {
        // A frozen node's system still takes bytes for a while, so only a request too long to answer counts.
        let is_unanswerable = self.tickets.front().is_some_and(|oldest| !self.has_written(oldest));
        let before = self.outbox.written();
        let outcome = self.outbox.write_with(borrow, |bytes| socket.write_from(bytes));
        if is_unanswerable && self.outbox.written() > before {
            self.note_alive();
        }
        outcome
    }

    pub(crate) fn note_alive(&mut self) {
        self.silent_since = None;
    }

    pub(crate) fn has_program(&self, program: &[u8]) -> bool {
        self.programs.contains(program)
    }

    pub(crate) fn note_program(&mut self, program: Vec<u8>) {
        if self.programs.len() >= MAX_KNOWN_PROGRAMS {
            self.forget_programs();
        }
        self.programs.insert(program);
    }

    pub(crate) fn forget_programs(&mut self) {
        self.programs.clear();
    }
}

pub(crate) struct Links {
    snapshots: Cache<&'static ArcSwap<Topology>, Arc<Topology>>,
    pub(crate) topology: Arc<Topology>,
    links: Slab<Link>,
    by_address: HashMap<(Address, Dialect), LinkId>,
    /// The same by member index, filled as needed and valid for `topology` only.
    by_member: Vec<SmallVec<[(Dialect, LinkId); 2]>>,
    /// Links whose task has yet to be started.
    pub(crate) unstarted: Vec<LinkId>,
    /// Wakes the task that starts them, and sees to the rest of what ends a turn.
    pub(crate) driver: Option<Waker>,
}

impl Links {
    pub(crate) fn new(snapshots: &'static ArcSwap<Topology>) -> Self {
        Self {
            snapshots: Cache::new(snapshots),
            topology: Arc::default(),
            links: Slab::new(),
            by_address: HashMap::new(),
            by_member: Vec::new(),
            unstarted: Vec::new(),
            driver: None,
        }
    }

    #[inline]
    pub(crate) fn wake_driver(&mut self) {
        self.driver.take().into_iter().for_each(Waker::wake);
    }

    /// Takes up the newest snapshot.
    #[inline]
    pub(crate) fn catch_up(&mut self) {
        let newest = self.snapshots.load();
        if !Arc::ptr_eq(newest, &self.topology) {
            self.topology = Arc::clone(newest);
            self.by_member.clear();
            self.by_member.resize_with(self.topology.members.len(), SmallVec::new);
        }
    }

    /// The link for a slot's requests, and whether its route is settled.
    #[inline]
    pub(crate) fn route(
        &mut self,
        slot: Option<Slot>,
        dialect: Dialect,
        tolerates_lag: bool,
    ) -> Option<(LinkId, bool)> {
        let route = self.topology.route(slot);
        let reader = slot.filter(|_| tolerates_lag).and_then(|slot| self.topology.reader(slot, route));
        let member = reader.unwrap_or(route.member());
        let known = self.by_member.get(member)?.iter().find(|(spoken, _)| *spoken == dialect);
        let link = match known {
            Some(&(_, link)) => link,
            None => self.link_to_member(member, dialect),
        };
        Some((link, route.is_settled()))
    }

    #[cold]
    fn link_to_member(&mut self, member: usize, dialect: Dialect) -> LinkId {
        let link = self.link_to(&Arc::clone(&self.topology).members[member].address, dialect);
        self.by_member[member].push((dialect, link));
        link
    }

    pub(crate) fn link_to(&mut self, node: &Address, dialect: Dialect) -> LinkId {
        *self.by_address.entry((node.clone(), dialect)).or_insert_with(|| {
            let id = LinkId(self.links.insert(Link {
                node: Arc::new(node.clone()),
                dialect,
                outbox: Outbox::default(),
                tickets: VecDeque::new(),

                is_serving: false,
                programs: HashSet::new(),
                waker: None,
                silent_since: None,
                verdict: None,
            }));
            self.unstarted.push(id);
            self.driver.take().into_iter().for_each(Waker::wake);
            id
        })
    }

    /// Takes a link out of use, with the tickets that it will never answer.
    pub(crate) fn remove(&mut self, id: LinkId) -> Link {
        let link = self.links.remove(id.0);
        self.by_address.remove(&(Address::clone(&link.node), link.dialect));
        self.by_member.iter_mut().for_each(|links| links.retain(|(_, other)| *other != id));
        link
    }

    /// Ends the links that have owed replies in silence for `timeout`, and the idle ones to departed nodes.
    pub(crate) fn inspect(&mut self, now: Instant, timeout: Duration) {
        for (_, link) in &mut self.links {
            let why = if link.tickets.is_empty() {
                link.note_alive();
                self.topology.member(&link.node).is_none().then(|| "it has left the cluster".to_owned())
            } else {
                let is_abandoned = self.topology.member(&link.node).is_some_and(|member| member.is_abandoned);
                let timeout = if is_abandoned { timeout.min(ABANDONED_PATIENCE) } else { timeout };
                let is_overdue = now - *link.silent_since.get_or_insert(now) >= timeout;
                is_overdue.then(|| format!("it has not answered for {} ms", timeout.as_millis()))
            };
            if let Some(why) = why {
                link.verdict = Some(Fault::Unreachable(why));
                link.wake();
            }
        }
    }
}

impl std::ops::Index<LinkId> for Links {
    type Output = Link;

    #[inline]
    fn index(&self, id: LinkId) -> &Link {
        &self.links[id.0]
    }
}

impl std::ops::IndexMut<LinkId> for Links {
    #[inline]
    fn index_mut(&mut self, id: LinkId) -> &mut Link {
        &mut self.links[id.0]
    }
}
