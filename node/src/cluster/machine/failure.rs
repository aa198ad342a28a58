//! Failure detection: from one node's suspicion to a majority's verdict, and back.

use super::Machine;
use crate::cluster::id::NodeId;
use crate::cluster::member::Member;
use crate::cluster::message::{Body, Liveness};

/// In node timeouts: how long a failure report counts, and how long replicas get to replace a
/// failed primary that has come back.
const REPORT_LIFETIME: u64 = 2;
const FAILOVER_WINDOW: u64 = 2;

impl Machine {
    pub(super) fn suspect_silent_peers(&mut self) {
        let is_silent = |peer: &Member| {
            let last_sign = peer.pulse.ping_sent.map(|sent| sent.max(peer.pulse.heard));
            last_sign.is_some_and(|instant| self.since(instant) > self.config.node_timeout)
        };
        for id in self.peers_where(|peer| peer.liveness == Liveness::Alive && is_silent(peer)) {
            tracing::debug!(node = %id, "a node does not answer");
            self.set_liveness(id, Liveness::Suspected);
            self.fail_if_agreed(id);
            // The others' verdict may be waiting for this very report.
            self.has_suspicions |= self.roster().myself().is_voter();
        }
    }

    pub(super) fn fail_if_agreed(&mut self, id: NodeId) {
        let roster = &self.topology.roster;
        let Some(member) = roster.get(id).filter(|member| member.liveness == Liveness::Suspected) else {
            return;
        };
        let own_report = usize::from(roster.myself().is_voter());
        if member.failure_reports.len() + own_report < roster.majority() {
            return;
        }
        if self.failure_reports(member) + own_report >= roster.majority() {
            self.mark_failed(id);
            self.broadcast(Body::Fail(id));
        }
    }

    /// How many primaries with slots have lately said that they cannot reach a node.
    pub(crate) fn failure_reports(&self, member: &Member) -> usize {
        let reports = member.failure_reports.iter().filter(|(reporter, made)| {
            self.since(**made) <= REPORT_LIFETIME * self.config.node_timeout
                && self.roster().get(**reporter).is_some_and(Member::is_voter)
        });
        reports.count()
    }

    pub(super) fn mark_failed(&mut self, id: NodeId) {
        if let Some(member) =
            self.topology.roster.peer_mut(id).filter(|member| member.liveness != Liveness::Failed)
        {
            tracing::warn!(node = %id, address = %member.contact, "a node has failed");
            member.failed_at = self.now;
            self.set_liveness(id, Liveness::Failed);
            self.revise();
        }
    }

    /// A peer has answered this node's ping.
    pub(super) fn hear_answer(&mut self, id: NodeId) {
        let Some(member) = self.topology.roster.peer_mut(id) else { return };
        let lifetime = REPORT_LIFETIME * self.config.node_timeout;
        member.failure_reports.retain(|_, made| self.now.saturating_sub(*made) <= lifetime);
        member.pulse.pong_received = self.now;
        self.health.is_stale |= !std::mem::replace(&mut member.pulse.has_answered, true);
        let liveness = member.liveness;
        match liveness {
            Liveness::Alive => {}
            Liveness::Suspected => self.set_liveness(id, Liveness::Alive),
            Liveness::Failed if self.may_be_replaced(id) => {}
            Liveness::Failed => {
                tracing::info!(node = %id, "a failed node is back");
                self.set_liveness(id, Liveness::Alive);
                self.revise();
            }
        }
    }

    /// Whether an election for a failed node's slots may still be under way.
    fn may_be_replaced(&self, id: NodeId) -> bool {
        let is_recent =
            |member: &Member| self.since(member.failed_at) <= FAILOVER_WINDOW * self.config.node_timeout;
        self.roster().get(id).is_some_and(|member| member.is_voter() && is_recent(member))
            && self
                .roster()
                .members()
                .iter()
                .any(|other| other.primary() == Some(id) && !other.never_fails_over)
    }

    fn set_liveness(&mut self, id: NodeId, liveness: Liveness) {
        let Some(member) = self.topology.roster.peer_mut(id) else { return };
        member.liveness = liveness;
        if liveness == Liveness::Suspected {
            self.health.suspects.insert(id);
        } else {
            self.health.suspects.remove(&id);
        }
        self.health.is_stale = true;
    }
}
