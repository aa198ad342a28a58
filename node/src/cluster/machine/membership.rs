//! How nodes come, move and go: handshakes, addresses and bans.

use std::net::IpAddr;

use super::Machine;
use super::links::Origin;
use crate::cluster::contact::{Contact, Profile};
use crate::cluster::id::{Millis, NodeId, ShardId};
use crate::cluster::member::{LinkId, Member};
use crate::cluster::message::Beat;
use crate::cluster::roster::MAX_MEMBERS;

/// How long gossip cannot bring a forgotten node back, so that every member can be told in time.
pub(super) const BAN: Millis = 60_000;
/// Bans are passed on in whole seconds and take time to travel, so their echoes end a little later.
const BAN_ECHO: Millis = 5000;
const MIN_PATIENCE: Millis = 1000;

/// An attempt to learn which node is at an address.
pub(super) struct Handshake {
    /// Stands in for the node's id in CLUSTER NODES.
    pub(super) alias: NodeId,
    contact: Contact,
    /// `Meet` if this node takes the initiative.
    greeting: Beat,
    started: Millis,
    pub(super) link: Option<LinkId>,
}

pub(super) struct Ban {
    pub(super) until: Millis,
    /// An operator has brought the node back, and peers that still repeat the ban are not to undo that.
    pub(super) is_lifted: bool,
}

impl Machine {
    /// The alias and address of each node that has yet to answer.
    pub(in crate::cluster) fn handshakes(&self) -> impl Iterator<Item = (NodeId, &Contact)> {
        self.handshakes.iter().map(|handshake| (handshake.alias, &handshake.contact))
    }

    pub(crate) fn known_nodes(&self) -> usize {
        self.roster().members().len() + self.handshakes.len()
    }

    pub(super) fn peers_where(&self, is_wanted: impl Fn(&Member) -> bool) -> Vec<NodeId> {
        self.roster().peers().iter().filter(|peer| is_wanted(peer)).map(|peer| peer.id).collect()
    }

    /// How long making contact may take.
    pub(super) fn patience(&self) -> Millis {
        self.config.node_timeout.max(MIN_PATIENCE)
    }

    /// Returns whether a handshake with that address is now under way.
    pub(super) fn start_handshake(&mut self, contact: Contact, greeting: Beat) -> bool {
        if self.handshakes.iter().any(|handshake| handshake.contact == contact) {
            return true;
        }
        let has_room = self.known_nodes() < MAX_MEMBERS;
        if has_room {
            let (alias, link) = (NodeId::random(&mut self.random), self.dial(&contact, Origin::Handshake));
            self.handshakes.push(Handshake { alias, contact, greeting, started: self.now, link });
        }
        has_room
    }

    pub(super) fn open_handshake(&mut self, link: LinkId) {
        if let Some(handshake) = self.handshakes.iter().find(|handshake| handshake.link == Some(link)) {
            self.send_heartbeat(link, handshake.greeting, None, self.rumor_share());
        }
    }

    /// `id` has answered on a handshake's link, which becomes the link to it if it is new.
    pub(super) fn finish_handshake(&mut self, link: LinkId, id: NodeId) {
        let Some(position) = self.handshakes.iter().position(|handshake| handshake.link == Some(link)) else {
            return;
        };
        let contact = self.handshakes.swap_remove(position).contact;
        let next_meet = Some(self.now + self.patience());
        let Some(member) = self.admit(id, contact.clone()) else {
            if self.open_link_to(id).is_none() {
                self.relocate(id, contact.clone());
            }
            // A peer keeps the latest link that it has had from this node, and has closed the one before.
            let member = self.topology.roster.peer_mut(id).filter(|member| member.contact == contact);
            let spare = member.map_or(Some(link), |member| member.pulse.outbound.replace(link));
            self.links.entry(link).and_modify(|link| link.origin = Origin::Dialled(id));
            return self.close(spare);
        };
        member.pulse.outbound = Some(link);
        member.pulse.next_meet = next_meet;
        self.links.entry(link).and_modify(|link| link.origin = Origin::Dialled(id));
        self.bans.entry(id).and_modify(|ban| ban.is_lifted = true);
        self.has_news = true;
    }

    /// Adds a member, unless it is known or there is no room.
    pub(super) fn admit(&mut self, id: NodeId, contact: Contact) -> Option<&mut Member> {
        let shard = ShardId::random(&mut self.random);
        if !self.topology.roster.insert(Member::new(id, contact.clone(), shard)) {
            return None;
        }
        tracing::info!(node = %id, address = %contact, "a node has joined the cluster");
        self.revise();
        self.topology.roster.peer_mut(id)
    }

    pub(super) fn tend_handshakes_and_bans(&mut self) {
        self.bans.retain(|_, ban| ban.until > self.now);
        for mut handshake in std::mem::take(&mut self.handshakes) {
            if self.since(handshake.started) > self.patience() {
                tracing::warn!(address = %handshake.contact, "no node has answered the handshake");
                self.close(handshake.link);
                continue;
            }
            if handshake.link.is_none() {
                handshake.link = self.dial(&handshake.contact, Origin::Handshake);
            }
            self.handshakes.push(handshake);
        }
    }

    /// Records a peer's new address, or with an empty one that it has none.
    pub(super) fn relocate(&mut self, id: NodeId, contact: Contact) {
        let Some(member) = self.topology.roster.peer_mut(id).filter(|member| member.contact != contact)
        else {
            return;
        };
        tracing::info!(node = %id, from = %member.contact, to = %contact, "a node's address has changed");
        member.contact = contact;
        member.pulse.next_dial = 0;
        let outbound = member.pulse.outbound;
        self.close(outbound);
        self.renew_redirects_to(id);
    }

    pub(super) fn set_profile(&mut self, id: NodeId, profile: &Profile) {
        if let Some(member) = self.topology.roster.peer_mut(id).filter(|member| member.profile != *profile) {
            member.profile = profile.clone();
            self.renew_redirects_to(id);
        }
    }

    fn renew_redirects_to(&mut self, id: NodeId) {
        let transfers = self.transfers_with(id).into_iter().map(|(slot, _)| slot);
        let owned = self.topology.roster.get(id).into_iter().flat_map(|member| member.slots.iter());
        for slot in owned.chain(transfers) {
            self.slot_news.changed.insert(slot);
        }
        self.revise();
    }

    /// The address at which a peer has reached this node is one that others can use too.
    pub(super) fn learn_own_ip(&mut self, ip: IpAddr, beat: Beat) {
        if self.config.announced.ip.is_none() && (beat == Beat::Meet || !self.knows_own_ip) {
            self.knows_own_ip = true;
            self.set_own_contact(Contact { ip: Some(ip.into()), ..self.config.announced });
        }
    }

    pub(super) fn adopt_announced_contact(&mut self) {
        let announced = &self.config.announced;
        let ip = announced.ip.as_ref().or(self.roster().myself().contact.ip.as_ref()).cloned();
        self.set_own_contact(Contact { ip, ..*announced });
    }

    fn set_own_contact(&mut self, contact: Contact) {
        if self.roster().myself().contact != contact {
            self.topology.roster.myself_mut().contact = contact;
            self.revise();
        }
    }

    pub(super) fn is_banned(&self, id: NodeId) -> bool {
        self.bans.contains_key(&id)
    }

    /// Follows a peer that has been told to forget a node.
    pub(super) fn hear_of_ban(&mut self, id: NodeId, seconds: u64) {
        let until = self.now + seconds.saturating_mul(1000).min(BAN);
        let is_echo = self.bans.get(&id).is_some_and(|ban| ban.is_lifted && until <= ban.until + BAN_ECHO);
        if !is_echo && self.roster().myself().primary() != Some(id) {
            self.expel(id, until);
        }
    }

    /// Removes a peer, and all that refers to it.
    pub(super) fn expel(&mut self, id: NodeId, until: Millis) {
        let Some(member) = self.topology.roster.remove(id) else { return };
        tracing::info!(node = %id, "a node has been forgotten");
        if self.bans.len() < MAX_MEMBERS {
            self.bans.insert(id, Ban { until, is_lifted: false });
        }
        for slot in member.slots.iter() {
            self.slot_news.changed.insert(slot);
        }
        for (slot, _) in self.transfers_with(id) {
            self.set_transfer(slot, None);
        }
        self.close(member.pulse.outbound);
        self.close(member.pulse.inbound);
        self.revise();
    }
}
