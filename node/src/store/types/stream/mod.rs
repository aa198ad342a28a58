//! The stream type: a log of entries, and the groups that consume it.

mod group;
mod id;
mod log;
mod part;
mod progress;

use std::collections::BTreeMap;

pub(crate) use group::{Consumer, Delivery, Group, Name};
pub(crate) use id::StreamId;
pub(crate) use log::{Log, PartLimits, Threshold, Trim};
pub(crate) use part::{Part, Record};
pub(crate) use progress::Landmarks;

use super::extrapolate;
use crate::store::{Collection, reclaim};

/// A group that holds more is freed off the request path.
const HEAVY_GROUP: usize = 1024;

/// Unlike other collections, a stream outlives its last entry.
#[derive(Clone, Default)]
pub(crate) struct Stream {
    pub(crate) log: Box<Log>,
    pub(crate) groups: BTreeMap<Box<[u8]>, Group>,
}

impl Stream {
    /// Returns whether there was such a group.
    pub(crate) fn destroy_group(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(name) else { return false };
        if group.weight() > HEAVY_GROUP {
            reclaim::drop_later(group);
        }
        true
    }
}

impl Collection for Stream {
    /// Groups count with all they hold, since they can outweigh the entries.
    fn len(&self) -> usize {
        self.log.len() + self.groups.values().map(Group::weight).sum::<usize>()
    }

    /// Groups are copied whole.
    fn share_parts(&mut self) {
        self.log.share_parts();
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn memory_usage(&self, samples: usize) -> usize {
        let parts = self.log.parts().map(Part::memory_usage);
        let groups = self.groups.iter().map(|(name, group)| name.len() + group.memory_usage(samples));
        let (part_count, group_count) = (parts.len(), groups.len());
        size_of::<Log>() + extrapolate(parts, part_count, samples) + extrapolate(groups, group_count, samples)
    }

    fn is_vacant(&self) -> bool {
        false
    }
}
