//! The large form of a sorted set: a table finds a member, and a tree orders them.

use std::ops::Range;

use super::member::{Member, Scored};
use super::tree::Tree;
use crate::store::table::{Keyed, Position, Table};

/// A member's place in the table and in the tree, with their average share of spare room.
const INDEX_BYTES: usize = 26;

/// The table and the tree hold the same members.
#[derive(Clone, Default)]
pub(super) struct Large {
    pub(super) table: Table<Member>,
    pub(super) tree: Tree,
}

impl Large {
    /// Adds a member that is not there.
    pub(super) fn insert(&mut self, new: Scored) {
        let member = Member::new(new);
        self.table.insert_new(member.clone());
        self.tree.insert(member);
    }

    /// A member never changes, so that copies of a set can share it; a new one takes its place.
    pub(super) fn rescore(&mut self, position: Position, changed: Scored) {
        let member = Member::new(changed);
        let old = std::mem::replace(self.table.at_mut(position), member.clone());
        self.unlink(&old);
        self.tree.insert(member);
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        self.table.remove(member).inspect(|member| self.unlink(member)).is_some()
    }

    fn unlink(&mut self, member: &Member) {
        let rank = self.tree.rank(member);
        self.tree.remove(rank..rank + 1, drop);
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.tree.remove(ranks, |member| _ = self.table.remove(member.key()));
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        let (len, samples) = (self.table.len(), samples.clamp(1, self.table.len().max(1)));
        let sampled: usize = self.table.iter().take(samples).map(Member::memory_usage).sum();
        size_of::<Self>() + len * (INDEX_BYTES + sampled / samples)
    }
}
