//! Connections. Two nodes have two between them: each pings on the one that it dialled.

use std::net::IpAddr;

use super::{Action, Machine, TICK};
use crate::cluster::contact::Contact;
use crate::cluster::id::{Millis, NodeId};
use crate::cluster::member::LinkId;
use crate::cluster::message::{Beat, Body, Message};
use crate::cluster::roster::MAX_MEMBERS;

/// Two for each member, and as many again for strangers and handshakes.
const MAX_LINKS: usize = 4 * MAX_MEMBERS;
const MAX_REDIAL_DELAY: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Outbound,
    Inbound,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub(super) origin: Origin,
    pub(super) created: Millis,
    pub(super) heard: Millis,
    pub(super) is_open: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// Dialled to a member.
    Dialled(NodeId),
    /// Dialled to an address, to learn who is there.
    Handshake,
    /// `member` is known once one has spoken on it.
    Accepted { remote: IpAddr, local: IpAddr, member: Option<NodeId> },
}

impl Machine {
    /// Takes a connection that a peer has made, unless there are too many.
    pub(in crate::cluster) fn accept_link(&mut self, remote: IpAddr, local: IpAddr) -> Option<LinkId> {
        (self.links.len() < MAX_LINKS)
            .then(|| self.add_link(Origin::Accepted { remote, local, member: None }))
    }

    pub(in crate::cluster) fn link_opened(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.is_open = true;
        match link.origin {
            Origin::Dialled(peer) => self.ping_on(id, peer, Beat::Ping),
            Origin::Handshake => self.open_handshake(id),
            Origin::Accepted { .. } => {}
        }
    }

    pub(in crate::cluster) fn link_closed(&mut self, id: LinkId) {
        match self.links.remove(&id).map(|link| link.origin) {
            Some(Origin::Dialled(peer) | Origin::Accepted { member: Some(peer), .. }) => {
                if let Some(member) = self.topology.roster.peer_mut(peer) {
                    member.pulse.outbound.take_if(|link| *link == id);
                    member.pulse.inbound.take_if(|link| *link == id);
                }
            }
            Some(Origin::Handshake) => {
                self.handshakes
                    .iter_mut()
                    .for_each(|handshake| _ = handshake.link.take_if(|link| *link == id));
            }
            _ => {}
        }
    }

    /// Any traffic shows that the peer is alive, even a message that means nothing here.
    pub(in crate::cluster) fn link_heard(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.heard = self.now;
        if let Origin::Dialled(peer) | Origin::Accepted { member: Some(peer), .. } = link.origin
            && let Some(member) = self.topology.roster.peer_mut(peer)
        {
            member.pulse.heard = self.now;
        }
    }

    /// Each link to a member, with the time at which it was made.
    pub(in crate::cluster) fn member_links(
        &self,
    ) -> impl Iterator<Item = (NodeId, Direction, LinkId, Millis)> {
        self.roster().peers().iter().flat_map(move |peer| {
            let both = [(Direction::Outbound, peer.pulse.outbound), (Direction::Inbound, peer.pulse.inbound)];
            both.into_iter().filter_map(move |(direction, id)| {
                let link = self.links.get(&id?).filter(|link| link.is_open)?;
                Some((peer.id, direction, id?, link.created))
            })
        })
    }

    pub(in crate::cluster) fn is_member_link(&self, id: LinkId) -> bool {
        let origin = self.links.get(&id).map(|link| link.origin);
        matches!(origin, Some(Origin::Dialled(_) | Origin::Accepted { member: Some(_), .. }))
    }

    pub(in crate::cluster) fn open_link_to(&self, peer: NodeId) -> Option<LinkId> {
        let outbound = self.roster().get(peer)?.pulse.outbound;
        outbound.filter(|id| self.links.get(id).is_some_and(|link| link.is_open))
    }

    pub(super) fn open_outbound_links(&self) -> Vec<(NodeId, LinkId)> {
        self.roster().peers().iter().filter_map(|peer| Some((peer.id, self.open_link_to(peer.id)?))).collect()
    }

    fn add_link(&mut self, origin: Origin) -> LinkId {
        self.last_link.0 += 1;
        let is_open = matches!(origin, Origin::Accepted { .. });
        self.links.insert(self.last_link, Link { origin, created: self.now, heard: self.now, is_open });
        self.last_link
    }

    pub(super) fn dial(&mut self, contact: &Contact, origin: Origin) -> Option<LinkId> {
        let address = contact.bus_address()?;
        let id = self.add_link(origin);
        self.actions.push(Action::Dial(id, address));
        Some(id)
    }

    pub(super) fn dial_peer(&mut self, peer: NodeId) {
        let Some(contact) = self.roster().get(peer).map(|member| member.contact.clone()) else { return };
        let link = self.dial(&contact, Origin::Dialled(peer));
        if let Some(member) = self.topology.roster.peer_mut(peer) {
            member.pulse.outbound = link;
            member.pulse.next_dial = self.now + (self.config.node_timeout / 10).clamp(TICK, MAX_REDIAL_DELAY);
            // A peer that cannot even be dialled has to time out like one that does not answer.
            member.pulse.ping_sent.get_or_insert(self.now);
        }
    }

    pub(super) fn dial_unlinked_peers(&mut self) {
        for peer in self.peers_where(|peer| peer.pulse.outbound.is_none() && peer.pulse.next_dial <= self.now)
        {
            self.dial_peer(peer);
        }
    }

    pub(super) fn close(&mut self, link: Option<LinkId>) {
        if let Some(id) = link.filter(|id| self.links.contains_key(id)) {
            self.link_closed(id);
            self.actions.push(Action::Close(id));
        }
    }

    pub(super) fn close_links_where(&mut self, is_doomed: impl Fn(&Self, &Link) -> bool) {
        let mut doomed: Vec<_> =
            self.links.iter().filter(|(_, link)| is_doomed(self, link)).map(|(id, _)| *id).collect();
        // The order of a hash table would make runs with the same seed differ.
        doomed.sort_unstable();
        doomed.into_iter().for_each(|id| self.close(Some(id)));
    }

    /// A ping may go unanswered because of the connection alone, so a new one is tried before the
    /// peer's time is up. A stranger's link that has fallen silent is of no more use.
    pub(super) fn close_silent_links(&mut self) {
        let patience = self.patience();
        self.close_links_where(|machine, link| match link.origin {
            Origin::Dialled(peer) => {
                let half = machine.config.node_timeout / 2;
                let is_overdue = || {
                    let ping_sent = machine.roster().get(peer).and_then(|member| member.pulse.ping_sent);
                    ping_sent.is_some_and(|sent| machine.since(sent) > half)
                };
                machine.since(link.heard) > half && machine.since(link.created) > patience && is_overdue()
            }
            Origin::Accepted { member: None, .. } => machine.since(link.heard) > 2 * patience,
            _ => false,
        });
    }

    /// Notes that an accepted link is `sender`'s. An earlier one of its links is dead, if not yet closed.
    pub(super) fn attribute_link(&mut self, id: LinkId, sender: NodeId) {
        let Some(member) = self.topology.roster.peer_mut(sender) else { return };
        let Some(Origin::Accepted { member: speaker @ None, .. }) =
            self.links.get_mut(&id).map(|link| &mut link.origin)
        else {
            return;
        };
        *speaker = Some(sender);
        member.pulse.next_meet = None;
        member.pulse.next_dial = 0;
        let earlier = member.pulse.inbound.replace(id);
        self.close(earlier);
    }

    pub(super) fn send(&mut self, link: LinkId, body: Body) {
        self.actions.push(Action::Send(link, self.message(body)));
    }

    /// A link that is still being dialled gets it too, once it is open.
    pub(in crate::cluster) fn broadcast(&mut self, body: Body) {
        let links = self.roster().peers().iter().filter_map(|peer| peer.pulse.outbound).collect();
        self.actions.push(Action::Broadcast(links, self.message(body)));
    }

    /// To the other nodes of this shard.
    pub(in crate::cluster) fn tell_shard(&mut self, body: Body) {
        let (roster, shard) = (self.roster(), self.head().shard);
        let mates = roster.peers().iter().filter(|peer| roster.shard_of(peer) == shard);
        let links = mates.filter_map(|peer| peer.pulse.outbound).collect();
        self.actions.push(Action::Broadcast(links, self.message(body)));
    }

    fn message(&self, body: Body) -> Message {
        let myself = self.roster().myself();
        Message {
            sender: myself.id,
            role: myself.role,
            contact: self.config.announced.clone(),
            current_epoch: self.topology.current_epoch,
            config_epoch: self.my_epoch(),
            slots: self.head().slots.without(&self.head().disowned),
            is_paused: self.is_frozen(),
            replication_offset: myself.replication_offset,
            cluster_is_up: self.is_up(),
            never_fails_over: myself.never_fails_over,
            reads_extensions: true,
            body,
        }
    }
}
