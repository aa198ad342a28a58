//! This node's vote in the election of a replica.

use super::Machine;
use super::inbox::Arrival;
use crate::cluster::id::{Millis, NodeId};
use crate::cluster::message::{Body, Liveness, Message};

#[derive(Debug, thiserror::Error)]
enum Denial {
    #[error("the election's epoch has passed")]
    PastEpoch,
    #[error("this node has already voted in this epoch")]
    AlreadyVoted,
    #[error("it is not a replica of a known primary")]
    NoPrimary,
    #[error("its primary has not failed")]
    PrimaryIsUp,
    #[error("another replica of its primary has just had this node's vote")]
    SiblingMayHaveWon,
    #[error("some of its slots have passed to {0}")]
    Outdated(NodeId),
}

impl Machine {
    pub(super) fn consider_vote(&mut self, arrival: Arrival, is_forced: bool) {
        if !self.roster().myself().is_voter() {
            return;
        }
        let Message { sender: candidate, current_epoch: epoch, .. } = *arrival.message;
        // Peers expect on their inbound link whatever is not an answer to a ping, but take it on either.
        let link = self.open_link_to(candidate).unwrap_or(arrival.link);
        match self.check_candidate(arrival.message, is_forced) {
            Ok(()) => {
                tracing::info!(%candidate, %epoch, "voting for a replica");
                // The revision holds the vote back until it is on disk, so a restart cannot lead to a second.
                self.topology.last_vote = epoch;
                self.votes.retain(|_, (_, cast)| self.now - *cast <= 2 * self.config.node_timeout);
                self.votes.extend(arrival.message.primary().map(|primary| (primary, (candidate, self.now))));
                self.revise();
                self.send(link, Body::Vote);
            }
            Err(denial) => {
                tracing::info!(%candidate, %epoch, "not voting for a replica: {denial}");
                if let Denial::Outdated(owner) = denial {
                    self.send_update(link, owner);
                }
            }
        }
    }

    fn check_candidate(&self, request: &Message, is_forced: bool) -> Result<(), Denial> {
        if request.current_epoch < self.topology.current_epoch {
            return Err(Denial::PastEpoch);
        }
        if request.current_epoch <= self.topology.last_vote {
            return Err(Denial::AlreadyVoted);
        }
        let primary = request.primary().and_then(|id| self.roster().get(id)).ok_or(Denial::NoPrimary)?;
        let has_failed =
            primary.liveness == Liveness::Failed || primary.id == self.my_id() && self.is_yielding();
        if !has_failed && !is_forced {
            return Err(Denial::PrimaryIsUp);
        }
        let is_recent = |(sibling, cast): &(NodeId, Millis)| {
            *sibling != request.sender && self.since(*cast) < 2 * self.config.node_timeout
        };
        if self.votes.get(&primary.id).is_some_and(is_recent) && !is_forced {
            return Err(Denial::SiblingMayHaveWon);
        }
        match self.newer_claimant(&request.slots, request.config_epoch) {
            Some(owner) => Err(Denial::Outdated(owner)),
            None => Ok(()),
        }
    }
}
