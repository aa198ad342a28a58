//! The routing snapshot, and how nodes' accounts are merged into one.

use std::time::Instant;

use slotwise_common::address::Address;
use slotwise_common::slot::Slot;

use super::view::{View, ViewedNode};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    pub(crate) address: Address,
    pub(crate) is_primary: bool,
    /// Neither the cluster nor the proxy has found it unreachable.
    pub(crate) is_healthy: bool,
    /// When it was found to have stopped being a replica.
    pub(crate) promoted: Option<Instant>,
    /// It is not healthy, and no answer of its matters any more: it is a replica, or has lost its slots.
    pub(crate) is_abandoned: bool,
    /// The indexes of its replicas that may be read from.
    readers: Vec<usize>,
}

/// A slot's owner, packed small so that the whole table stays in cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route(u16);

impl Route {
    const SETTLED: u16 = 1 << 15;
    const MOVING: u16 = 1 << 14;
    const NOWHERE: Self = Self(Self::MOVING - 1);

    fn to(member: usize, flags: u16) -> Self {
        Self(member.min(Self::NOWHERE.0.into()) as u16 | flags)
    }

    /// An index into the members; out of their range when the slot has no owner.
    #[inline]
    pub(crate) fn member(self) -> usize {
        (self.0 & Self::NOWHERE.0).into()
    }

    /// The owner itself has said so. A node that others merely point to may refuse one request and
    /// accept the next.
    #[inline]
    pub(crate) fn is_settled(self) -> bool {
        self.0 & Self::SETTLED != 0
    }

    /// Its keys are being moved one by one.
    pub(crate) fn is_moving(self) -> bool {
        self.0 & Self::MOVING != 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Topology {
    pub(crate) members: Vec<Member>,
    routes: Box<[Route; Slot::COUNT]>,
    /// The node that takes requests without keys. It changes only when it has to, so that published
    /// messages keep one order.
    anchor: Route,
}

impl Default for Topology {
    fn default() -> Self {
        Self { members: Vec::new(), routes: Box::new([Route::NOWHERE; Slot::COUNT]), anchor: Route::NOWHERE }
    }
}

impl Topology {
    /// The route of a slot, or of requests that have none.
    #[inline]
    pub(crate) fn route(&self, slot: Option<Slot>) -> Route {
        slot.map_or(self.anchor, |slot| self.routes[slot.index()])
    }

    /// The member to send a read to that tolerates lag. A slot's reads stay on one replica, so they never go back in time.
    #[inline]
    pub(crate) fn reader(&self, slot: Slot, route: Route) -> Option<usize> {
        let readers = &self.members.get(route.member())?.readers;
        (!readers.is_empty() && route.is_settled() && !route.is_moving())
            .then(|| readers[slot.index() % readers.len()])
    }

    pub(crate) fn destination(&self, slot: Option<Slot>) -> Option<&Member> {
        self.members.get(self.route(slot).member())
    }

    pub(crate) fn owner(&self, slot: Slot) -> Option<&Member> {
        self.destination(Some(slot))
    }

    pub(crate) fn member(&self, address: &Address) -> Option<&Member> {
        self.members.iter().find(|member| member.address == *address)
    }

    /// The primaries that a request for all shards has to reach: each owner, and each other that is healthy.
    pub(crate) fn shards(&self) -> Vec<&Member> {
        let members = self.members.iter().zip(self.slot_counts());
        members
            .filter(|(member, slots)| *slots > 0 || member.is_primary && member.is_healthy)
            .map(|(member, _)| member)
            .collect()
    }

    fn slot_counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.members.len()];
        for route in self.routes.iter() {
            if let Some(count) = counts.get_mut(route.member()) {
                *count += 1;
            }
        }
        counts
    }

    fn enrol(&mut self, address: &Address) -> usize {
        self.members.iter().position(|member| member.address == *address).unwrap_or_else(|| {
            self.members.push(Member {
                address: address.clone(),
                is_primary: true,
                is_healthy: true,
                promoted: None,
                is_abandoned: false,
                readers: Vec::new(),
            });
            self.members.len() - 1
        })
    }

    pub(super) fn patched(&self, slot: Slot, owner: &Address) -> Self {
        let mut patched = self.clone();
        patched.routes[slot.index()] = Route::to(patched.enrol(owner), 0);
        patched
    }

    /// The nodes whose own word is needed, given one node's view: both sides of each disagreement,
    /// and the owners of slots that are in doubt or on the move.
    pub(super) fn witnesses(&self, view: &View) -> Vec<Address> {
        let mut is_witness = vec![false; self.members.len() + 1];
        let mut mark = |route: Route| is_witness[route.member().min(self.members.len())] = true;
        self.routes
            .iter()
            .copied()
            .filter(|route| !route.is_settled() || route.is_moving())
            .for_each(&mut mark);
        view.importing_slots().iter().for_each(|slot| mark(self.routes[slot.index()]));
        let mut witnesses = Vec::new();
        for node in &view.nodes {
            let member = self.members.iter().position(|member| member.address == node.address);
            let disputed = node
                .slots()
                .map(|slot| self.routes[slot.index()])
                .filter(|route| Some(route.member()) != member);
            if disputed.map(&mut mark).count() > 0 {
                witnesses.push(node.address.clone());
            }
        }
        let marked = self.members.iter().zip(is_witness).filter(|(_, is_witness)| *is_witness);
        witnesses.extend(marked.map(|(member, _)| member.address.clone()));
        witnesses
    }

    /// The next snapshot. The first view gives the members. For a slot, a node's word about itself
    /// counts most, then what it said before if it was not asked again, then hearsay.
    pub(super) fn merged(&self, views: &[View], unreachable: &[Address]) -> Self {
        let mut next = Self::default();
        let member = |node: &ViewedNode| Member {
            address: node.address.clone(),
            is_primary: node.is_primary,
            is_healthy: !node.has_failed,
            promoted: None,
            is_abandoned: false,
            readers: Vec::new(),
        };
        next.members = views.iter().take(1).flat_map(|view| &view.nodes).map(member).collect();
        next.members.sort_by(|left, right| {
            (&left.address, !left.is_healthy).cmp(&(&right.address, !right.is_healthy))
        });
        next.members.dedup_by(|later, earlier| later.address == earlier.address);

        let mut hearsay: Vec<_> = views.iter().flat_map(|view| &view.nodes[1..]).collect();
        hearsay.sort_by_key(|node| node.epoch);
        hearsay.into_iter().for_each(|node| next.assign(node, 0));
        self.carry_over_into(&mut next, |address| {
            !unreachable.contains(address) && views.iter().all(|view| view.myself().address != *address)
        });
        let mut own_words: Vec<_> = views.iter().collect();
        own_words.sort_by_key(|view| view.myself().epoch);
        for view in own_words {
            next.assign(view.myself(), Route::SETTLED);
            view.migrating_slots().for_each(|slot| next.routes[slot.index()].0 |= Route::MOVING);
        }

        next.members
            .iter_mut()
            .for_each(|member| member.is_healthy &= !unreachable.contains(&member.address));
        for member in &mut next.members {
            // Its own word is newer than gossip about it.
            member.is_primary = views
                .iter()
                .map(View::myself)
                .find(|node| node.address == member.address)
                .map_or(member.is_primary, |node| node.is_primary);
            if let Some(before) = self.member(&member.address).filter(|_| member.is_primary) {
                member.promoted = if before.is_primary { before.promoted } else { Some(Instant::now()) };
            }
        }
        next.find_abandoned(self);
        next.find_readers(views);
        next.choose_anchor(self.destination(None).map(|member| &member.address));
        next
    }

    fn find_abandoned(&mut self, before: &Self) {
        let (counts, earlier_counts) = (self.slot_counts(), before.slot_counts());
        for (member, slots) in self.members.iter_mut().zip(counts) {
            let earlier = before
                .members
                .iter()
                .zip(&earlier_counts)
                .find(|(earlier, _)| earlier.address == member.address);
            let is_replaced = earlier.is_some_and(|(earlier, slots)| earlier.is_abandoned || *slots > 0);
            member.is_abandoned = !member.is_healthy && slots == 0 && (is_replaced || !member.is_primary);
        }
    }

    fn find_readers(&mut self, views: &[View]) {
        for view in views.iter().filter(|view| view.is_in_step) {
            let place =
                |node: &ViewedNode| self.members.iter().position(|member| member.address == node.address);
            let primary = view.nodes.iter().find(|node| node.id == view.myself().follows).and_then(place);
            if let Some((primary, replica)) = primary.zip(place(view.myself())) {
                self.members[primary].readers.push(replica);
                self.members[primary].readers.sort_unstable();
            }
        }
    }

    fn assign(&mut self, node: &ViewedNode, flags: u16) {
        if node.slots().next().is_some() {
            let route = Route::to(self.enrol(&node.address), flags);
            node.slots().for_each(|slot| self.routes[slot.index()] = route);
        }
    }

    /// Keeps the settled routes with which `next` agrees, where the owner has had no occasion to say otherwise.
    fn carry_over_into(&self, next: &mut Self, was_not_asked: impl Fn(&Address) -> bool) {
        let new_index = |member: &Member| {
            next.members
                .iter()
                .position(|other| other.address == member.address)
                .filter(|_| was_not_asked(&member.address))
        };
        let new_indexes: Vec<_> = self.members.iter().map(new_index).collect();
        for (old, new) in self.routes.iter().zip(next.routes.iter_mut()) {
            if old.is_settled() && new_indexes.get(old.member()) == Some(&Some(new.member())) {
                new.0 |= Route::SETTLED;
            }
        }
    }

    fn choose_anchor(&mut self, previous: Option<&Address>) {
        let candidates = self.members.iter().zip(self.slot_counts()).enumerate();
        let best = candidates.min_by_key(|(_, (member, slots))| {
            (!member.is_healthy, *slots == 0, Some(&member.address) != previous)
        });
        self.anchor = best.map_or(Route::NOWHERE, |(index, _)| Route::to(index, Route::SETTLED));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(port: u16) -> Address {
        Address::new("h", port)
    }

    /// Node `asked`'s view of two nodes, each given as its epoch and slots.
    fn view(asked: u16, nodes: [(u64, &str); 2]) -> View {
        let line = |(port, (epoch, slots))| {
            let flags = if port == asked { "myself,master" } else { "master" };
            format!("n{port} h:{port}@1 {flags} - 0 0 {epoch} connected {slots}").trim_end().to_owned()
        };
        View::parse((1..).zip(nodes).map(line).collect::<Vec<_>>().join("\n").as_bytes(), &address(asked))
            .unwrap()
    }

    fn route(topology: &Topology, number: u16) -> (u16, bool) {
        let slot = Slot::new(number).unwrap();
        (topology.owner(slot).unwrap().address.port, topology.route(Some(slot)).is_settled())
    }

    const BEFORE: [(u64, &str); 2] = [(1, "0-9"), (2, "10-16383")];

    fn settled() -> Topology {
        Topology::default().merged(&[view(1, BEFORE), view(2, BEFORE)], &[])
    }

    #[test]
    fn only_an_owners_own_word_settles_a_route() {
        let first = Topology::default().merged(&[view(1, BEFORE)], &[]);
        assert_eq!([route(&first, 0), route(&first, 10)], [(1, true), (2, false)]);
        assert_eq!(first.witnesses(&view(1, BEFORE)), [address(2)]);
        assert_eq!(settled().witnesses(&view(1, BEFORE)), []);
        assert_eq!(settled().merged(&[view(1, BEFORE)], &[]), settled());
        assert_eq!(route(&settled().patched(Slot::default(), &address(2)), 0), (2, false));
    }

    #[test]
    fn a_handover_is_followed_whichever_side_hears_first() {
        let after = [(1, "1-9"), (3, "0 10-16383")];
        assert_eq!(route(&settled().merged(&[view(1, BEFORE), view(2, after)], &[]), 0), (2, true));
        assert_eq!(route(&settled().merged(&[view(1, after), view(2, BEFORE)], &[]), 0), (2, false));
    }

    #[test]
    fn the_anchor_leaves_a_node_that_is_unreachable_and_stays_away() {
        let anchor = |topology: &Topology| topology.destination(None).unwrap().address.port;
        assert_eq!(anchor(&settled()), 1);
        let degraded = settled().merged(&[view(2, BEFORE)], &[address(1)]);
        assert_eq!((anchor(&degraded), route(&degraded, 0)), (2, (1, false)));
        assert_eq!(anchor(&degraded.merged(&[view(1, BEFORE)], &[])), 2);
    }
}
