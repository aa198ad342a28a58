//! A session's side of pub/sub and MONITOR: what it listens to, and the letters that this brings.

use std::collections::BTreeSet;

use slotwise_common::resp::Protocol;

use super::session::Session;
use crate::clients::{Dismissal, Letter};
use crate::node::Node;
use crate::pubsub::TopicKind;

/// Roughly what the broker and the session keep for a subscription, besides its name.
const SUBSCRIPTION_BYTES: usize = 160;

/// The names that a client has subscribed to. A session has this only while there are any.
#[derive(Default)]
pub(crate) struct Subscriptions {
    by_kind: [BTreeSet<Vec<u8>>; 3],
    /// Their total size, which counts against the query buffer limit.
    pub(super) bytes: usize,
}

impl Session {
    pub(crate) fn topics(&self, kind: TopicKind) -> impl Iterator<Item = &Vec<u8>> {
        self.subscriptions.iter().flat_map(move |all| &all.by_kind[kind as usize])
    }

    fn topic_counts(&self) -> [usize; 3] {
        self.subscriptions.as_ref().map_or([0; 3], |all| all.by_kind.each_ref().map(BTreeSet::len))
    }

    /// Whether it can tell replies from messages only by their content, and so may send few commands.
    pub(crate) fn is_in_subscribed_mode(&self) -> bool {
        self.subscriptions.is_some() && self.protocol == Protocol::Resp2
    }

    /// Notes a subscription that the broker has, and confirms it to the client.
    pub(crate) fn confirm_subscribed(&mut self, kind: TopicKind, name: &[u8], out: &mut Vec<u8>) {
        let all = self.subscriptions.get_or_insert_default();
        if all.by_kind[kind as usize].insert(name.to_vec()) {
            all.bytes += name.len() + SUBSCRIPTION_BYTES;
        }
        self.confirm(kind.words()[0], kind, Some(name), out);
    }

    /// Forgets a subscription that the broker no longer has, and confirms that to the client.
    pub(crate) fn confirm_unsubscribed(&mut self, kind: TopicKind, name: Option<&[u8]>, out: &mut Vec<u8>) {
        if let (Some(all), Some(name)) = (&mut self.subscriptions, name)
            && all.by_kind[kind as usize].remove(name)
        {
            all.bytes -= name.len() + SUBSCRIPTION_BYTES;
        }
        self.subscriptions.take_if(|all| all.bytes == 0);
        self.confirm(kind.words()[1], kind, name, out);
    }

    fn confirm(&self, word: &str, kind: TopicKind, name: Option<&[u8]>, out: &mut Vec<u8>) {
        self.client.report_subscriptions(self.topic_counts());
        kind.confirm(out, self.protocol, word, name, self.topic_counts());
    }

    /// Appends what has been posted to the client. `out` must end with a whole reply.
    pub(crate) fn collect_letters(&mut self, out: &mut Vec<u8>) -> Result<(), Dismissal> {
        for letter in self.client.mailbox.take()? {
            match letter {
                Letter::Message(frame) => {
                    out.push(if self.protocol == Protocol::Resp3 { b'>' } else { b'*' });
                    out.extend_from_slice(&frame[1..]);
                }
                Letter::Trace(frame) => out.extend_from_slice(&frame),
                Letter::ShardLeft(name) => {
                    let shard_channels =
                        self.subscriptions.as_ref().map(|all| &all.by_kind[TopicKind::ShardChannel as usize]);
                    if shard_channels.is_some_and(|names| names.contains(&*name)) {
                        self.confirm_unsubscribed(TopicKind::ShardChannel, Some(&name), out);
                    }
                }
            }
        }
        Ok(())
    }

    /// Ends its subscriptions and its monitoring, without a word. Letters posted before stay.
    pub(crate) fn stop_listening(&mut self, node: &Node) {
        for kind in TopicKind::ALL {
            self.topics(kind).for_each(|name| node.broker.unsubscribe(kind, name, &self.client));
        }
        self.subscriptions = None;
        self.client.report_subscriptions([0; 3]);
        if std::mem::take(&mut self.monitoring) {
            node.monitors.remove(&self.client);
        }
    }
}
