//! CLUSTER FAILOVER, on the replica that is told and on its primary.

use super::roles::Replica;
use super::{Machine, Refusal};
use crate::cluster::id::{Millis, NodeId};
use crate::cluster::message::{Body, Liveness, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failover {
    /// The primary stops taking writes, and the replica stands once it has all of them.
    Orderly,
    /// The replica stands at once.
    Force,
    /// There is no election.
    Takeover,
}

/// The replica's side.
pub(super) struct ManualFailover {
    ends: Millis,
    /// The offset that it has to reach, once the primary has said.
    goal: Option<u64>,
}

/// The primary's side.
pub(super) struct Abdication {
    heir: NodeId,
    /// Later than the replica gives up, so that no write is taken while it may yet win.
    ends: Millis,
    is_frozen: bool,
}

impl Machine {
    pub(crate) fn fail_over(&mut self, how: Failover) -> Result<(), Refusal> {
        if self.is_primary() {
            return Err(Refusal::NotReplica);
        }
        let primary = self.my_primary().ok_or(Refusal::PrimaryUnknown)?;
        let link = self.open_link_to(primary.id).filter(|_| primary.liveness != Liveness::Failed);
        let ends = self.now + self.config.manual_failover_timeout;
        match how {
            Failover::Takeover => {
                self.take_over(self.topology.current_epoch.next());
                return Ok(());
            }
            _ if self.replica == Replica::Faulty => return Err(Refusal::Faulty),
            Failover::Force => self.manual_failover = Some(ManualFailover { ends, goal: Some(0) }),
            Failover::Orderly => {
                self.send(link.ok_or(Refusal::PrimaryIsDown)?, Body::PauseRequest);
                self.manual_failover = Some(ManualFailover { ends, goal: None });
            }
        }
        self.election = None;
        Ok(())
    }

    pub(super) fn hear_of_pause(&mut self, message: &Message) {
        if message.is_paused && self.roster().myself().primary() == Some(message.sender) {
            // A replica that is not in step reports 0, which must not do.
            let goal = message.replication_offset.max(1);
            self.manual_failover.iter_mut().for_each(|failover| _ = failover.goal.get_or_insert(goal));
        }
    }

    pub(super) fn is_asked_to_stand(&self) -> bool {
        let failover = self.manual_failover.as_ref().filter(|failover| self.now < failover.ends);
        failover
            .and_then(|failover| failover.goal)
            .is_some_and(|goal| self.roster().myself().replication_offset >= goal)
    }

    pub(super) fn hear_pause_request(&mut self, heir: NodeId) {
        if self.is_primary()
            && self.roster().get(heir).is_some_and(|member| member.primary() == Some(self.my_id()))
        {
            tracing::info!(replica = %heir, "pausing writes for a manual failover");
            let ends = self.now + 2 * self.config.manual_failover_timeout;
            self.abdication = Some(Abdication { heir, ends, is_frozen: false });
        }
    }

    /// Tells one request to pause writes from the next. Whoever has done so answers with `confirm_frozen`.
    pub(in crate::cluster) fn abdication(&self) -> Option<Millis> {
        self.abdication.as_ref().map(|abdication| abdication.ends)
    }

    /// The replication offset is final.
    pub(crate) fn confirm_frozen(&mut self) {
        if let Some(abdication) = &mut self.abdication {
            abdication.is_frozen = true;
            let heir = abdication.heir;
            self.ping(heir);
        }
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.abdication.as_ref().is_some_and(|abdication| abdication.is_frozen)
    }

    pub(super) fn tend_manual_failover(&mut self) {
        let has_ended = self.manual_failover.take_if(|failover| failover.ends <= self.now).is_some();
        if has_ended || self.abdication.take_if(|abdication| abdication.ends <= self.now).is_some() {
            tracing::warn!("the manual failover has timed out (cluster-manual-failover-timeout)");
        }
        if let Some(heir) = self.abdication.as_ref().map(|abdication| abdication.heir) {
            self.ping_soon(heir);
        }
    }
}
