//! A job's right to change data and slots, which lasts for as long as its node stays a primary.

use std::time::Duration;

use super::{Ending, Job, Statement};
use crate::cluster::Machine;
use crate::journal::Offset;
use crate::node::Node;
use crate::store::{Custody, Locks};

const FROZEN_POLL: Duration = Duration::from_millis(10);
const CHECK_PERIOD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) struct Authority {
    pub(crate) node: &'static Node,
    era: u64,
}

impl Authority {
    /// Under the lock under which the node has been found to be a primary.
    pub(crate) fn of(node: &'static Node) -> Self {
        Self { node, era: node.journal.era() }
    }

    pub(crate) fn check(self) -> Result<(), Ending> {
        let has_lapsed = self.node.journal.era() != self.era || self.node.journal.is_relaying();
        if has_lapsed {
            Err("A failover occurred, and this node is no longer the primary".into())
        } else {
            Ok(())
        }
    }

    /// Whether the journal may be added to. The answer holds for as long as any slot stays locked.
    pub(crate) fn is_in_force(self) -> Result<bool, Ending> {
        self.check().map(|()| self.node.keyspace.is_in(Custody::Primary))
    }

    /// Makes a change, at a time when no manual failover holds the journal still. The future is for nodes.conf.
    pub(crate) async fn change<R>(
        self,
        change: impl FnOnce(&mut Machine, &mut Locks) -> Result<R, Ending>,
    ) -> Result<(R, impl Future<Output = ()>), Ending> {
        let (node, mut change) = (self.node, Some(change));
        loop {
            let (outcome, revision) = node.cluster.change(&mut node.keyspace.locks(), |machine, locks| {
                let is_in_force = self.is_in_force()?;
                change.take_if(|_| is_in_force).map(|change| change(machine, locks)).transpose()
            });
            match outcome? {
                Some(result) => return Ok((result, node.cluster.saved(revision))),
                None => tokio::time::sleep(FROZEN_POLL).await,
            }
        }
    }

    /// Under the wide lock. Returns where the journal ends.
    pub(crate) fn tell_replicas(self, statement: &Statement) -> Offset {
        if self.is_in_force() == Ok(true) && self.node.journal.announce(&statement.encode()).is_some() {
            self.node.log.hasten();
        }
        self.node.journal.offset()
    }

    /// Resolves when the job has to end. `check` says whether the cluster still suits it.
    pub(crate) async fn watch_over(
        self,
        job: &Job,
        mut check: impl FnMut(&Machine) -> Result<(), Ending>,
    ) -> Ending {
        loop {
            let _ = tokio::time::timeout(CHECK_PERIOD, job.stopped()).await;
            let verdict = job.check_not_stopped().and(self.check());
            if let Err(ending) =
                verdict.and_then(|()| check(&self.node.cluster.view(&mut self.node.keyspace.locks())))
            {
                return ending;
            }
        }
    }
}
