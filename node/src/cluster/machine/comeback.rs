//! A primary that restarts may have less than its replicas. Were they to sync from it, that would be lost.

use super::Machine;
use super::health::Health;
use crate::cluster::id::Millis;
use crate::cluster::member::Member;
use crate::cluster::message::{Body, Liveness};

/// How long it waits to hear from them, unless writes are only answered once replicas have them.
const PATIENCE: Millis = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Comeback {
    /// It has the stream up to `offset`.
    Asking { offset: u64, since: Millis },
    /// It says that it has failed, so that a replica takes its place.
    Yielding { until: Millis },
}

impl Machine {
    /// The node has loaded its data, which reaches to `offset`, and now begins to talk.
    pub(in crate::cluster) fn wake_up(&mut self, offset: u64) {
        self.health = Health::at_start(&self.topology.roster, self.now);
        let has_replicas = self.my_replicas().next().is_some();
        self.health.comeback =
            (self.is_primary() && has_replicas).then_some(Comeback::Asking { offset, since: self.now });
    }

    pub(crate) fn my_replicas(&self) -> impl Iterator<Item = &Member> {
        self.roster().peers().iter().filter(|peer| peer.primary() == Some(self.my_id()))
    }

    /// Whether its data may replace a replica's.
    pub(crate) fn may_feed_replicas(&self) -> bool {
        if self.is_primary() { self.health.comeback.is_none() } else { self.has_copy() }
    }

    pub(super) fn is_yielding(&self) -> bool {
        matches!(self.health.comeback, Some(Comeback::Yielding { .. }))
    }

    pub(super) fn review_comeback(&mut self) {
        let next = match self.health.comeback {
            Some(Comeback::Asking { offset, since }) => {
                let is_patient = |replica: &Member| match self.config.waits_for_replicas {
                    true => replica.liveness == Liveness::Alive,
                    false => self.since(since) < PATIENCE,
                };
                if self
                    .my_replicas()
                    .any(|replica| replica.replication_offset > offset && !replica.never_fails_over)
                {
                    tracing::warn!("a replica has more than this node has loaded, and is to take its place");
                    Some(Comeback::Yielding { until: self.now + PATIENCE.max(2 * self.config.node_timeout) })
                } else if self.my_replicas().any(|replica| !replica.pulse.has_answered && is_patient(replica))
                {
                    return;
                } else {
                    None
                }
            }
            Some(Comeback::Yielding { until }) if until <= self.now => {
                tracing::warn!("no replica has taken this node's place, so it goes on with what it has");
                None
            }
            _ => return,
        };
        (self.health.comeback, self.health.is_stale) = (next, true);
    }

    pub(super) fn announce_yielding(&mut self) {
        if self.is_yielding() {
            self.broadcast(Body::Fail(self.my_id()));
        }
    }
}
