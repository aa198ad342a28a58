//! What happens when a message arrives.

use super::Machine;
use super::links::Origin;
use crate::cluster::contact::Contact;
use crate::cluster::id::{Epoch, Millis, NodeId, ShardId};
use crate::cluster::member::{LinkId, Member};
use crate::cluster::message::{Beat, Body, Gossip, Message, Role};

/// A message from a member, and how it came.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub(super) link: LinkId,
    pub(super) message: &'a Message,
    /// If it answers a ping, when that was sent.
    asked: Option<Millis>,
}

impl Arrival<'_> {
    /// A peer's two links overtake each other, so only an answer can be known to be recent.
    pub(super) fn is_newer_than(self, instant: Millis) -> bool {
        self.asked.is_some_and(|asked| asked > instant)
    }
}

impl Machine {
    pub(in crate::cluster) fn receive(&mut self, link: LinkId, message: &Message) {
        let Some(origin) = self.links.get(&link).map(|link| link.origin) else { return };
        let sender = message.sender;
        let beat = if let Body::Heartbeat(beat, _) = message.body { Some(beat) } else { None };
        match origin {
            Origin::Handshake if beat == Some(Beat::Pong) => self.finish_handshake(link, sender),
            Origin::Handshake => return,
            Origin::Dialled(expected) if expected != sender => {
                tracing::warn!(node = %expected, found = %sender, "another node answers at a node's address");
                return self.relocate(expected, Contact::default());
            }
            Origin::Dialled(_) => {}
            // The node at the other end has been reset, and has a new id.
            Origin::Accepted { member: Some(known), .. } if known != sender => return self.close(Some(link)),
            Origin::Accepted { remote, local, .. } => {
                self.attribute_link(link, sender);
                if let Some(beat @ (Beat::Ping | Beat::Meet)) = beat {
                    self.learn_own_ip(local, beat);
                    let ip = message.contact.ip.clone().or(Some(remote.into()));
                    self.hear_greeting(sender, Contact { ip, ..message.contact }, beat);
                }
            }
        }
        self.link_heard(link);
        let is_answer = beat == Some(Beat::Pong) && !matches!(origin, Origin::Accepted { .. });
        self.hear_member(link, message, is_answer);
        // Strangers are answered too: that is how the node that they have heard of proves to exist.
        if matches!(beat, Some(Beat::Ping | Beat::Meet)) && self.links.contains_key(&link) {
            let gossip = self.compose_gossip(Some(sender), message.reads_extensions, self.rumor_share());
            self.send(link, Body::Heartbeat(Beat::Pong, gossip));
        }
    }

    fn hear_greeting(&mut self, sender: NodeId, contact: Contact, beat: Beat) {
        if self.roster().get(sender).is_some() {
            self.relocate(sender, contact);
        } else if beat == Beat::Meet {
            self.start_handshake(contact, Beat::Ping);
        }
    }

    /// Only members are believed, or two clusters would merge as soon as an address is reused.
    fn hear_member(&mut self, link: LinkId, message: &Message, is_answer: bool) {
        let sender = message.sender;
        let Some(member) = self.topology.roster.peer_mut(sender) else { return };
        let asked = member.pulse.ping_sent.take_if(|_| is_answer);
        let arrival = Arrival { link, message, asked };
        member.reads_extensions |= message.reads_extensions;
        member.replication_offset = message.replication_offset;
        member.never_fails_over = message.never_fails_over;
        let is_outdated = message.config_epoch < member.epoch && !arrival.is_newer_than(member.epoch_learned);
        self.observe_epoch(message.current_epoch);
        if is_outdated {
            // Either it was overtaken, or the sender now follows a primary with a lower epoch.
            self.ping(sender);
        } else {
            self.hear_self_description(arrival);
        }
        if is_answer {
            self.hear_answer(sender);
        }
        self.hear_of_pause(message);
        match &message.body {
            Body::Heartbeat(_, gossip) => {
                self.hear_rumors(sender, &gossip.rumors);
                for (id, seconds) in gossip.extensions.iter().flat_map(|extensions| &extensions.forgotten) {
                    self.hear_of_ban(*id, *seconds);
                }
            }
            Body::Fail(failed) => self.mark_failed(*failed),
            Body::Update { owner, epoch, slots } => self.hear_update(*owner, *epoch, slots),
            Body::VoteRequest { forced } => {
                self.hear_of_rival(message);
                self.consider_vote(arrival, *forced);
            }
            Body::Vote => self.count_vote(message),
            Body::PauseRequest => self.hear_pause_request(sender),
            // The bus hands it to the subscribers.
            Body::Publish(_) => {}
        }
    }

    fn hear_self_description(&mut self, arrival: Arrival) {
        let Message { sender, role, config_epoch, .. } = *arrival.message;
        let former = self.roster().get(sender).and_then(|member| self.roster().get(member.primary()?));
        let is_replaced = |former: &&Member| {
            role == Role::Primary && former.slots.without(&arrival.message.slots) != former.slots
        };
        let replaced = former.filter(is_replaced).map(|former| former.id);
        match role {
            Role::Primary => self.promote(sender, config_epoch, !arrival.message.slots.is_empty()),
            Role::Replica(primary) => self.demote(sender, primary, config_epoch),
        }
        if let Body::Heartbeat(_, Gossip { extensions, .. }) = &arrival.message.body {
            match extensions {
                Some(extensions) => {
                    self.set_profile(sender, &extensions.profile);
                    // Each node has made up an id of its own for the shard of a Redis 7.0 primary.
                    if let Some(shard) = extensions.shard {
                        replaced.into_iter().chain([sender]).for_each(|id| self.set_shard(id, shard));
                    }
                }
                // Redis 7.0 stops speaking of extensions when its host name is taken away.
                None if !arrival.message.reads_extensions => self.set_profile(sender, &Default::default()),
                None => {}
            }
        }
        if role == Role::Primary {
            self.hear_claims(arrival);
            // Only a heartbeat says which shard its sender is in now.
            if matches!(arrival.message.body, Body::Heartbeat(..)) {
                self.follow_successor(sender);
            }
            self.resolve_epoch_collision(sender, config_epoch);
        } else if matches!(arrival.message.body, Body::Heartbeat(..)) {
            self.correct_replica(arrival);
        }
    }

    fn set_shard(&mut self, id: NodeId, shard: ShardId) {
        if let Some(member) = self.topology.roster.peer_mut(id).filter(|member| member.shard != shard) {
            member.shard = shard;
            self.revise();
        }
    }

    /// Records that a peer is a primary with this epoch.
    pub(super) fn promote(&mut self, id: NodeId, epoch: Epoch, has_slots: bool) {
        let Some(member) = self.roster().get(id) else { return };
        if member.is_primary() && member.epoch == epoch {
            return;
        }
        // A replica that turns primary without slots has left its shard rather than taken it over.
        let has_left = member.primary().is_some() && !has_slots && !member.reads_extensions;
        let shard = if has_left { ShardId::random(&mut self.random) } else { self.roster().shard_of(member) };
        if let Some(member) = self.topology.roster.peer_mut(id) {
            (member.role, member.shard) = (Role::Primary, shard);
            (member.epoch, member.epoch_learned) = (epoch, self.now);
        }
        self.observe_epoch(epoch);
        self.revise();
    }

    /// Records that a peer is a replica of `primary`, whose epoch it gives as `epoch`.
    fn demote(&mut self, id: NodeId, primary: Option<NodeId>, epoch: Epoch) {
        let Some(member) = self.roster().get(id).filter(|member| member.role != Role::Replica(primary))
        else {
            return;
        };
        let slots = member.slots.clone();
        // After a failover the old primary may be heard before the new one. Its slots have a home.
        let is_successor = |heir: &NodeId| {
            let is_newer = self.roster().get(*heir).is_some_and(|heir| heir.epoch <= epoch);
            *heir != self.my_id()
                && is_newer
                && member.epoch < epoch
                && self.roster().share_a_shard(id, *heir)
        };
        let heir = primary.filter(|heir| !slots.is_empty() && is_successor(heir));
        if let Some(heir) = heir {
            self.promote(heir, epoch, true);
        }
        slots.iter().for_each(|slot| self.assign(slot, heir));
        heir.into_iter().for_each(|heir| self.follow_failover(heir, epoch));
        if let Some(member) = self.topology.roster.peer_mut(id) {
            (member.role, member.epoch) = (Role::Replica(primary), Epoch::ZERO);
        }
        self.revise();
        self.tend_role();
    }
}
