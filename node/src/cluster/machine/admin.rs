//! What operators and their tools can ask for.

use slotwise_common::slot::Slot;
use slotwise_common::text::excerpt;

use super::Machine;
use super::membership::BAN;
use crate::cluster::contact::Contact;
use crate::cluster::id::{Epoch, NodeId};
use crate::cluster::member::Member;
use crate::cluster::message::Beat;
use crate::cluster::topology::{Topology, Transfer};
use slotwise_common::slot_set::{Run, SlotSet};

/// Why a command has changed nothing. The texts are Valkey's, since tools match on them.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("Slot {0} is already busy")]
    Busy(Slot),
    #[error("Slot {0} is already unassigned")]
    Unassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    Repeated(Slot),
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Can't assign hashslot {0} to a different node while I still hold keys for this hash slot.")]
    HoldsKeys(Slot),
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownCounterpart(String),
    #[error("Target node is not a master")]
    NotPrimary,
    #[error("Target node is myself")]
    CounterpartIsMyself,
    #[error("I tried hard but I can't forget myself...")]
    ForgetsMyself,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    NotAlone,
    #[error("Node config epoch is already non-zero")]
    HasEpoch,
    #[error("The cluster has too many nodes")]
    Full,
    #[error("Please use {0} only with masters.")]
    OnlyPrimaries(&'static str),
    #[error("Can't forget my master!")]
    ForgetsPrimary,
    #[error("Can't replicate myself")]
    ReplicatesMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicatesReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    NotReplica,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryIsDown,
    #[error(
        "This replica has met something that it cannot apply (see INFO replication), so it does not stand for election"
    )]
    Faulty,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reset {
    /// Forgets the slots and the other nodes.
    Soft,
    /// Also takes a new id, and starts the epochs again.
    Hard,
}

impl Machine {
    /// Takes all of the slots or none. Like Valkey, it reports the first fault in the order given,
    /// which is why a run that could not be parsed comes as an item.
    pub(crate) fn add_slots<E: From<Refusal>>(
        &mut self,
        runs: impl IntoIterator<Item = Result<Run, E>>,
    ) -> Result<(), E> {
        if !self.is_primary() {
            return Err(Refusal::OnlyPrimaries("ADDSLOTS").into());
        }
        let slots = select(runs, |slot| self.roster().owner(slot).map(|_| Refusal::Busy(slot)))?;
        self.reassign(&slots, Some(self.my_id()));
        Ok(())
    }

    /// Forgets who owns the slots, all of them or none. Peers go on believing what they did.
    pub(crate) fn delete_slots<E: From<Refusal>>(
        &mut self,
        runs: impl IntoIterator<Item = Result<Run, E>>,
    ) -> Result<(), E> {
        let slots =
            select(runs, |slot| self.roster().owner(slot).is_none().then_some(Refusal::Unassigned(slot)))?;
        self.reassign(&slots, None);
        Ok(())
    }

    pub(crate) fn flush_slots(&mut self) {
        self.reassign(&self.roster().myself().slots.clone(), None);
    }

    fn reassign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        for slot in slots.iter() {
            self.assign(slot, owner);
            if let Some(Transfer::Importing { .. }) = self.transfer(slot) {
                self.set_transfer(slot, None);
            }
        }
    }

    pub(crate) fn member_named(&self, name: &[u8]) -> Result<&Member, Refusal> {
        let member = NodeId::parse(name).and_then(|id| self.roster().get(id));
        member.ok_or_else(|| Refusal::UnknownNode(excerpt(name).into()))
    }

    pub(crate) fn meet(&mut self, contact: Contact) -> Result<(), Refusal> {
        self.start_handshake(contact, Beat::Meet).then_some(()).ok_or(Refusal::Full)
    }

    pub(crate) fn forget(&mut self, name: &[u8]) -> Result<(), Refusal> {
        let unknown = || Refusal::UnknownNode(excerpt(name).into());
        let id = NodeId::parse(name).ok_or_else(unknown)?;
        if id == self.my_id() {
            return Err(Refusal::ForgetsMyself);
        } else if self.roster().myself().primary() == Some(id) {
            return Err(Refusal::ForgetsPrimary);
        }
        if let Some(position) = self.handshakes.iter().position(|handshake| handshake.alias == id) {
            let handshake = self.handshakes.swap_remove(position);
            self.close(handshake.link);
        } else if self.roster().get(id).is_none() && !self.is_banned(id) {
            // A banned node is no error: a peer that was told first may have passed the word on.
            return Err(unknown());
        }
        self.expel(id, self.now + BAN);
        Ok(())
    }

    pub(crate) fn set_config_epoch(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        if self.known_nodes() > 1 {
            return Err(Refusal::NotAlone);
        }
        if self.my_epoch() != Epoch::ZERO {
            return Err(Refusal::HasEpoch);
        }
        self.take_epoch(epoch);
        Ok(())
    }

    /// A replica's keys are for the caller to remove.
    pub(crate) fn reset(&mut self, reset: Reset) {
        self.leave_shard();
        (self.health.comeback, self.abdication, self.replaced_at) = (None, None, None);
        self.votes.clear();
        self.close_links_where(|_, _| true);
        self.handshakes.clear();
        self.bans.clear();
        self.health.suspects.clear();
        self.flush_slots();
        let myself = self.roster().myself().clone();
        self.topology = match reset {
            Reset::Soft => {
                let Topology { current_epoch, last_vote, .. } = self.topology;
                Topology { current_epoch, last_vote, ..Topology::new(myself) }
            }
            Reset::Hard => {
                let mut topology = Topology::newborn(&mut self.random);
                topology.roster.myself_mut().contact = myself.contact;
                topology
            }
        };
        tracing::info!(id = %self.my_id(), "this node has been reset");
        self.slot_news.changed = Slot::all().collect();
        self.revise();
    }
}

fn select<E: From<Refusal>>(
    runs: impl IntoIterator<Item = Result<Run, E>>,
    objection: impl Fn(Slot) -> Option<Refusal>,
) -> Result<SlotSet, E> {
    let mut slots = SlotSet::default();
    for run in runs {
        for slot in run?.slots() {
            if let Some(refusal) = objection(slot) {
                return Err(refusal.into());
            }
            if !slots.insert(slot) {
                return Err(Refusal::Repeated(slot).into());
            }
        }
    }
    Ok(slots)
}
