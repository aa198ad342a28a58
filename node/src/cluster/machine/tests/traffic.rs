//! What the bus carries in a large cluster. `SIMULATION_NODES` sets the size.

use std::mem::{Discriminant, discriminant};

use hashbrown::HashMap;

use super::network::Network;
use crate::cluster::bus::frame_len;
use crate::cluster::id::Millis;
use crate::cluster::message::{Body, Message};

/// The default setting.
const NODE_TIMEOUT: Millis = 15_000;

#[derive(Default)]
pub(super) struct Tally {
    messages: usize,
    bytes: usize,
    /// By kind, rumors and extensions. Encoding each message would take most of the time.
    lengths: HashMap<(Discriminant<Body>, usize, bool), usize>,
}

impl Tally {
    pub(super) fn count(&mut self, message: &Message) {
        let (rumors, has_extensions) = match &message.body {
            Body::Heartbeat(_, gossip) => (gossip.rumors.len(), gossip.extensions.is_some()),
            _ => (0, false),
        };
        let shape = (discriminant(&message.body), rumors, has_extensions);
        self.bytes += *self.lengths.entry(shape).or_insert_with(|| frame_len(message));
        self.messages += 1;
    }
}

/// Gives the messages that a node sends in a second of `phase`.
fn measure(network: &mut Network, title: &str, phase: impl FnOnce(&mut Network)) -> f64 {
    let began = network.now;
    network.traffic = Some(Tally::default());
    phase(network);
    let seconds = (network.now - began) as f64 / 1000.0;
    let Tally { messages, bytes, .. } = network.traffic.take().unwrap();
    let [messages, bytes] =
        [messages, bytes].map(|total| total as f64 / seconds / network.nodes.len() as f64);
    println!("| {title} | {seconds:.1} | {messages:.0} | {:.0} |", bytes / 1024.0);
    messages
}

#[test]
fn a_nodes_traffic_grows_no_faster_than_the_cluster() {
    let size: usize = std::env::var("SIMULATION_NODES").map_or(60, |size| size.parse().unwrap());
    let mut network = Network::new(1, size);
    network.config.node_timeout = NODE_TIMEOUT;
    network.config.longest_unlinked = Some(11 * NODE_TIMEOUT);
    let mut network = network.into_shards(size / 2, 0);
    network.run_for(NODE_TIMEOUT / 2);
    // A ping and a pong for each peer in each half of the node timeout, and for one a second besides.
    let heartbeats = 2.0 * (size as f64 / (NODE_TIMEOUT as f64 / 2000.0) + 1.0);
    assert!(measure(&mut network, "At rest", |network| network.run_for(NODE_TIMEOUT)) < heartbeats);
    for (title, victims) in [("One primary dies", 0..1), ("A tenth of the primaries die", 1..1 + size / 20)] {
        let messages = measure(&mut network, title, |network| {
            victims.clone().for_each(|victim| network.kill(victim));
            network.run_until("the elections", |network| network.elected.len() == victims.end);
        });
        assert!(messages < 2.0 * heartbeats, "{title}: {messages}");
    }
}
