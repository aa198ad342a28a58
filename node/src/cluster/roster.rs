//! The members of the cluster, and which of them owns each slot.

use hashbrown::HashMap;
use slotwise_common::slot::Slot;

use super::id::{Epoch, NodeId, ShardId};
use super::member::Member;

/// One for each slot: far more than gossip can carry.
pub(super) const MAX_MEMBERS: usize = Slot::COUNT;

#[derive(Clone, Debug)]
pub(crate) struct Roster {
    /// This node comes first.
    members: Vec<Member>,
    positions: HashMap<NodeId, u16>,
    /// For each slot, its owner's position.
    owners: Box<[Option<u16>]>,
    voters: usize,
}

impl Roster {
    pub(super) fn new(myself: Member) -> Self {
        let owners = vec![None; Slot::COUNT].into();
        let mut roster = Self { members: Vec::new(), positions: HashMap::new(), owners, voters: 0 };
        roster.insert(myself);
        roster
    }

    pub(crate) fn myself(&self) -> &Member {
        &self.members[0]
    }

    pub(super) fn myself_mut(&mut self) -> &mut Member {
        &mut self.members[0]
    }

    pub(crate) fn members(&self) -> &[Member] {
        &self.members
    }

    /// Every member but this node.
    pub(super) fn peers(&self) -> &[Member] {
        &self.members[1..]
    }

    pub(crate) fn get(&self, id: NodeId) -> Option<&Member> {
        self.members.get(usize::from(*self.positions.get(&id)?))
    }

    /// Finds any member but this node, on which no other node's word has a say.
    pub(super) fn peer_mut(&mut self, id: NodeId) -> Option<&mut Member> {
        let position = self.positions.get(&id).filter(|position| **position != 0)?;
        self.members.get_mut(usize::from(*position))
    }

    /// Adds a member that has no slots yet. Fails if it is known, or the roster is full.
    pub(super) fn insert(&mut self, member: Member) -> bool {
        let fits = self.members.len() < MAX_MEMBERS && !self.positions.contains_key(&member.id);
        if fits {
            self.positions.insert(member.id, self.members.len() as u16);
            self.members.push(member);
        }
        fits
    }

    /// Removes a peer, whose slots become unassigned.
    pub(super) fn remove(&mut self, id: NodeId) -> Option<Member> {
        self.peer_mut(id)?;
        let position = self.positions.remove(&id)?;
        let removed = self.members.swap_remove(position.into());
        self.voters -= usize::from(removed.is_voter());
        removed.slots.iter().for_each(|slot| self.owners[slot.index()] = None);
        if let Some(moved) = self.members.get(usize::from(position)) {
            self.positions.insert(moved.id, position);
            moved.slots.iter().for_each(|slot| self.owners[slot.index()] = Some(position));
        }
        for member in &mut self.members {
            member.failure_reports.remove(&id);
        }
        Some(removed)
    }

    pub(crate) fn owner(&self, slot: Slot) -> Option<&Member> {
        self.members.get(usize::from(self.owners[slot.index()]?))
    }

    pub(crate) fn is_mine(&self, slot: Slot) -> bool {
        self.owners[slot.index()] == Some(0)
    }

    /// Returns whether the owner has changed.
    pub(super) fn assign(&mut self, slot: Slot, owner: Option<NodeId>) -> bool {
        let new = owner.and_then(|id| self.positions.get(&id).copied());
        let old = std::mem::replace(&mut self.owners[slot.index()], new);
        if old == new {
            return false;
        }
        if let Some(position) = old {
            let member = &mut self.members[usize::from(position)];
            member.slots.remove(slot);
            member.disowned.remove(slot);
            self.voters -= usize::from(!member.is_voter());
        }
        if let Some(position) = new {
            let member = &mut self.members[usize::from(position)];
            self.voters += usize::from(!member.is_voter());
            member.slots.insert(slot);
        }
        true
    }

    pub(crate) fn voters(&self) -> usize {
        self.voters
    }

    pub(super) fn majority(&self) -> usize {
        self.voters / 2 + 1
    }

    /// The member's primary, or the member itself if it has no known one.
    fn head_of<'a>(&'a self, member: &'a Member) -> &'a Member {
        member.primary().and_then(|primary| self.get(primary)).unwrap_or(member)
    }

    /// A replica is in its primary's shard, which also covers peers too old to have shard ids.
    pub(crate) fn shard_of(&self, member: &Member) -> ShardId {
        self.head_of(member).shard
    }

    pub(crate) fn epoch_of(&self, member: &Member) -> Epoch {
        self.head_of(member).epoch
    }

    pub(crate) fn share_a_shard(&self, one: NodeId, other: NodeId) -> bool {
        let shard = |id| self.get(id).map(|member| self.shard_of(member));
        shard(one).is_some_and(|found| Some(found) == shard(other))
    }
}
