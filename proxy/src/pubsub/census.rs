//! How many clients of each worker subscribe to each topic.

use hashbrown::HashMap;
use parking_lot::RwLock;
use slotwise_common::command::Command;
use slotwise_common::glob;
use slotwise_common::resp::encode;
use smallvec::SmallVec;
use tokio::sync::{mpsc, oneshot};

use super::{Topic, TopicKind};

/// Asks the hub to bring the nodes in line with the census for one topic, and to say when they are.
pub(crate) type Change = (Topic, Option<oneshot::Sender<()>>);

/// Indexed by worker.
type Counts = SmallVec<[u32; 4]>;

pub(crate) struct Census {
    topics: RwLock<[HashMap<Vec<u8>, Counts>; 3]>,
    /// A client waits for each subscription, so this never holds more than two for each of them.
    changes: mpsc::UnboundedSender<Change>,
}

fn total(counts: &Counts) -> usize {
    counts.iter().map(|count| *count as usize).sum()
}

impl Census {
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Change>) {
        let (changes, receiver) = mpsc::unbounded_channel();
        (Self { topics: RwLock::default(), changes }, receiver)
    }

    /// Counts a subscriber in. The result resolves once the topic's messages are coming.
    pub(crate) fn join(&self, topic: &Topic, worker: usize) -> oneshot::Receiver<()> {
        let mut topics = self.topics.write();
        let counts = topics[topic.kind as usize].entry_ref(&topic.name[..]).or_default();
        counts.resize(counts.len().max(worker + 1), 0);
        counts[worker] += 1;
        let (confirm, confirmed) = oneshot::channel();
        let _ = self.changes.send((topic.clone(), Some(confirm)));
        confirmed
    }

    pub(crate) fn leave(&self, topic: &Topic, worker: usize) {
        let topics = &mut self.topics.write()[topic.kind as usize];
        let Some(counts) = topics.get_mut(&topic.name) else { return };
        counts[worker] -= 1;
        if total(counts) == 0 {
            topics.remove(&topic.name);
            let _ = self.changes.send((topic.clone(), None));
        }
    }

    /// The workers that have subscribers of the topic.
    pub(super) fn workers(&self, topic: &Topic) -> SmallVec<[usize; 4]> {
        let topics = self.topics.read();
        let counts = topics[topic.kind as usize].get(&topic.name).into_iter().flatten();
        counts.enumerate().filter(|(_, count)| **count > 0).map(|(worker, _)| worker).collect()
    }

    pub(super) fn topics(&self) -> Vec<Topic> {
        let topics = self.topics.read();
        let of_kind =
            |kind| topics[kind as usize].keys().map(move |name: &Vec<u8>| Topic { kind, name: name.clone() });
        TopicKind::ALL.into_iter().flat_map(of_kind).collect()
    }

    pub(crate) fn topic_count(&self, kind: TopicKind) -> usize {
        self.topics.read()[kind as usize].len()
    }

    /// How many subscriptions a message on this channel or shard channel reaches.
    pub(crate) fn audience(&self, kind: TopicKind, channel: &[u8]) -> usize {
        let topics = self.topics.read();
        let patterns =
            (kind == TopicKind::Channel).then(|| &topics[TopicKind::Pattern as usize]).into_iter().flatten();
        let matching =
            patterns.filter(|(pattern, _)| glob::matches(pattern, channel)).map(|(_, counts)| counts);
        topics[kind as usize].get(channel).into_iter().chain(matching).map(total).sum()
    }

    /// Answers a PUBSUB subcommand about this proxy's subscribers.
    pub(crate) fn answer(&self, command: &Command, args: &[&[u8]], out: &mut Vec<u8>) -> Result<(), String> {
        let kind = if command.name.starts_with("pubsub|shard") {
            TopicKind::ShardChannel
        } else {
            TopicKind::Channel
        };
        let topics = self.topics.read();
        let channels = &topics[kind as usize];
        match (command.name, args) {
            ("pubsub|numpat", _) => encode::header(out, b':', topics[TopicKind::Pattern as usize].len()),
            ("pubsub|numsub" | "pubsub|shardnumsub", _) => {
                encode::array(out, args.len() * 2);
                for channel in args {
                    encode::bulk(out, channel);
                    encode::header(out, b':', channels.get(*channel).map_or(0, total));
                }
            }
            (_, [] | [_]) => {
                let is_listed =
                    |channel: &&Vec<u8>| args.iter().all(|pattern| glob::matches(pattern, channel));
                encode::request(out, &channels.keys().filter(is_listed).collect::<Vec<_>>());
            }
            _ => {
                let name = &command.name["pubsub|".len()..];
                return Err(format!(
                    "ERR unknown subcommand or wrong number of arguments for '{name}'. Try PUBSUB HELP."
                ));
            }
        }
        Ok(())
    }
}
