//! One node's account of the cluster: its reply to CLUSTER NODES.

use slotwise_common::address::Address;
use slotwise_common::cluster_nodes::{self, NodeLine};
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

#[derive(Clone, Debug)]
pub(crate) struct View {
    /// The node that was asked comes first.
    pub(super) nodes: Vec<ViewedNode>,
    /// The asked node's slots on their way out, each with its target's id.
    migrating: Vec<(Slot, String)>,
    importing: Vec<Slot>,
    /// It is a replica that has been asked, and is getting its primary's stream.
    pub(super) is_in_step: bool,
}

#[derive(Clone, Debug)]
pub(super) struct ViewedNode {
    pub(super) id: String,
    pub(super) address: Address,
    pub(super) is_primary: bool,
    /// The id of its primary.
    pub(super) follows: String,
    pub(super) has_failed: bool,
    pub(super) epoch: u64,
    slots: SlotSet,
}

/// What a node says about its own part in a slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    None,
    /// It has all of the slot's keys.
    Whole,
    /// Keys are leaving for this node, if it is known.
    Migrating(Option<Address>),
    Importing,
}

impl ViewedNode {
    fn owns(&self, slot: Slot) -> bool {
        self.slots.contains(slot)
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter()
    }

    fn of(line: NodeLine) -> Option<Self> {
        let (is_primary, has_failed) = (line.has_flag("master"), line.has_failed());
        let NodeLine { id, address, follows, epoch, slots, .. } = line;
        Some(Self { id, address: address?, is_primary, follows, has_failed, epoch, slots })
    }
}

impl View {
    pub(crate) fn parse(text: &[u8], asked: &Address) -> Option<Self> {
        let mut lines = cluster_nodes::parse(text, asked)?;
        let migrating = std::mem::take(&mut lines[0].migrating);
        let importing = lines[0].importing.iter().map(|(slot, _)| *slot).collect();
        Some(Self {
            nodes: lines.into_iter().filter_map(ViewedNode::of).collect(),
            migrating,
            importing,
            is_in_step: false,
        })
    }

    pub(super) fn myself(&self) -> &ViewedNode {
        &self.nodes[0]
    }

    /// A node that has not joined a cluster yet, or has left it, knows of no slots.
    pub(super) fn knows_slots(&self) -> bool {
        self.nodes.iter().any(|node| !node.slots.is_empty())
    }

    pub(super) fn migrating_slots(&self) -> impl Iterator<Item = Slot> {
        self.migrating.iter().map(|(slot, _)| *slot)
    }

    pub(super) fn importing_slots(&self) -> &[Slot] {
        &self.importing
    }

    pub(crate) fn owner(&self, slot: Slot) -> Option<&Address> {
        self.nodes.iter().find(|node| node.owns(slot)).map(|node| &node.address)
    }

    pub(crate) fn claim(&self, slot: Slot) -> Claim {
        let is_owned = self.myself().owns(slot);
        match self.migrating.iter().find(|(open, _)| *open == slot) {
            Some((_, target)) if is_owned => Claim::Migrating(
                self.nodes.iter().find(|node| node.id == *target).map(|node| node.address.clone()),
            ),
            _ if is_owned => Claim::Whole,
            _ if self.importing.contains(&slot) => Claim::Importing,
            _ => Claim::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODES: &str = "b ::1:7001@17001,host-b,shard-id=x master,fail - 0 1 2 connected 100-16383\n\
        c :0@0 slave,noaddr b 0 1 2 disconnected\n\
        a :7000@17000 myself,master - 0 0 1 connected 7 0-5 [5->-b] [200-<-b]\n";

    #[test]
    fn reads_claims_and_addresses() {
        let asked = Address::new("localhost", 7000);
        let view = View::parse(NODES.as_bytes(), &asked).unwrap();
        assert_eq!((view.myself().id.as_str(), &view.myself().address, view.nodes.len()), ("a", &asked, 2));
        assert!(view.nodes[1].has_failed);
        let claims = [0, 5, 6, 7, 100, 200].map(|number| view.claim(Slot::new(number).unwrap()));
        let leaving = Claim::Migrating(Some(Address::new("::1", 7001)));
        assert_eq!(claims, [Claim::Whole, leaving, Claim::None, Claim::Whole, Claim::None, Claim::Importing]);
    }

    #[test]
    fn damaged_text_is_refused_or_read_without_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        let parsed = (0..20_000).filter_map(|_| {
            let mut text = NODES.as_bytes().to_vec();
            text[random.usize(..NODES.len())] = b" \n-[]9:\xff"[random.usize(..8)];
            View::parse(&text, &Address::new("a", 1)).map(|view| view.claim(Slot::default()))
        });
        assert!((1..20_000).contains(&parsed.count()));
    }
}
