//! Keeping this node's epoch distinct, and ahead when it has to win.

use super::Machine;
use crate::cluster::id::{Epoch, NodeId};

impl Machine {
    pub(super) fn observe_epoch(&mut self, epoch: Epoch) {
        if epoch > self.topology.current_epoch {
            self.topology.current_epoch = epoch;
            self.revise();
        }
    }

    /// Takes a new epoch, without asking anyone, unless this node's is already greater than all
    /// others. Returns whether it did.
    ///
    /// Peers hear of it with the next heartbeat. `redis-cli --cluster fix` gives a slot to its new
    /// owner before it detaches the old one, which would drop its keys if it heard in between.
    pub(crate) fn bump_epoch(&mut self) -> bool {
        let mine = self.my_epoch();
        let is_greatest = mine != Epoch::ZERO
            && mine == self.topology.current_epoch
            && self.roster().peers().iter().all(|peer| peer.epoch < mine);
        if !is_greatest {
            self.take_epoch(self.topology.current_epoch.next());
        }
        !is_greatest
    }

    /// Two primaries with one epoch could both keep a slot for ever. The one with the lower id moves on.
    pub(super) fn resolve_epoch_collision(&mut self, peer: NodeId, epoch: Epoch) {
        if self.is_primary() && epoch == self.my_epoch() && self.my_id() < peer {
            self.take_epoch(self.topology.current_epoch.next());
            self.has_news = true;
        }
    }

    pub(super) fn take_epoch(&mut self, epoch: Epoch) {
        if self.roster().myself().epoch != epoch {
            tracing::info!(%epoch, "this node has a new config epoch");
            self.topology.roster.myself_mut().epoch = epoch;
            self.observe_epoch(epoch);
            self.revise();
        }
    }
}
