//! Membership, slot states and the tools that drive them.

mod addslots;
mod bus;
mod epochs;
mod failures;
mod membership;
mod peers;
mod replies;
mod restart;
mod setslot;
mod tools;

use slotwise_common::slot::Slot;
use slotwise_tests::{Cluster, Kind, Server, wait_until};

/// Short, because peers wait for this long before a new cluster serves, and gossip at half of it.
const BRISK: &str = "--cluster-node-timeout 2000";

/// The slot of the keys `{b}...`. It is the first node's in a cluster of up to four.
const SLOT: Slot = Slot::from_low_bits(3300);

fn cluster_of(kind: Kind, size: usize) -> Cluster {
    Cluster::start(&vec![kind; size], BRISK)
}

/// A line of CLUSTER NODES.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Listing {
    address: String,
    flags: Vec<String>,
    primary: String,
    epoch: u64,
    slots: Vec<String>,
    open_slots: Vec<String>,
}

impl Listing {
    fn is(&self, flag: &str) -> bool {
        self.flags.iter().any(|found| found == flag)
    }
}

/// What `viewer` says of the node with this id.
fn listing(viewer: &Server, id: &str) -> Option<Listing> {
    let text = viewer.client().call("CLUSTER NODES").to_string();
    let fields: Vec<_> =
        text.lines().find(|line| line.starts_with(id))?.split(' ').map(str::to_owned).collect();
    let (open_slots, slots) = fields[8..].iter().cloned().partition(|field| field.starts_with('['));
    Some(Listing {
        address: fields[1].clone(),
        flags: fields[2].split(',').map(str::to_owned).collect(),
        primary: fields[3].clone(),
        epoch: fields[6].parse().unwrap(),
        slots,
        open_slots,
    })
}

fn own_listing(node: &Server) -> Listing {
    listing(node, &node.id()).unwrap()
}

#[track_caller]
fn wait_for_listing(viewer: &Server, id: &str, what: &str, condition: impl Fn(&Listing) -> bool) {
    wait_until(what, || listing(viewer, id).is_some_and(|listing| condition(&listing)));
}

/// The port of the slot's owner, according to `viewer`'s CLUSTER SLOTS.
fn owner_port(viewer: &Server, slot: Slot) -> Option<u16> {
    let ranges = viewer.client().call("CLUSTER SLOTS");
    let mut ranges = ranges.items().iter().map(|range| range.items());
    let range =
        ranges.find(|range| (range[0].integer()..=range[1].integer()).contains(&slot.number().into()))?;
    range[2].items()[1].integer().try_into().ok()
}

#[track_caller]
fn wait_for_owner(viewers: &[Server], slot: Slot, owner: &Server) {
    wait_until("the slot's owner to be known", || {
        viewers.iter().all(|viewer| owner_port(viewer, slot) == Some(owner.port))
    });
}

fn meet(node: &Server, other: &Server) {
    node.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", other.port));
}

/// Adds a node without slots.
fn join(cluster: &mut Cluster, node: Server) {
    meet(&node, &cluster.nodes[0]);
    cluster.nodes.push(node);
    cluster.wait_until_agreed();
}

/// `CLUSTER SETSLOT` for `SLOT`.
fn setslot(action: &str, node: &Server) -> String {
    format!("CLUSTER SETSLOT {SLOT} {action} {}", node.id())
}

/// The error that sends a client to `node` for `SLOT`.
fn redirect(kind: &str, node: &Server) -> String {
    format!("-{kind} {SLOT} {}", node.address())
}
