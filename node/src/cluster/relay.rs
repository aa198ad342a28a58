//! Published messages on their way between this node's subscribers and the bus.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Cluster;
use super::message::Publication;

/// Is given whether the channel is sharded, the channel and the message.
type Deliver = Box<dyn Fn(bool, &[u8], &[u8]) + Send + Sync>;

/// Its lock is the last in any order, since publishers may hold a slot's.
#[derive(Default)]
pub(super) struct Relay {
    pub(super) has_peers: AtomicBool,
    pub(super) has_shard_mates: AtomicBool,
    waiting: Mutex<Waiting>,
    arrived: Notify,
    deliver: OnceLock<Deliver>,
}

#[derive(Default)]
struct Waiting {
    publications: Vec<Publication>,
    bytes: usize,
    dropped: usize,
}

impl Relay {
    /// Waits for what clients have published since the last call.
    pub(super) async fn outgoing(&self) -> Vec<Publication> {
        self.arrived.notified().await;
        let Waiting { publications, dropped, .. } = std::mem::take(&mut *self.waiting.lock());
        if dropped > 0 {
            tracing::warn!(dropped, "the bus is behind on published messages (cluster-link-sendbuf-limit)");
        }
        publications
    }

    pub(super) fn deliver(&self, publication: &Publication) {
        if let Some(deliver) = self.deliver.get() {
            deliver(publication.is_sharded, &publication.channel, &publication.payload);
        }
    }
}

impl Cluster {
    /// Passes a message on to the other nodes, in the order of the calls. It never waits.
    pub(crate) fn publish(&self, is_sharded: bool, channel: &[u8], payload: &[u8]) {
        let has_receivers = if is_sharded { &self.relay.has_shard_mates } else { &self.relay.has_peers };
        if !has_receivers.load(Relaxed) {
            return;
        }
        let limit = self.settings.load().cluster_link_sendbuf_limit.0;
        let publication = Publication { is_sharded, channel: channel.to_vec(), payload: payload.to_vec() };
        let mut waiting = self.relay.waiting.lock();
        if (limit != 0 && waiting.bytes > limit) || channel.len() + payload.len() > Publication::MAX_LEN {
            waiting.dropped += 1;
        } else {
            waiting.bytes += size_of::<Publication>() + channel.len() + payload.len();
            waiting.publications.push(publication);
        }
        self.relay.arrived.notify_one();
    }

    /// Names the receiver of what is published on other nodes. Only the first call counts.
    pub(crate) fn on_published(&self, deliver: Deliver) {
        self.relay.deliver.get_or_init(|| deliver);
    }
}
