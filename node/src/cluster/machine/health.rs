//! Whether the cluster, as seen from here, is fit to serve.

use std::collections::BTreeSet;

use slotwise_common::slot::Slot;

use super::Machine;
use super::comeback::Comeback;
use crate::cluster::id::{Millis, NodeId};
use crate::cluster::message::Liveness;
use crate::cluster::roster::Roster;

/// How long a restarted primary waits to be told that it has been replaced, unless all peers answer sooner.
const START_DELAY: Millis = 2000;
/// The same wait after a spell on the minority side is the node timeout, within these bounds.
const MIN_REJOIN_DELAY: Millis = 500;
const MAX_REJOIN_DELAY: Millis = 5000;

pub(super) struct Health {
    is_up: bool,
    /// Whether something has happened that may change the verdict.
    pub(super) is_stale: bool,
    /// The peers that this node suspects, to spare each heartbeat a search for them.
    pub(super) suspects: BTreeSet<NodeId>,
    starting_until: Millis,
    rejoining_until: Millis,
    pub(super) comeback: Option<Comeback>,
}

impl Health {
    pub(super) fn at_start(roster: &Roster, now: Millis) -> Self {
        let starting_until = if roster.myself().is_voter() { now + START_DELAY } else { now };
        Self {
            is_up: false,
            is_stale: true,
            suspects: BTreeSet::new(),
            starting_until,
            rejoining_until: now,
            comeback: None,
        }
    }

    /// The node has a new role, so there is no more doubt about the old one.
    pub(super) fn forget_absence(&mut self) {
        (self.starting_until, self.rejoining_until, self.comeback) = (0, 0, None);
    }
}

impl Machine {
    pub(crate) fn is_up(&self) -> bool {
        self.health.is_up
    }

    /// Whether it is a primary that has no reason to think that it has been replaced.
    pub(crate) fn is_sure_primary(&self) -> bool {
        self.is_primary() && self.health.comeback.is_none() && (self.health.is_up || !self.awaits_word())
    }

    fn awaits_word(&self) -> bool {
        let is_starting = self.now < self.health.starting_until
            && !self.roster().peers().iter().all(|peer| peer.pulse.has_answered);
        is_starting || self.now < self.health.rejoining_until
    }

    pub(super) fn review_health(&mut self) {
        if !std::mem::take(&mut self.health.is_stale) {
            return;
        }
        let obstacle = self.obstacle();
        if self.health.is_up != obstacle.is_none() {
            self.health.is_up = obstacle.is_none();
            match obstacle {
                Some(reason) => tracing::warn!("the cluster is down: {reason}"),
                None => tracing::info!("the cluster is up"),
            }
        }
    }

    fn obstacle(&mut self) -> Option<&'static str> {
        let roster = &self.topology.roster;
        if roster.voters() == 0 {
            return Some("no node has slots");
        }
        let voters = || roster.members().iter().filter(|member| member.is_voter());
        if voters().filter(|voter| voter.liveness == Liveness::Alive).count() < roster.majority() {
            let delay = self.config.node_timeout.clamp(MIN_REJOIN_DELAY, MAX_REJOIN_DELAY);
            self.health.rejoining_until = if roster.myself().is_primary() { self.now + delay } else { 0 };
            return Some("this node cannot reach a majority of the primaries");
        }
        let served =
            voters().filter(|voter| voter.liveness != Liveness::Failed).map(|voter| voter.slots.len());
        if self.config.require_full_coverage && served.sum::<usize>() < Slot::COUNT {
            return Some("some slots have no working owner (cluster-require-full-coverage)");
        }
        if self.health.comeback.is_some() {
            return Some("a replica may have more than this node has loaded");
        }
        (self.awaits_word() && !self.health.is_up)
            .then_some("this node may have been replaced while it was away")
    }
}
