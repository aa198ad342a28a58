//! Which of one worker's clients subscribe to what.

use hashbrown::{HashMap, HashSet};
use slotwise_common::resp::Protocol;

use super::{Census, Topic, TopicKind};

/// One client's topics. A client without any has no such value.
#[derive(Debug, Default)]
pub(crate) struct Subscriptions {
    names: [HashSet<Vec<u8>>; 3],
    /// What they take, here and in the tables behind them. It counts against the query buffer limit.
    pub(crate) bytes: usize,
}

/// A name is kept by its client, its worker, the census and the hub.
fn cost(name: &[u8]) -> usize {
    4 * (name.len() + 64)
}

impl Subscriptions {
    pub(crate) fn len(&self, kind: TopicKind) -> usize {
        self.names[kind as usize].len()
    }
}

pub(crate) struct Subscribers {
    census: &'static Census,
    worker: usize,
    clients: HashMap<Topic, HashSet<usize>>,
}

fn counts(topics: &Option<Box<Subscriptions>>) -> [usize; 3] {
    TopicKind::ALL.map(|kind| topics.as_ref().map_or(0, |topics| topics.len(kind)))
}

impl Subscribers {
    pub(crate) fn new(census: &'static Census, worker: usize) -> Self {
        Self { census, worker, clients: HashMap::new() }
    }

    pub(crate) fn of(&self, topic: &Topic) -> impl Iterator<Item = usize> {
        self.clients.get(topic).into_iter().flatten().copied()
    }

    /// Starts delivery of a topic that has joined the census for this client.
    pub(crate) fn subscribe(
        &mut self,
        client: usize,
        topics: &mut Option<Box<Subscriptions>>,
        topic: &Topic,
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) {
        let own = topics.get_or_insert_default();
        if own.names[topic.kind as usize].insert(topic.name.clone()) {
            own.bytes += cost(&topic.name);
            self.clients.entry(topic.clone()).or_default().insert(client);
        } else {
            self.census.leave(topic, self.worker);
        }
        topic.kind.confirm(out, protocol, topic.kind.words()[0], Some(&topic.name), counts(topics));
    }

    /// Without `names`, from all topics of the kind.
    pub(crate) fn unsubscribe(
        &mut self,
        client: usize,
        topics: &mut Option<Box<Subscriptions>>,
        kind: TopicKind,
        names: &[&[u8]],
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) {
        let names: Vec<_> = match names {
            [] => topics.iter().flat_map(|topics| &topics.names[kind as usize]).cloned().collect(),
            names => names.iter().map(|name| name.to_vec()).collect(),
        };
        if names.is_empty() {
            kind.confirm(out, protocol, kind.words()[1], None, counts(topics));
        }
        for topic in names.into_iter().map(|name| Topic { kind, name }) {
            if let Some(own) = topics
                && own.names[kind as usize].remove(&topic.name)
            {
                own.bytes -= cost(&topic.name);
                self.remove(client, &topic);
            }
            kind.confirm(out, protocol, kind.words()[1], Some(&topic.name), counts(topics));
        }
        topics.take_if(|topics| topics.names.iter().all(HashSet::is_empty));
    }

    pub(crate) fn unsubscribe_all(&mut self, client: usize, topics: &mut Option<Box<Subscriptions>>) {
        for (kind, names) in
            TopicKind::ALL.into_iter().zip(topics.take().into_iter().flat_map(|topics| topics.names))
        {
            names.into_iter().for_each(|name| self.remove(client, &Topic { kind, name }));
        }
    }

    fn remove(&mut self, client: usize, topic: &Topic) {
        if self.clients.get_mut(topic).is_some_and(|clients| clients.remove(&client) && clients.is_empty()) {
            self.clients.remove(topic);
        }
        self.census.leave(topic, self.worker);
    }
}
