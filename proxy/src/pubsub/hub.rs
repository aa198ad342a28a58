//! Keeps the nodes subscribed to what the census holds, and passes their messages to the workers.
//!
//! Ordinary messages reach every node over the cluster bus, so they are taken from one, the *home*.
//! Keyspace notifications stay on their node, so they are taken from every shard. A shard channel
//! follows its slot.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use slotwise_common::address::Address;
use slotwise_common::resp::{Element, elements};
use slotwise_common::slot::Slot;
use tokio::sync::{mpsc, oneshot};

use super::census::{Census, Change};
use super::feed::{Feed, Pending, Report};
use super::{Message, Topic, TopicKind};
use crate::backend::Refusal;
use crate::settings::Setup;
use crate::topology::{Atlas, Topology};

const TICK: Duration = Duration::from_millis(20);
/// Frames that have been read and not yet looked at.
const REPORT_QUEUE: usize = 1024;
/// Publishers have gone over to a new anchor by this time, and the home follows.
const SETTLING_TIME: Duration = Duration::from_millis(200);
/// A move whose marker has not come round by then is completed without it.
const MOVE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HELD_MESSAGES: usize = 100_000;
const MARKER_PREFIX: &[u8] = b"__slotwise_marker__:";
const FENCE: &[u8] = b"fence";
const NOTIFICATION_PREFIXES: [&[u8]; 2] = [b"__keyspace@", b"__keyevent@"];

/// A change of home while the old one still works. A marker is published, and messages are taken from
/// the old home up to it and from the new one after it, so none is lost or doubled. A fence from the old home
/// goes first, or what that has delivered and not yet relayed would reach the new one after the marker.
struct Move {
    to: Address,
    began: Instant,
    marker: Option<Topic>,
    old_has_marker: bool,
    /// What the new home has sent since the marker.
    held: Option<Vec<Message>>,
}

struct Hub {
    census: &'static Census,
    atlas: &'static Atlas,
    settings: &'static Setup,
    reports: mpsc::Sender<Report>,
    topology: Arc<Topology>,
    shards: Vec<Address>,
    feeds: HashMap<Address, Feed>,
    feeds_opened: u64,
    home: Option<Address>,
    moving: Option<Move>,
    /// Topics to place again at the next tick.
    unplaced: HashSet<Topic>,
    waiting: HashMap<Topic, Vec<oneshot::Sender<()>>>,
    outbox: Vec<Message>,
}

/// Runs for the life of the proxy. `deliver` takes a message to a worker.
pub(crate) async fn run_hub(
    census: &'static Census,
    atlas: &'static Atlas,
    settings: &'static Setup,
    mut changes: mpsc::UnboundedReceiver<Change>,
    deliver: impl AsyncFn(usize, Arc<Message>),
) {
    let (reports, mut reported) = mpsc::channel(REPORT_QUEUE);
    let (topology, shards, feeds, home, moving, unplaced, waiting, outbox) = Default::default();
    let mut hub = Hub {
        census,
        atlas,
        settings,
        reports,
        topology,
        shards,
        feeds,
        feeds_opened: 0,
        home,
        moving,
        unplaced,
        waiting,
        outbox,
    };
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some((topic, confirm)) = changes.recv() => {
                hub.catch_up();
                hub.waiting.entry(topic.clone()).or_default().extend(confirm);
                hub.place(&topic);
            }
            Some((number, report)) = reported.recv() => hub.on_report(number, report),
            _ = ticks.tick(), if !(hub.feeds.is_empty() && hub.unplaced.is_empty()) => hub.tick(),
        }
        for message in hub.outbox.drain(..).map(Arc::new) {
            for worker in census.workers(&message.topic) {
                deliver(worker, Arc::clone(&message)).await;
            }
        }
    }
}

fn is_notification(channel: &[u8]) -> bool {
    NOTIFICATION_PREFIXES.iter().any(|prefix| channel.starts_with(prefix))
}

fn may_carry_notifications(topic: &Topic) -> bool {
    let literal = topic.name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default();
    is_notification(&topic.name)
        || topic.kind == TopicKind::Pattern
            && NOTIFICATION_PREFIXES.iter().any(|prefix| prefix.starts_with(literal))
}

impl Hub {
    fn catch_up(&mut self) {
        let topology = self.atlas.load();
        if Arc::ptr_eq(&topology, &self.topology) {
            return;
        }
        self.shards = topology
            .shards()
            .into_iter()
            .filter(|member| member.is_healthy)
            .map(|member| member.address.clone())
            .collect();
        self.feeds.retain(|node, _| topology.member(node).is_some());
        let anchor = topology.destination(None).map(|member| member.address.clone());
        let is_home_working = self.home.as_ref().is_some_and(|home| {
            topology.member(home).is_some_and(|home| home.is_healthy) && self.feeds.contains_key(home)
        });
        if !is_home_working || anchor == self.home {
            self.settle_at(anchor);
        } else if self.moving.as_ref().map(|moving| &moving.to) != anchor.as_ref() {
            self.moving = anchor.map(|to| Move {
                to,
                began: Instant::now(),
                marker: None,
                old_has_marker: false,
                held: None,
            });
        }
        self.topology = topology;
        self.unplaced.extend(self.census.topics());
    }

    fn settle_at(&mut self, home: Option<Address>) {
        if let Some(moving) = self.moving.take() {
            self.outbox.extend(moving.held.filter(|_| home.as_ref() == Some(&moving.to)).unwrap_or_default());
            self.unplaced.extend(self.census.topics().into_iter().chain(moving.marker));
        }
        self.home = home;
    }

    /// The nodes at which a topic has to be subscribed to.
    fn places(&self, topic: &Topic) -> Vec<Address> {
        if topic.kind == TopicKind::ShardChannel {
            // A replica that MOVED points to has been promoted. Its old primary delivers until that is known.
            let owner = self.topology.owner(Slot::of_key(&topic.name)).filter(|owner| owner.is_primary);
            return Vec::from_iter(owner.map(|owner| owner.address.clone()));
        }
        let shards = self.shards.iter().filter(|_| may_carry_notifications(topic));
        self.home.iter().chain(self.moving.as_ref().map(|moving| &moving.to)).chain(shards).cloned().collect()
    }

    fn feed(&mut self, node: &Address) -> &mut Feed {
        self.feeds.entry(node.clone()).or_insert_with(|| {
            self.feeds_opened += 1;
            Feed::open(self.feeds_opened, node.clone(), self.settings, self.reports.clone())
        })
    }

    fn place(&mut self, topic: &Topic) {
        let is_wanted = !self.census.workers(topic).is_empty();
        let places = if is_wanted { self.places(topic) } else { Vec::new() };
        places.iter().for_each(|node| self.feed(node).subscribe(topic));
        // During a handover both primaries take messages for a shard channel; the old one ends its own
        // subscription. A replica only repeats its primary's.
        let is_primary = |node: &Address| self.topology.member(node).is_some_and(|member| member.is_primary);
        let stays = |node: &Address| {
            places.contains(node) || is_wanted && topic.kind == TopicKind::ShardChannel && is_primary(node)
        };
        self.feeds.iter_mut().filter(|(node, _)| !stays(node)).for_each(|(_, feed)| feed.unsubscribe(topic));
        if !is_wanted {
            self.waiting.remove(topic);
        } else if places.is_empty() {
            self.unplaced.insert(topic.clone());
        } else {
            self.confirm_if_placed(topic);
        }
    }

    fn confirm_if_placed(&mut self, topic: &Topic) {
        let is_placed = || {
            self.places(topic)
                .iter()
                .all(|node| self.feeds.get(node).is_some_and(|feed| feed.delivers(topic)))
        };
        if self.waiting.contains_key(topic) && is_placed() {
            self.waiting.remove(topic).into_iter().flatten().for_each(|confirm| _ = confirm.send(()));
        }
    }

    fn tick(&mut self) {
        self.catch_up();
        let patience = self.settings.backend_timeout.0;
        let overdue: Vec<_> = self
            .feeds
            .iter_mut()
            .filter_map(|(node, feed)| feed.is_overdue(patience).then(|| node.clone()))
            .collect();
        overdue.iter().for_each(|node| self.lose_feed(node));
        std::mem::take(&mut self.unplaced).iter().for_each(|topic| self.place(topic));
        self.pursue_move();
        self.feeds.retain(|_, feed| !feed.topics.is_empty());
    }

    fn pursue_move(&mut self) {
        let Some(Move { to, began, marker, .. }) = &mut self.moving else { return };
        let (to, age) = (to.clone(), began.elapsed());
        let homes = self.home.clone().into_iter().chain([to.clone()]);
        if age >= MOVE_TIMEOUT {
            self.settle_at(Some(to));
        } else if marker.is_none() && age >= SETTLING_TIME {
            let topic = Topic {
                kind: TopicKind::Channel,
                name: [MARKER_PREFIX, fastrand::u64(..).to_string().as_bytes()].concat(),
            };
            *marker = Some(topic.clone());
            homes.for_each(|node| self.feed(&node).subscribe(&topic));
        }
    }

    /// Publishes the fence once both homes are listening for it.
    fn on_confirmed(&mut self, topic: &Topic) {
        self.confirm_if_placed(topic);
        if let Some(Move { to, marker: Some(marker), .. }) = &self.moving
            && marker == topic
            && self
                .home
                .iter()
                .chain([to])
                .all(|node| self.feeds.get(node).is_some_and(|feed| feed.delivers(topic)))
        {
            let old = self.home.as_ref().unwrap_or(to).clone();
            self.feed(&old).send(&[b"PUBLISH", &topic.name, FENCE], Pending::Other);
        }
    }

    fn lose_feed(&mut self, node: &Address) {
        self.atlas.suspect(node);
        self.unplaced.extend(self.feeds.remove(node).iter().flat_map(|feed| feed.topics.keys()).cloned());
    }

    fn on_report(&mut self, number: u64, report: Result<Vec<u8>, crate::backend::Fault>) {
        let Some((node, feed)) = self.feeds.iter_mut().find(|(_, feed)| feed.number == number) else {
            return;
        };
        let node = node.clone();
        feed.last_heard = Instant::now();
        match report {
            Err(fault) => {
                tracing::debug!(%node, %fault, "a subscriber connection ended");
                self.lose_feed(&node);
            }
            Ok(frame) if frame.starts_with(b">") => self.on_push(&node, frame),
            Ok(frame) if frame == b"+PONG\r\n" => {
                if let Some(Pending::Subscribe(topic, serial)) = feed.pending.pop_front()
                    && let Some(state) = feed.topics.get_mut(&topic).filter(|state| **state == Some(serial))
                {
                    *state = None;
                    self.on_confirmed(&topic);
                }
            }
            Ok(frame) if frame.starts_with(b"-") => match (feed.pending.front(), &frame[1..]) {
                (Some(Pending::Subscribe(topic, _)), error)
                    if !error.starts_with(b"LOADING") && !error.starts_with(b"BUSY") =>
                {
                    feed.topics.remove(topic);
                    self.unplaced.insert(topic.clone());
                    if let Some(Refusal::Moved(slot, owner)) =
                        Refusal::of_reply(&frame, Some(Slot::of_key(&topic.name)), &node)
                    {
                        self.atlas.patch(slot, &owner);
                    }
                }
                // The PING itself may have been refused, and then replies can no longer be matched to requests.
                _ => self.lose_feed(&node),
            },
            Ok(_) => {}
        }
    }

    fn on_push(&mut self, node: &Address, frame: Vec<u8>) {
        let parts: Vec<_> =
            elements(&frame).take(3).map(|part| Element::text_of(part).unwrap_or_default()).collect();
        let [word, name, third] = parts[..] else { return };
        if word == b"sunsubscribe" {
            let (topic, feed) =
                (Topic { kind: TopicKind::ShardChannel, name: name.to_vec() }, self.feed(node));
            if !matches!(feed.pending.front(), Some(Pending::Unsubscribe(own)) if *own == topic) {
                feed.topics.remove(&topic);
                self.catch_up();
                self.place(&topic);
            }
            return;
        }
        let Some(kind) = TopicKind::ALL.into_iter().find(|kind| word == kind.words()[2].as_bytes()) else {
            return;
        };
        let channel = if kind == TopicKind::Pattern { third } else { name };
        let (is_local, is_marker) =
            (kind == TopicKind::ShardChannel || is_notification(channel), channel.starts_with(MARKER_PREFIX));
        if is_marker && kind == TopicKind::Channel && third == FENCE {
            let is_own = |moving: &Move| moving.marker.as_ref().is_some_and(|marker| marker.name == name);
            if self.moving.as_ref().is_some_and(|moving| moving.to == *node && is_own(moving)) {
                self.feed(node).send(&[b"PUBLISH", name, b""], Pending::Other);
            }
            return;
        }
        let message = Message { topic: Topic { kind, name: name.to_vec() }, frame };
        if is_local {
            let is_subscribed =
                self.feeds.get(node).is_some_and(|feed| feed.topics.contains_key(&message.topic));
            self.outbox.extend(is_subscribed.then_some(message));
        } else {
            self.on_broadcast(node, message, is_marker);
        }
    }

    fn on_broadcast(&mut self, node: &Address, message: Message, is_marker: bool) {
        let is_from_home = self.home.as_ref() == Some(node);
        let Some(moving) = &mut self.moving else {
            return self.outbox.extend((is_from_home && !is_marker).then_some(message));
        };
        let is_own_marker = moving.marker.as_ref() == Some(&message.topic);
        match &mut moving.held {
            _ if is_from_home && is_own_marker => moving.old_has_marker = true,
            held @ None if is_own_marker => *held = Some(Vec::new()),
            _ if is_marker => {}
            _ if is_from_home && !moving.old_has_marker => self.outbox.push(message),
            Some(held) if *node == moving.to => held.push(message),
            _ => {}
        }
        if moving.held.as_ref().is_some_and(|held| moving.old_has_marker || held.len() >= MAX_HELD_MESSAGES) {
            let home = moving.to.clone();
            self.settle_at(Some(home));
        }
    }
}
