//! Who listens to what on this node, and the delivery of messages to them.

mod notifications;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashbrown::HashMap;
pub(crate) use notifications::Notifications;
use parking_lot::Mutex;
use slotwise_common::glob;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
pub(crate) use slotwise_common::topic::TopicKind;

use crate::clients::{Class, Client, Letter, OutputLimits};
use crate::store::table::{Keyed, Table};

/// A channel or a pattern that has subscribers.
#[derive(Clone)]
struct Topic {
    name: Arc<[u8]>,
    subscribers: HashMap<u64, Arc<Client>>,
}

impl Keyed for Topic {
    fn key(&self) -> &[u8] {
        &self.name
    }
}

/// Topics that are looked up, or dropped, together.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Shelf {
    Channels,
    Patterns,
    Shard(Slot),
}

impl Shelf {
    fn of(kind: TopicKind, name: &[u8]) -> Self {
        match kind {
            TopicKind::Channel => Self::Channels,
            TopicKind::Pattern => Self::Patterns,
            TopicKind::ShardChannel => Self::Shard(Slot::of_key(name)),
        }
    }

    fn kind(self) -> TopicKind {
        match self {
            Self::Channels => TopicKind::Channel,
            Self::Patterns => TopicKind::Pattern,
            Self::Shard(_) => TopicKind::ShardChannel,
        }
    }
}

/// Messages are posted under one lock, so all subscribers see them in the same order, and none is
/// posted once its subscription has ended. The lock may be taken under a slot's; only mailboxes
/// are locked under it.
#[derive(Default)]
pub(crate) struct Broker {
    /// No shelf is empty.
    shelves: Mutex<HashMap<Shelf, Table<Topic>>>,
    /// Spares publishers the lock while nobody listens. Written under the lock.
    has_topics: AtomicBool,
}

impl Broker {
    fn update<R>(&self, change: impl FnOnce(&mut HashMap<Shelf, Table<Topic>>) -> R) -> R {
        let mut shelves = self.shelves.lock();
        let result = change(&mut shelves);
        self.has_topics.store(!shelves.is_empty(), Relaxed);
        result
    }

    pub(crate) fn subscribe(&self, kind: TopicKind, name: &[u8], client: &Arc<Client>) {
        self.update(|shelves| {
            let topics = shelves.entry(Shelf::of(kind, name)).or_default();
            let position = topics.locate(name).unwrap_or_else(|| {
                topics.insert_new(Topic { name: name.into(), subscribers: HashMap::new() })
            });
            topics.at_mut(position).subscribers.insert(client.id, Arc::clone(client));
        });
    }

    pub(crate) fn unsubscribe(&self, kind: TopicKind, name: &[u8], client: &Client) {
        self.update(|shelves| {
            let shelf = Shelf::of(kind, name);
            let Some(topics) = shelves.get_mut(&shelf) else { return };
            let Some(Topic { subscribers, .. }) = topics.get_mut(name) else { return };
            subscribers.remove(&client.id);
            if subscribers.is_empty() {
                topics.remove(name);
            }
            if topics.is_empty() {
                shelves.remove(&shelf);
            }
        });
    }

    /// Ends every subscription to the shard channels of a slot, and tells the subscribers.
    pub(crate) fn close_slot(&self, slot: Slot, limits: &OutputLimits) {
        self.update(|shelves| {
            for topic in shelves.remove(&Shelf::Shard(slot)).iter().flat_map(Table::iter) {
                topic.post(&Letter::ShardLeft(Arc::clone(&topic.name)), limits);
            }
        });
    }

    /// Delivers a message on this node, and returns how many subscriptions it matched.
    pub(crate) fn publish(
        &self,
        sharded: bool,
        channel: &[u8],
        message: &[u8],
        limits: &OutputLimits,
    ) -> usize {
        if !self.has_topics.load(Relaxed) {
            return 0;
        }
        let deliver = |topic: &Topic, parts: &[&[u8]]| {
            let mut frame = Vec::with_capacity(parts.iter().map(|part| part.len() + 16).sum());
            encode::request(&mut frame, parts);
            topic.post(&Letter::Message(frame.into()), limits);
            topic.subscribers.len()
        };
        let (kind, label): (_, &[u8]) =
            if sharded { (TopicKind::ShardChannel, b"smessage") } else { (TopicKind::Channel, b"message") };
        let shelves = self.shelves.lock();
        let named = shelves.get(&Shelf::of(kind, channel)).and_then(|topics| topics.get(channel));
        let direct = named.map_or(0, |topic| deliver(topic, &[label, channel, message]));
        let patterns = shelves.get(&Shelf::Patterns).filter(|_| !sharded).into_iter().flat_map(Table::iter);
        let matching = patterns.filter(|pattern| glob::matches(&pattern.name, channel));
        direct
            + matching
                .map(|topic| deliver(topic, &[b"pmessage", &topic.name, channel, message]))
                .sum::<usize>()
    }

    pub(crate) fn names(&self, kind: TopicKind) -> Vec<Arc<[u8]>> {
        let shelves = self.shelves.lock();
        let topics =
            shelves.iter().filter(|(shelf, _)| shelf.kind() == kind).flat_map(|(_, topics)| topics.iter());
        topics.map(|topic| Arc::clone(&topic.name)).collect()
    }

    pub(crate) fn topic_count(&self, kind: TopicKind) -> usize {
        self.shelves
            .lock()
            .iter()
            .filter(|(shelf, _)| shelf.kind() == kind)
            .map(|(_, topics)| topics.len())
            .sum()
    }

    pub(crate) fn subscriber_count(&self, kind: TopicKind, name: &[u8]) -> usize {
        let shelves = self.shelves.lock();
        let topic = shelves.get(&Shelf::of(kind, name)).and_then(|topics| topics.get(name));
        topic.map_or(0, |topic| topic.subscribers.len())
    }
}

impl Topic {
    fn post(&self, letter: &Letter, limits: &OutputLimits) {
        self.subscribers.values().for_each(|client| client.post(letter.clone(), limits.of(Class::PubSub)));
    }
}
