//! Heartbeats: when they are sent, and the rumors about third nodes that they carry.

use super::Machine;
use crate::cluster::id::{Millis, NodeId};
use crate::cluster::member::{LinkId, Member};
use crate::cluster::message::{Beat, Body, Extensions, Gossip, Liveness, Role, Rumor};

/// With a tenth of the nodes in each heartbeat, a node hears a majority's opinion of any other
/// within the time for which failure reports count.
const RUMOR_SHARE: usize = 10;
const MIN_RUMORS: usize = 3;
/// So many voters, the same for all nodes, are told of a suspicion at once. Each announces the verdict to every node, so
/// were all of them told, a failure would cost the square of the cluster's size.
const JURY: usize = 5;
const RANDOM_PING_INTERVAL: Millis = 1000;
const RANDOM_PING_CANDIDATES: usize = 5;
/// How far ahead a peer's clock may be for its times to be believed.
const CLOCK_TOLERANCE: Millis = 500;

impl Machine {
    pub(super) fn ping_peers(&mut self) {
        if self.now >= self.next_random_ping {
            self.next_random_ping = self.now + RANDOM_PING_INTERVAL;
            let peers = self.topology.roster.peers();
            let candidates = (0..RANDOM_PING_CANDIDATES).filter_map(|_| self.random.choice(peers));
            let idle = candidates.filter(|peer| peer.pulse.ping_sent.is_none());
            if let Some(peer) = idle.min_by_key(|peer| peer.pulse.pong_received) {
                self.ping(peer.id);
            }
        }
        let is_due = |peer: &Member| {
            self.since(peer.pulse.pong_received) > self.config.node_timeout / 2
                || peer.pulse.is_awaited
                || peer.pulse.next_meet.is_some_and(|due| due <= self.now)
        };
        for peer in self.peers_where(|peer| peer.pulse.ping_sent.is_none() && is_due(peer)) {
            self.ping(peer);
        }
    }

    /// A link has at most one ping outstanding, so an answer is never older than `ping_sent`.
    pub(super) fn ping(&mut self, peer: NodeId) {
        let next_meet = self.now + self.patience();
        let Some(link) = self.open_link_to(peer) else { return };
        let Some(pulse) = self.topology.roster.peer_mut(peer).map(|member| &mut member.pulse) else { return };
        if pulse.ping_sent.is_none() {
            // A peer that never dialled back has given up its half of the handshake.
            let overdue = pulse.next_meet.as_mut().filter(|due| **due <= self.now);
            let beat = overdue.map_or(Beat::Ping, |due| {
                *due = next_meet;
                Beat::Meet
            });
            self.ping_on(link, peer, beat);
        }
    }

    /// For a question that may have to be repeated many times.
    pub(super) fn ping_soon(&mut self, peer: NodeId) {
        if let Some(member) = self.topology.roster.peer_mut(peer) {
            member.pulse.is_awaited = true;
        }
    }

    pub(super) fn ping_on(&mut self, link: LinkId, peer: NodeId, beat: Beat) {
        if let Some(member) = self.topology.roster.peer_mut(peer) {
            member.pulse.ping_sent.get_or_insert(self.now);
            member.pulse.is_awaited = false;
        }
        self.send_heartbeat(link, beat, Some(peer), self.rumor_share());
    }

    /// These heartbeats go to many peers at once, and so carry few rumors.
    pub(super) fn spread_news(&mut self) {
        let hearers = match (std::mem::take(&mut self.has_news), std::mem::take(&mut self.has_suspicions)) {
            (true, _) => self.open_outbound_links(),
            (false, true) => self.jury(),
            (false, false) => return,
        };
        for (peer, link) in hearers {
            self.send_heartbeat(link, Beat::Pong, Some(peer), MIN_RUMORS);
        }
    }

    fn jury(&self) -> Vec<(NodeId, LinkId)> {
        let mut voters = self.open_outbound_links();
        voters.retain(|(id, _)| {
            self.roster().get(*id).is_some_and(|peer| peer.is_voter() && peer.liveness == Liveness::Alive)
        });
        voters.sort_unstable();
        voters.truncate(JURY);
        voters
    }

    pub(super) fn rumor_share(&self) -> usize {
        (self.roster().peers().len() / RUMOR_SHARE).max(MIN_RUMORS)
    }

    pub(super) fn send_heartbeat(
        &mut self,
        link: LinkId,
        beat: Beat,
        receiver: Option<NodeId>,
        rumors: usize,
    ) {
        let with_extensions =
            receiver.and_then(|id| self.roster().get(id)).is_some_and(|peer| peer.reads_extensions);
        let gossip = self.compose_gossip(receiver, with_extensions, rumors);
        self.send(link, Body::Heartbeat(beat, gossip));
    }

    pub(super) fn compose_gossip(
        &mut self,
        receiver: Option<NodeId>,
        with_extensions: bool,
        wanted: usize,
    ) -> Gossip {
        let peers = self.topology.roster.peers();

        // Neighbours in the roster make as good a sample as any, and cannot repeat.
        let (before, after) = peers.split_at(self.random.usize(..=peers.len()));
        let is_of_interest = |peer: &&Member| {
            let is_reachable =
                peer.contact.ip.is_some() && (peer.pulse.outbound.is_some() || peer.is_voter());
            is_reachable && peer.liveness != Liveness::Suspected && Some(peer.id) != receiver
        };
        let sample = after.iter().chain(before).filter(is_of_interest).take(wanted);
        // Suspicions go into every heartbeat, since a failure is declared only once they have met.
        let suspects = self.health.suspects.iter().filter_map(|id| self.topology.roster.get(*id));
        let suspects = suspects.filter(|peer| peer.liveness == Liveness::Suspected);
        let rumors = sample.chain(suspects).map(rumor_about).collect();
        Gossip { rumors, extensions: with_extensions.then(|| Box::new(self.compose_extensions())) }
    }

    fn compose_extensions(&self) -> Extensions {
        let myself = self.roster().myself();
        let bans = self.bans.iter().filter(|(_, ban)| !ban.is_lifted);
        let seconds_left = bans.map(|(id, ban)| (*id, ban.until.saturating_sub(self.now) / 1000));
        Extensions {
            shard: Some(self.roster().shard_of(myself)),
            profile: myself.profile.clone(),
            forgotten: seconds_left.filter(|(_, seconds)| *seconds > 0).collect(),
        }
    }

    pub(super) fn hear_rumors(&mut self, sender: NodeId, rumors: &[Rumor]) {
        let is_voter = self.roster().get(sender).is_some_and(Member::is_voter);
        for rumor in rumors.iter().filter(|rumor| rumor.id != sender) {
            let Some(member) = self.topology.roster.peer_mut(rumor.id) else {
                self.hear_of_stranger(rumor);
                continue;
            };
            if rumor.liveness != Liveness::Alive {
                if is_voter {
                    member.failure_reports.insert(sender, self.now);
                    self.fail_if_agreed(rumor.id);
                }
                continue;
            }
            member.failure_reports.remove(&sender);
            if member.liveness != Liveness::Alive {
                // The sender reaches it and this node does not: perhaps it has moved.
                if rumor.contact.ip.is_some() {
                    self.relocate(rumor.id, rumor.contact.clone());
                }
            } else if member.pulse.ping_sent.is_none()
                && member.failure_reports.is_empty()
                && rumor.pong_received <= self.now + CLOCK_TOLERANCE
            {
                // Its answer to another node spares it a ping from this one.
                member.pulse.pong_received = member.pulse.pong_received.max(rumor.pong_received);
            }
        }
    }

    fn hear_of_stranger(&mut self, rumor: &Rumor) {
        if rumor.contact.ip.is_some()
            && !self.is_banned(rumor.id)
            && let Some(member) = self.admit(rumor.id, rumor.contact.clone())
        {
            member.role = if rumor.is_replica { Role::Replica(None) } else { Role::Primary };
            self.dial_peer(rumor.id);
        }
    }
}

fn rumor_about(member: &Member) -> Rumor {
    Rumor {
        id: member.id,
        contact: member.contact.clone(),
        is_replica: !member.is_primary(),
        liveness: member.liveness,
        ping_sent: member.pulse.ping_sent.unwrap_or(0),
        pong_received: member.pulse.pong_received,
    }
}
