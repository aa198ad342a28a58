//! The hub's connection to one node, and what it is subscribed to there.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use slotwise_common::address::Address;
use slotwise_common::resp::{Protocol, encode};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::Topic;
use crate::backend::{Dialect, Fault, PrivateConnection};
use crate::settings::Setup;

/// A silent node is pinged this often.
const PING_PERIOD: Duration = Duration::from_millis(500);

/// What a feed's task reports: the feed's number, and a frame or why it ended.
pub(super) type Report = (u64, Result<Vec<u8>, Fault>);

/// A request whose PONG has not come yet. Every request is followed by a PING, because a
/// subscription is answered either by a push or by an error.
#[derive(Debug)]
pub(super) enum Pending {
    Subscribe(Topic, u64),
    Unsubscribe(Topic),
    Other,
}

pub(super) struct Feed {
    pub(super) number: u64,
    /// Holds at most two requests for each topic and change of the census.
    requests: mpsc::UnboundedSender<Vec<u8>>,
    task: AbortHandle,
    /// Each with the serial number of its subscription, until that is confirmed.
    pub(super) topics: HashMap<Topic, Option<u64>>,
    pub(super) pending: VecDeque<Pending>,
    serial: u64,
    pub(super) last_heard: Instant,
}

impl Feed {
    pub(super) fn open(
        number: u64,
        node: Address,
        settings: &'static Setup,
        reports: mpsc::Sender<Report>,
    ) -> Self {
        let (requests, queued) = mpsc::unbounded_channel();
        let task = tokio::task::spawn_local(async move {
            let Err(fault) = relay(number, &node, settings, queued, &reports).await;
            let _ = reports.send((number, Err(fault))).await;
        });
        let (topics, pending) = Default::default();
        Self {
            number,
            requests,
            task: task.abort_handle(),
            topics,
            pending,
            serial: 0,
            last_heard: Instant::now(),
        }
    }

    pub(super) fn send(&mut self, request: &[&[u8]], pending: Pending) {
        if self.pending.is_empty() {
            self.last_heard = Instant::now();
        }
        let mut frames = Vec::new();
        if !request.is_empty() {
            encode::request(&mut frames, request);
        }
        encode::request(&mut frames, &["PING"]);
        let _ = self.requests.send(frames);
        self.pending.push_back(pending);
    }

    pub(super) fn subscribe(&mut self, topic: &Topic) {
        if !self.topics.contains_key(topic) {
            self.serial += 1;
            self.topics.insert(topic.clone(), Some(self.serial));
            self.send(
                &[topic.kind.words()[0].as_bytes(), &topic.name],
                Pending::Subscribe(topic.clone(), self.serial),
            );
        }
    }

    pub(super) fn unsubscribe(&mut self, topic: &Topic) {
        if self.topics.remove(topic).is_some() {
            self.send(&[topic.kind.words()[1].as_bytes(), &topic.name], Pending::Unsubscribe(topic.clone()));
        }
    }

    pub(super) fn delivers(&self, topic: &Topic) -> bool {
        self.topics.get(topic) == Some(&None)
    }

    /// Pings a quiet node, and returns whether it has been silent for longer than `patience`.
    pub(super) fn is_overdue(&mut self, patience: Duration) -> bool {
        if self.pending.is_empty() && self.last_heard.elapsed() >= PING_PERIOD {
            self.send(&[], Pending::Other);
        }
        !self.pending.is_empty() && self.last_heard.elapsed() >= patience
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// RESP3 tells messages from replies, and allows PUBLISH beside subscriptions.
async fn relay(
    number: u64,
    node: &Address,
    settings: &Setup,
    mut requests: mpsc::UnboundedReceiver<Vec<u8>>,
    reports: &mpsc::Sender<Report>,
) -> Result<std::convert::Infallible, Fault> {
    let mut wire =
        PrivateConnection::open(node, Dialect { protocol: Protocol::Resp3, db: 0 }, settings).await?.wire;
    // The hub notices silence by its pings.
    wire.patience = Duration::MAX;
    loop {
        tokio::select! {
            Some(request) = requests.recv() => wire.send(&request).await?,
            frame = wire.receive_bytes() => drop(reports.send((number, Ok(frame?))).await),
        }
    }
}
