//! What has to be true of the log and of the replicas before a reply is sent.

use std::time::Duration;

use super::Replica;
use crate::cluster::{Liveness, Member};
use crate::journal::Offset;
use crate::node::Node;
use crate::persistence::log::SyncPolicy;
use crate::settings::NodeSettings;

/// A moving key is not held up by a replica that has been silent for this long.
const MOVE_PATIENCE: Duration = Duration::from_secs(2);

/// What a reply says about a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stake {
    /// It may show it.
    Read,
    Write,
    /// It lets another node forget a key, or be asked for one.
    Move,
}

/// A reply rests on the journal up to `offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Basis {
    pub(crate) offset: Offset,
    pub(crate) stake: Stake,
}

impl Basis {
    pub(crate) fn and(self, other: Self) -> Self {
        Self { offset: self.offset.max(other.offset), stake: self.stake.max(other.stake) }
    }

    /// Whether there may be anything to wait for.
    #[inline]
    pub(crate) fn matters(self, node: &Node, settings: &NodeSettings) -> bool {
        node.log.is_on() || settings.min_replicas_to_ack.0 > 0 || self.stake == Stake::Move
    }
}

/// Changes have been made that may not last.
pub(crate) struct Doubt {
    /// The journal is safe up to here.
    safe: Offset,
    /// Whether they may even be gone from memory, so that a read of them must not be shown.
    least_stake: Stake,
    pub(crate) message: String,
}

impl Doubt {
    pub(crate) fn touches(&self, basis: Basis) -> bool {
        basis.offset > self.safe && basis.stake >= self.least_stake
    }
}

/// Waits until the journal is as safe as the settings ask.
pub(crate) async fn confirm(node: &Node, basis: Basis) -> Result<(), Doubt> {
    let settings = node.settings.load_full();
    let wanted =
        if node.journal.confirmed() < basis.offset { settings.min_replicas_to_ack.0 as usize } else { 0 };
    let needs_sync = basis.stake == Stake::Move || settings.appendfsync == SyncPolicy::Always;
    if basis.stake > Stake::Read {
        // The worker's other clients add their writes first, and share the cost.
        tokio::task::yield_now().await;
    }
    if wanted > 0 || basis.stake == Stake::Move {
        node.journal.request_acks(basis.offset);
    }
    let logged = logged(node, basis.offset, needs_sync).await;
    if wanted > 0 {
        replicated(
            node,
            basis.offset,
            wanted,
            Duration::from_millis(settings.replica_ack_timeout.0.unsigned_abs()),
        )
        .await?;
    }
    if basis.stake == Stake::Move {
        let caught_up = node
            .replication
            .replicas
            .until(|replicas| !replicas.iter().any(|replica| is_awaited(replica, basis.offset)));
        let _ = tokio::time::timeout(MOVE_PATIENCE, caught_up).await;
    }
    logged
}

/// Waits, for as long as it takes, until every replica that could be elected has the journal up to `offset`.
pub(crate) async fn held_by_shard(node: &Node, offset: Offset) {
    let (replicas, mut reports) = (&node.replication.replicas, node.replication.replicas.watch());
    loop {
        node.journal.request_acks(offset);
        let may_stand = |replica: &&Member| replica.liveness == Liveness::Alive && !replica.never_fails_over;
        let candidates =
            node.cluster.view(&mut node.keyspace.locks()).my_replicas().filter(may_stand).count();
        if replicas.count(|replica| replica.has(offset)) >= candidates
            && replicas.count(|replica| is_awaited(replica, offset)) == 0
        {
            return;
        }
        let _ = reports.changed().await;
    }
}

pub(crate) fn is_awaited(replica: &Replica, offset: Offset) -> bool {
    replica.is_online && replica.acked < offset && replica.heard.elapsed() < MOVE_PATIENCE
}

async fn logged(node: &Node, offset: Offset, needs_sync: bool) -> Result<(), Doubt> {
    let mut progress = node.log.watch();
    loop {
        {
            let now = progress.borrow_and_update();
            let safe = if needs_sync { now.synced } else { now.written };
            // A full sync closes the log too, but that is no operator's waiver.
            let is_waived = || !node.journal.is_relaying() || !node.settings.load().appendonly;
            if safe >= offset || !now.is_on && is_waived() {
                return Ok(());
            }
            if let Some(reason) = now.stoppage().or((!now.is_on).then_some("this node has become a replica"))
            {
                let message = format!(
                    "MISCONF Errors writing to the AOF file: {reason}. The write has been made, but may not last."
                );
                return Err(Doubt { safe, least_stake: Stake::Write, message });
            }
        }
        if needs_sync {
            node.log.request_sync(offset)
        } else {
            node.log.hasten()
        }
        let _ = progress.changed().await;
    }
}

async fn replicated(node: &Node, offset: Offset, wanted: usize, patience: Duration) -> Result<(), Doubt> {
    let (replicas, era, mut safe) = (&node.replication.replicas, node.journal.era(), 0);
    let outcome = replicas.until(|list| {
        let mut acked: Vec<_> =
            list.iter().filter(|replica| replica.is_online).map(|replica| replica.acked).collect();
        acked.sort_unstable_by(|left, right| right.cmp(left));
        safe = safe.max(acked.get(wanted - 1).copied().unwrap_or(0));
        safe >= offset || replicas.good() < wanted
    });
    let _ = tokio::time::timeout(patience, outcome).await;
    if node.journal.era() == era {
        node.journal.confirm(safe);
        safe = node.journal.confirmed();
    }
    if safe >= offset {
        return Ok(());
    }
    let message = "NOREPLICAS Not enough replicas hold the latest write to this slot. It has been made, but may not last.";
    Err(Doubt { safe, least_stake: Stake::Read, message: message.to_owned() })
}
