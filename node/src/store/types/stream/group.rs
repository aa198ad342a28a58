//! A consumer group: who was given which entry and has not acknowledged it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{StreamId, extrapolate};
use crate::store::UnixMillis;

/// A consumer's name, shared by its pending entries.
pub(crate) type Name = Arc<[u8]>;

/// The latest handing out of a pending entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub(crate) consumer: Name,
    pub(crate) time: UnixMillis,
    pub(crate) count: u64,
}

impl Delivery {
    /// Never negative, though the entry may have come from a node whose clock is ahead.
    pub(crate) fn idle(&self, now: UnixMillis) -> i64 {
        now.saturating_sub(self.time).max(0)
    }
}

#[derive(Clone)]
pub(crate) struct Consumer {
    /// When it last asked for entries.
    pub(crate) seen: UnixMillis,
    /// When it was last given any.
    pub(crate) active: Option<UnixMillis>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub(crate) fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

/// Each pending entry is listed by the group and by exactly one of its consumers.
#[derive(Clone)]
pub(crate) struct Group {
    pub(crate) last_delivered: StreamId,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub(crate) entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Delivery>,
    consumers: BTreeMap<Name, Consumer>,
}

impl Group {
    pub(crate) fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: BTreeMap::new(), consumers: BTreeMap::new() }
    }

    pub(crate) fn pending(&self) -> &BTreeMap<StreamId, Delivery> {
        &self.pending
    }

    pub(crate) fn consumers(&self) -> &BTreeMap<Name, Consumer> {
        &self.consumers
    }

    /// The entries pending for one consumer, from `start` on.
    pub(crate) fn pending_for(
        &self,
        name: &[u8],
        start: StreamId,
    ) -> impl Iterator<Item = (&StreamId, &Delivery)> + use<'_> {
        let ids =
            self.consumers.get(name).into_iter().flat_map(move |consumer| consumer.pending.range(start..));
        ids.filter_map(|id| self.pending.get_key_value(id))
    }

    /// Notes that a consumer was seen. Returns its name, and whether it is new.
    pub(crate) fn attend(&mut self, name: &[u8], now: UnixMillis) -> (Name, bool) {
        let known = self.consumers.get_key_value(name).map(|(name, _)| Arc::clone(name));
        let is_new = known.is_none();
        let name = known.unwrap_or_else(|| name.into());
        let newcomer = Consumer { seen: now, active: None, pending: BTreeSet::new() };
        self.consumers.entry(Arc::clone(&name)).or_insert(newcomer).seen = now;
        (name, is_new)
    }

    pub(crate) fn set_active(&mut self, name: &[u8], time: UnixMillis) {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.active = Some(time);
        }
    }

    /// Removes a consumer, and returns how many pending entries went with it.
    pub(crate) fn dismiss(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|id| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer that has attended, whoever had it before.
    pub(crate) fn assign(&mut self, id: StreamId, delivery: Delivery) {
        let Some(consumer) = self.consumers.get_mut(&delivery.consumer) else { return };
        let changes_hands = consumer.pending.insert(id);
        if let Some(earlier) = self.pending.insert(id, delivery).filter(|_| changes_hands) {
            self.take_from(&earlier.consumer, id);
        }
    }

    /// Returns whether the entry was pending.
    pub(crate) fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|delivery| self.take_from(&delivery.consumer, id)).is_some()
    }

    fn take_from(&mut self, name: &[u8], id: StreamId) {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.pending.remove(&id);
        }
    }

    /// How many things it is made of.
    pub(super) fn weight(&self) -> usize {
        1 + self.pending.len() + self.consumers.len()
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        let consumers = self.consumers.keys().map(|name| name.len() + size_of::<(Name, Consumer)>());
        // Trees that are filled in order have their nodes about half full.
        let per_pending = 2 * size_of::<(StreamId, StreamId, Delivery)>();
        size_of::<Self>()
            + self.pending.len() * per_pending
            + extrapolate(consumers, self.consumers.len(), samples)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_group_and_its_consumers_agree_with_a_plain_map() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut group, mut model) = (Group::new(StreamId::ZERO, None), BTreeMap::<_, Delivery>::new());
        for time in 0..5000 {
            let (id, name) = (StreamId::new(random.u64(..30), 0), [random.u8(..4)]);
            match random.u8(..10) {
                0 => {
                    let owned = model.extract_if(.., |_, delivery| *delivery.consumer == name).count();
                    assert_eq!(group.dismiss(&name).unwrap_or(0), owned);
                }
                1..4 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
                _ => {
                    let delivery = Delivery { consumer: group.attend(&name, time).0, time, count: 1 };
                    group.assign(id, delivery.clone());
                    model.insert(id, delivery);
                }
            }
            assert_eq!(group.pending, model);
            for (name, consumer) in &group.consumers {
                let owned = model.iter().filter(|(_, delivery)| delivery.consumer == *name);
                assert!(consumer.pending.iter().eq(owned.clone().map(|(id, _)| id)));
                assert!(group.pending_for(name, id).eq(owned.filter(|(owned, _)| **owned >= id)));
            }
        }
    }
}
