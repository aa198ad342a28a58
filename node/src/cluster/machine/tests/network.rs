//! A seeded network of state machines, with TCP's order within a connection and none between two.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use slotwise_common::slot::Slot;

use super::slot;
use super::traffic::Tally;

use crate::cluster::contact::Contact;
use crate::cluster::id::{Epoch, Millis, NodeId, ShardId};
use crate::cluster::machine::{Action, Config, LinkNews, Machine, Refusal, SlotChange, TICK};
use crate::cluster::member::LinkId;
use crate::cluster::message::{Body, Liveness, Message};
use crate::cluster::nodes_conf::{parse, render};
use crate::cluster::topology::Topology;
use slotwise_common::slot_set::{Run, SlotSet};

pub(super) const NODE_TIMEOUT: Millis = 2000;
pub(super) const START: Millis = 1_000_000;
const PATIENCE: Millis = 60 * NODE_TIMEOUT;

pub(super) fn config() -> Config {
    let announced = Contact { ip: None, port: 7000, bus_port: 17000 };
    Config {
        node_timeout: NODE_TIMEOUT,
        require_full_coverage: false,
        announced,
        never_fails_over: false,
        longest_unlinked: None,
        manual_failover_timeout: 5000,
        waits_for_replicas: false,
    }
}

pub(super) struct Node {
    pub(super) machine: Machine,
    pub(super) ip: IpAddr,
    /// Nodes reach only those on their side.
    pub(super) side: u8,
    /// The slots whose keys it has had to drop.
    pub(super) lost: SlotSet,
    /// How far its data reaches. A primary that is up takes a write at each tick.
    pub(super) offset: u64,
    /// The primary that it is getting the stream from.
    upstream: Option<NodeId>,
    pub(super) is_dead: bool,
    /// Counts restarts, which end all connections.
    life: u32,
}

/// One end of a connection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct End {
    node: usize,
    life: u32,
    link: LinkId,
}

struct Wire {
    to: End,
    last_delivery: Millis,
    /// A partition has swallowed a message, so nothing after it can arrive.
    is_stuck: bool,
}

enum Event {
    Tick(usize),
    Connect(End, IpAddr),
    Deliver(End, Box<Message>),
    Hangup(End),
}

pub(super) struct Network {
    pub(super) nodes: Vec<Node>,
    pub(super) random: fastrand::Rng,
    pub(super) max_delay: Millis,
    /// The chance that a message is lost, and its connection with it.
    pub(super) loss: f64,
    /// Each election that has been won: the epoch, the shard and the winner.
    pub(super) elected: Vec<(Epoch, ShardId, usize)>,
    pub(super) now: Millis,
    /// What nodes start with.
    pub(super) config: Config,
    /// What has been sent since someone began to count.
    pub(super) traffic: Option<Tally>,
    events: BTreeMap<(Millis, u64), Event>,
    scheduled: u64,
    wires: BTreeMap<End, Wire>,
}

impl Network {
    /// Nodes that know nothing of each other.
    pub(super) fn new(seed: u64, size: usize) -> Self {
        let (nodes, events, wires) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        let mut network = Self {
            nodes,
            random,
            max_delay: 5,
            loss: 0.0,
            elected: Vec::new(),
            now: START,
            config: config(),
            traffic: None,
            events,
            scheduled: 0,
            wires,
        };
        for index in 0..size {
            let machine =
                Machine::new(Topology::newborn(&mut network.random), config(), network.random.fork(), START);
            let ip = Ipv4Addr::from_bits(0x0a00_0001 + index as u32).into();
            network.nodes.push(Node {
                machine,
                ip,
                side: 0,
                lost: SlotSet::default(),
                offset: 0,
                upstream: None,
                is_dead: false,
                life: 0,
            });
            let first_tick = START + network.random.u64(..TICK);
            network.schedule(first_tick, Event::Tick(index));
        }
        network
    }

    /// A settled cluster in which node `n` has slots `2n` and `2n + 1`.
    pub(super) fn cluster(seed: u64, size: usize) -> Self {
        let mut network = Self::new(seed, size);
        for index in 0..size {
            network.add_slots(index, Run { first: slot(2 * index), last: slot(2 * index + 1) }).unwrap();
            if index > 0 {
                let earlier = network.random.usize(..index);
                network.meet(index, earlier);
            }
        }
        network.settle(2 * size);
        network
    }

    /// A settled cluster in which shard `n` has slots `2n` and `2n + 1`, but for the last `empty` ones.
    /// Node `n` is in shard `n % shards`, and the first of each is its primary.
    pub(super) fn replicated(seed: u64, shards: usize, empty: usize, replicas: usize) -> Self {
        Self::new(seed, shards * (1 + replicas)).into_shards(shards, empty)
    }

    pub(super) fn into_shards(self, shards: usize, empty: usize) -> Self {
        let mut network = self;
        let line = |index: usize, is_own: bool| {
            let (shard, own) = (index % shards, if is_own { "myself," } else { "" });
            let role =
                if index < shards { "master -".to_owned() } else { format!("slave {}", network.id(shard)) };
            let slots = if index < shards - empty {
                format!("{}-{}", 2 * index, 2 * index + 1)
            } else {
                String::new()
            };
            let (id, ip, epoch) = (network.id(index), network.nodes[index].ip, shard + 1);
            format!("{id} {ip}:7000@17000,,shard-id={shard:040} {own}{role} 0 0 {epoch} connected {slots}\n")
        };
        let all = || 0..network.nodes.len();
        let file = |own| {
            all().map(|index| line(index, index == own)).collect::<String>()
                + "vars currentEpoch 0 lastVoteEpoch 0\n"
        };
        for (index, file) in all().map(file).collect::<Vec<_>>().into_iter().enumerate() {
            network.start_from(index, &file);
        }
        network.settle(2 * (shards - empty));
        network
    }

    pub(super) fn is_primary(&self, index: usize) -> bool {
        self.nodes[index].machine.is_primary()
    }

    pub(super) fn id(&self, index: usize) -> NodeId {
        self.nodes[index].machine.my_id()
    }

    pub(super) fn owner_seen_by(&self, index: usize, slot: Slot) -> Option<NodeId> {
        self.nodes[index].machine.roster().owner(slot).map(|owner| owner.id)
    }

    pub(super) fn liveness_seen_by(&self, index: usize, other: usize) -> Option<Liveness> {
        self.nodes[index].machine.roster().get(self.id(other)).map(|member| member.liveness)
    }

    /// Gives a node one input.
    pub(super) fn on<R>(&mut self, index: usize, input: impl FnOnce(&mut Machine) -> R) -> R {
        let node = &mut self.nodes[index];
        node.machine.at(self.now).set_offset(node.offset);
        let result = input(&mut node.machine);
        node.machine.take_slot_news().lost.iter().for_each(|slot| _ = node.lost.insert(slot));
        let life = node.life;
        let end = |link| End { node: index, life, link };
        for action in node.machine.take_actions() {
            match action {
                Action::Dial(link, address) => {
                    let arrival = self.now + self.delay();
                    self.schedule(arrival, Event::Connect(end(link), address.host.parse().unwrap()));
                }
                Action::Send(link, message) => self.send(end(link), message),
                Action::Broadcast(links, message) => {
                    links.into_iter().for_each(|link| self.send(end(link), message.clone()))
                }
                Action::Close(link) => self.hang_up(end(link)),
            }
        }
        result
    }

    pub(super) fn meet(&mut self, index: usize, other: usize) {
        let contact = Contact { ip: Some(self.nodes[other].ip.into()), ..config().announced };
        self.on(index, |machine| machine.meet(contact)).unwrap();
    }

    pub(super) fn add_slots(&mut self, index: usize, run: Run) -> Result<(), Refusal> {
        self.on(index, |machine| machine.add_slots([Ok(run)]))
    }

    /// CLUSTER SETSLOT on node `index`, naming node `other`.
    pub(super) fn set_slot(
        &mut self,
        index: usize,
        slot: Slot,
        change: fn(&[u8]) -> SlotChange<&[u8]>,
        other: usize,
    ) -> Result<(), Refusal> {
        let other = self.id(other);
        self.on(index, |machine| machine.set_slot(slot, change(other.as_ref()), false))
    }

    pub(super) fn kill(&mut self, index: usize) {
        let ends: Vec<_> = self.wires.keys().filter(|end| end.node == index).copied().collect();
        ends.into_iter().for_each(|end| self.hang_up(end));
        self.nodes[index].life += 1;
        self.nodes[index].is_dead = true;
    }

    /// Kills a node and starts it from its nodes.conf.
    pub(super) fn restart(&mut self, index: usize) {
        self.kill(index);
        self.start_from(index, &render(self.nodes[index].machine.topology()));
    }

    fn start_from(&mut self, index: usize, file: &str) {
        let (topology, node) = (parse(file, &mut self.random, self.now).unwrap(), &mut self.nodes[index]);
        node.machine = Machine::new(topology, self.config.clone(), self.random.fork(), self.now);
        node.machine.wake_up(node.offset);
        (node.is_dead, node.upstream) = (false, None);
    }

    /// Plays the part of replication, and of the clients that write.
    fn replicate(&mut self, index: usize) {
        let Node { machine, side, upstream, offset, .. } = &self.nodes[index];
        let Some(primary) = machine.roster().myself().primary() else {
            match machine.abdication() {
                Some(_) => self.on(index, Machine::confirm_frozen),
                None => self.nodes[index].offset += u64::from(machine.is_up()),
            }
            return;
        };
        let source = self.nodes.iter().find(|node| node.machine.my_id() == primary);
        let source =
            source.filter(|node| !node.is_dead && node.side == *side && node.machine.may_feed_replicas());
        let (now, offset) = (source.map(|_| primary), source.map_or(*offset, |node| node.offset));
        if *upstream != now {
            self.on(index, |machine| {
                machine.hear_of_link(primary, if now.is_some() { LinkNews::Up } else { LinkNews::Down })
            });
        }
        (self.nodes[index].upstream, self.nodes[index].offset) = (now, offset);
    }

    pub(super) fn run_for(&mut self, span: Millis) {
        let end = self.now + span;
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end) {
            self.now = entry.key().0;
            let event = entry.remove();
            self.handle(event);
        }
        self.now = end;
    }

    #[track_caller]
    pub(super) fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        let deadline = self.now + PATIENCE;
        while !is_done(self) {
            let files = || self.nodes.iter().map(|node| render(node.machine.topology())).collect::<Vec<_>>();
            assert!(self.now < deadline, "gave up waiting for {what}:\n{}", files().join("\n"));
            self.run_for(TICK);
        }
    }

    /// Runs until all living nodes are up, and agree with each about its role, its epoch and its slots, of
    /// which there are `slots` in all. The primaries' epochs are distinct, and each replica has its stream.
    #[track_caller]
    pub(super) fn settle(&mut self, slots: usize) {
        self.run_until("agreement", |network| {
            let living = || network.nodes.iter().filter(|node| !node.is_dead);
            let selves = || living().map(|node| node.machine.roster().myself());
            let agrees = |machine: &Machine| {
                selves().all(|own| {
                    let seen = machine.roster().get(own.id).filter(|seen| seen.liveness == Liveness::Alive);
                    seen.is_some_and(|seen| {
                        (seen.role, seen.epoch, &seen.slots) == (own.role, own.epoch, &own.slots)
                    })
                })
            };
            let primaries = || selves().filter(|own| own.is_primary());
            let follows_primary = |node: &Node| {
                node.machine.is_primary()
                    || node
                        .machine
                        .my_primary()
                        .is_some_and(|primary| primary.is_primary() && node.upstream == Some(primary.id))
            };
            primaries().map(|own| own.epoch).collect::<std::collections::BTreeSet<_>>().len()
                == primaries().count()
                && selves().map(|own| own.slots.len()).sum::<usize>() == slots
                && living().all(|node| node.machine.is_up() && follows_primary(node))
                && living().all(|node| agrees(&node.machine))
        });
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Tick(index) => {
                if !self.nodes[index].is_dead {
                    self.replicate(index);
                    self.on(index, Machine::tick);
                }
                self.schedule(self.now + TICK, Event::Tick(index));
            }
            Event::Connect(end, _) | Event::Deliver(end, _) | Event::Hangup(end) if !self.is_open(end) => {}
            Event::Connect(end, ip) => self.connect(end, ip),
            Event::Deliver(end, message) => {
                let may_win = message.body == Body::Vote && !self.is_primary(end.node);
                self.on(end.node, |machine| machine.receive(end.link, &message));
                if may_win && self.is_primary(end.node) {
                    let winner = self.nodes[end.node].machine.roster().myself();
                    self.elected.push((winner.epoch, winner.shard, end.node));
                }
            }
            Event::Hangup(end) => {
                self.hang_up(end);
                self.on(end.node, |machine| machine.link_closed(end.link));
            }
        }
    }

    fn is_open(&self, end: End) -> bool {
        let node = &self.nodes[end.node];
        node.life == end.life && node.machine.links.contains_key(&end.link)
    }

    fn connect(&mut self, from: End, ip: IpAddr) {
        let Node { side, ip: remote, .. } = self.nodes[from.node];
        let Some(node) = self.nodes.iter().position(|node| node.ip == ip && node.side == side) else {
            return;
        };
        if self.nodes[node].is_dead {
            return self.on(from.node, |machine| machine.link_closed(from.link));
        }
        let link = self.on(node, |machine| machine.accept_link(remote, ip)).unwrap();
        let to = End { node, life: self.nodes[node].life, link };
        for (from, to) in [(from, to), (to, from)] {
            self.wires.insert(from, Wire { to, last_delivery: self.now, is_stuck: false });
        }
        self.on(from.node, |machine| machine.link_opened(from.link));
    }

    fn send(&mut self, from: End, message: Message) {
        self.traffic.iter_mut().for_each(|tally| tally.count(&message));
        if self.random.f64() < self.loss {
            self.schedule(self.now, Event::Hangup(from));
        } else {
            self.transmit(from, |to| Event::Deliver(to, Box::new(message)));
        }
    }

    fn transmit(&mut self, from: End, event: impl FnOnce(End) -> Event) {
        let arrival = self.now + self.delay();
        let Some(wire) = self.wires.get_mut(&from) else { return };
        wire.is_stuck |= self.nodes[from.node].side != self.nodes[wire.to.node].side;
        wire.last_delivery = wire.last_delivery.max(arrival);
        if let Wire { to, last_delivery, is_stuck: false } = *wire {
            self.schedule(last_delivery, event(to));
        }
    }

    fn hang_up(&mut self, end: End) {
        self.transmit(end, Event::Hangup);
        self.wires.remove(&end);
    }

    fn delay(&mut self) -> Millis {
        self.random.u64(1..=self.max_delay)
    }

    fn schedule(&mut self, time: Millis, event: Event) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), event);
    }
}

pub(super) fn importing(node: &[u8]) -> SlotChange<&[u8]> {
    SlotChange::Importing(node)
}

pub(super) fn migrating(node: &[u8]) -> SlotChange<&[u8]> {
    SlotChange::Migrating(node)
}

pub(super) fn node(node: &[u8]) -> SlotChange<&[u8]> {
    SlotChange::Node(node)
}
