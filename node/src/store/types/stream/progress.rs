//! How far a group has got, counted in entries. Entries carry no serial numbers, so this is known
//! only where no deletion hides it.

use super::{Group, Log, StreamId};

/// The places in a log at which the number of entries added so far can be told.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Landmarks {
    first_id: Option<StreamId>,
    last_id: StreamId,
    max_deleted_id: StreamId,
    added: u64,
    gone: u64,
}

impl Landmarks {
    pub(crate) fn of(log: &Log) -> Self {
        Self {
            first_id: log.first().map(|entry| entry.id),
            last_id: log.last_id,
            max_deleted_id: log.max_deleted_id,
            added: log.entries_added,
            gone: log.entries_added.saturating_sub(log.len() as u64),
        }
    }

    /// Whether an entry at `id` or later was deleted, while others remain.
    fn has_gap_from(self, id: StreamId) -> bool {
        self.first_id.is_some() && self.max_deleted_id != StreamId::ZERO && self.max_deleted_id >= id
    }

    /// How many entries were ever added up to `id`.
    pub(crate) fn added_up_to(self, id: StreamId) -> Option<u64> {
        match self.first_id {
            _ if self.added == 0 || id == self.last_id => Some(self.added),
            None if id < self.last_id => Some(self.added),
            _ if id != StreamId::ZERO && id < self.max_deleted_id => None,
            Some(first) if id <= first && !self.has_gap_from(first) => {
                Some(self.gone + u64::from(id == first))
            }
            _ => None,
        }
    }

    /// The group's own count, unless deletions have spoilt it.
    fn trusted_count(self, group: &Group) -> Option<u64> {
        group.entries_read.filter(|_| !self.has_gap_from(group.last_delivered))
    }

    /// How many entries the group has yet to read.
    pub(crate) fn lag(self, group: &Group) -> Option<i64> {
        let read = self.trusted_count(group).filter(|_| self.added > 0);
        let read = read.or_else(|| self.added_up_to(group.last_delivered))?;
        Some(self.added.wrapping_sub(read).cast_signed())
    }

    /// Moves the group on to `id`, the next entry after those that it has read.
    pub(crate) fn advance(self, group: &mut Group, id: StreamId) {
        // Entries that were trimmed before the group got to them are not in its count.
        let is_within = self.first_id.is_some_and(|first| group.last_delivered >= first);
        let counted = self.trusted_count(group).filter(|_| is_within).map(|read| read.saturating_add(1));
        group.entries_read = counted.or_else(|| self.added_up_to(id));
        group.last_delivered = id;
    }
}
