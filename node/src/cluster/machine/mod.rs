//! The cluster's logic, without I/O: messages, ticks, link events and operators' commands go in, and
//! `Action`s come out. It reads no clock and draws only on the randomness that it is given.
//!
//! Whoever drives it owes it one thing: no action is seen outside, and no command is acknowledged,
//! until the `Revision` current at the time is on disk.

mod admin;
mod claims;
mod comeback;
mod election;
mod epochs;
mod failure;
mod gossip;
mod handover;
mod health;
mod inbox;
mod links;
mod manual;
mod membership;
mod offers;
mod roles;
mod setslot;
#[cfg(test)]
mod tests;
mod votes;

use std::collections::BTreeMap;

use hashbrown::HashMap;
use slotwise_common::address::Address;
use slotwise_common::slot::Slot;

pub(crate) use self::admin::{Refusal, Reset};
use self::election::Election;
use self::handover::Handover;
use self::health::Health;
pub(crate) use self::links::Direction;
use self::links::Link;
pub(crate) use self::manual::Failover;
use self::manual::{Abdication, ManualFailover};
use self::membership::{Ban, Handshake};
pub(crate) use self::roles::LinkNews;
use self::roles::Replica;
pub(crate) use self::setslot::SlotChange;
use super::contact::Contact;
use super::id::{Epoch, Millis, NodeId};
use super::member::{LinkId, Member};
use super::message::Message;
use super::roster::Roster;
use super::topology::{Topology, Transfer};
use slotwise_common::slot_set::SlotSet;

/// How often `tick` is to be called.
pub(super) const TICK: Millis = 100;

/// The settings that the logic depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Config {
    pub(super) node_timeout: Millis,
    pub(super) require_full_coverage: bool,
    /// Without an IP address, peers use the one that they see.
    pub(super) announced: Contact,
    pub(super) never_fails_over: bool,
    /// A replica that has been without its primary for longer does not stand.
    pub(super) longest_unlinked: Option<Millis>,
    pub(super) manual_failover_timeout: Millis,
    /// Whether writes are only answered once replicas have them.
    pub(super) waits_for_replicas: bool,
}

#[derive(Debug)]
pub(super) enum Action {
    /// To be answered with `link_opened` or `link_closed`.
    Dial(LinkId, Address),
    Send(LinkId, Message),
    Broadcast(Vec<LinkId>, Message),
    Close(LinkId),
}

/// Counts the changes to the topology.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Revision(u64);

/// What the keyspace has yet to catch up with.
#[derive(Debug, Default)]
pub(super) struct SlotNews {
    /// Their owner, its address or their transfer is new.
    pub(super) changed: SlotSet,
    /// Another node has won them from this one, whose keys in them are void.
    pub(super) lost: SlotSet,
    /// This node has become a primary or a replica, or has another primary.
    pub(super) has_new_role: bool,
}

pub(crate) struct Machine {
    config: Config,
    random: fastrand::Rng,
    now: Millis,
    topology: Topology,
    revision: Revision,
    handshakes: Vec<Handshake>,
    bans: BTreeMap<NodeId, Ban>,
    handovers: BTreeMap<Slot, Handover>,
    /// Since when each import has been known to be given up by its source.
    abandoned_imports: BTreeMap<Slot, Millis>,
    /// Whether this node may have keys in a slot. It takes no lock.
    pub(crate) holds_keys: Box<dyn Fn(Slot) -> bool + Send>,
    links: HashMap<LinkId, Link>,
    last_link: LinkId,
    health: Health,
    replica: Replica,
    /// Whether this replica has had its present primary's stream.
    is_in_step: bool,
    election: Option<Election>,
    /// For each primary, the replica that has lately had this node's vote, and when.
    votes: BTreeMap<NodeId, (NodeId, Millis)>,
    manual_failover: Option<ManualFailover>,
    abdication: Option<Abdication>,
    /// When this primary lost some of its slots, but not all, to one of its replicas.
    replaced_at: Option<Millis>,
    /// Offered slots that a replica has seen leave its shard. Its primary may not live to drop their keys.
    departed: SlotSet,
    /// How often this node has taken its primary's place.
    pub(crate) promotions: u64,
    /// The IP address in nodes.conf may be that of an earlier run.
    knows_own_ip: bool,
    last_tick: Millis,
    next_random_ping: Millis,
    /// Whether every peer is to be sent a heartbeat now, rather than in its turn.
    has_news: bool,
    /// The same for a few voters.
    has_suspicions: bool,

    slot_news: SlotNews,
    actions: Vec<Action>,
}

impl Machine {
    pub(super) fn new(topology: Topology, config: Config, random: fastrand::Rng, now: Millis) -> Self {
        let mut machine = Self {
            config,
            random,
            now,
            health: Health::at_start(&topology.roster, now),
            slot_news: SlotNews {
                changed: Slot::all().collect(),
                lost: SlotSet::default(),
                has_new_role: !topology.roster.myself().is_primary(),
            },
            topology,
            replica: Replica::Empty,
            is_in_step: false,
            election: None,
            votes: BTreeMap::new(),
            manual_failover: None,
            abdication: None,
            replaced_at: None,
            departed: SlotSet::default(),
            promotions: 0,
            revision: Revision::default(),
            handshakes: Vec::new(),
            bans: BTreeMap::new(),
            handovers: BTreeMap::new(),
            abandoned_imports: BTreeMap::new(),
            holds_keys: Box::new(|_| true),
            links: HashMap::new(),
            last_link: LinkId(0),
            knows_own_ip: false,
            last_tick: now,
            next_random_ping: now,
            has_news: false,
            has_suspicions: false,

            actions: Vec::new(),
        };
        machine.adopt_announced_contact();
        machine.announce_candidacy();
        machine
    }

    /// Sets the time at which the next input happens.
    pub(super) fn at(&mut self, now: Millis) -> &mut Self {
        self.now = self.now.max(now);
        self
    }

    pub(super) fn configure(&mut self, config: Config) {
        if self.config != config {
            self.knows_own_ip &= self.config.announced.ip == config.announced.ip;
            self.config = config;
            self.adopt_announced_contact();
            self.announce_candidacy();
        }
    }

    pub(super) fn tick(&mut self) {
        // After a stall of this process, the answers that seem overdue are waiting unread.
        let has_stalled = self.since(self.last_tick) > (self.config.node_timeout / 2).max(2 * TICK);
        self.last_tick = self.now;
        self.tend_handshakes_and_bans();
        if !has_stalled {
            self.close_silent_links();
            self.suspect_silent_peers();
        }
        self.dial_unlinked_peers();
        self.tend_role();
        self.tend_manual_failover();
        self.announce_yielding();
        self.ping_peers();
        self.health.is_stale = true;
    }

    /// Concludes the inputs given so far, and returns what is to be done about them.
    pub(super) fn take_actions(&mut self) -> Vec<Action> {
        self.review_comeback();
        self.tend_election();
        self.review_health();
        self.spread_news();
        std::mem::take(&mut self.actions)
    }

    pub(super) fn has_slot_news(&self) -> bool {
        !self.slot_news.changed.is_empty()
    }

    pub(super) fn take_slot_news(&mut self) -> SlotNews {
        std::mem::take(&mut self.slot_news)
    }

    pub(super) fn revision(&self) -> Revision {
        self.revision
    }

    pub(super) fn topology(&self) -> &Topology {
        &self.topology
    }

    pub(crate) fn roster(&self) -> &Roster {
        &self.topology.roster
    }

    pub(crate) fn current_epoch(&self) -> Epoch {
        self.topology.current_epoch
    }

    /// A replica's is its primary's.
    pub(crate) fn my_epoch(&self) -> Epoch {
        self.head().epoch
    }

    /// This node, or its primary.
    pub(crate) fn head(&self) -> &Member {
        self.my_primary().unwrap_or(self.roster().myself())
    }

    pub(crate) fn my_id(&self) -> NodeId {
        self.roster().myself().id
    }

    fn since(&self, instant: Millis) -> Millis {
        self.now.saturating_sub(instant)
    }

    /// Notes a change to the topology, which has to be saved.
    pub(crate) fn revise(&mut self) {
        self.revision.0 += 1;
        self.health.is_stale = true;
    }

    fn assign(&mut self, slot: Slot, owner: Option<NodeId>) {
        if self.topology.roster.assign(slot, owner) {
            self.handovers.remove(&slot);
            self.slot_news.changed.insert(slot);
            if !self.topology.offers.is_empty()
                && !owner.is_some_and(|owner| self.roster().share_a_shard(owner, self.my_id()))
            {
                self.remove_from_offers(slot);
            }
            self.revise();
        }
    }

    /// The node that this one is moving the slot's keys to, or is itself if they are coming here.
    pub(crate) fn receiver_of(&self, slot: Slot) -> Option<NodeId> {
        self.transfer(slot)
            .map(|transfer| if let Transfer::Migrating { to } = transfer { to } else { self.my_id() })
    }

    fn transfer(&self, slot: Slot) -> Option<Transfer> {
        self.topology.transfers.get(&slot).copied()
    }

    fn set_transfer(&mut self, slot: Slot, transfer: Option<Transfer>) {
        let previous = match transfer {
            Some(transfer) => self.topology.transfers.insert(slot, transfer),
            None => self.topology.transfers.remove(&slot),
        };
        if previous != transfer {
            // Passing a slot on to a third node does not make its old source's claim any safer.
            if self
                .handovers
                .get(&slot)
                .is_some_and(|handover| transfer.is_some_and(|transfer| handover.is_with(transfer.peer())))
            {
                self.handovers.remove(&slot);
            }
            self.abandoned_imports.remove(&slot);
            self.slot_news.changed.insert(slot);
            self.revise();
        }
    }

    /// The open transfers to or from `peer`.
    fn transfers_with(&self, peer: NodeId) -> Vec<(Slot, Transfer)> {
        let transfers = self.topology.transfers.iter().map(|(slot, transfer)| (*slot, *transfer));
        transfers.filter(|(_, transfer)| transfer.peer() == peer).collect()
    }
}
