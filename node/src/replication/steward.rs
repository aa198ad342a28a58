//! A primary's standing duties towards its replicas. Both run on a worker.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::clients::PauseHold;
use crate::cluster::{Duties, Machine};
use crate::node::Node;
use crate::store::{Custody, Db};

const PERIOD: Duration = Duration::from_millis(100);

pub(crate) async fn tend_replicas(node: &'static Node) {
    let (mut pinged, mut attended) = (Instant::now(), Instant::now());
    loop {
        tokio::time::sleep(PERIOD).await;
        let (settings, replicas) = (node.settings.load(), &node.replication.replicas);
        replicas.change(&settings, |_| {});
        node.journal.resize_backlog(settings.repl_backlog_size.0);
        if pinged.elapsed().as_secs() >= settings.repl_ping_replica_period.0.unsigned_abs() {
            pinged = Instant::now();
            node.journal.ping();
            node.log.hasten();
        }
        if !replicas.list().is_empty()
            || node.journal.is_relaying()
            || node.journal.summary().backlog.is_none()
        {
            attended = Instant::now();
        } else if (1..=attended.elapsed().as_secs()).contains(&settings.repl_backlog_ttl.0.unsigned_abs()) {
            node.journal.close_unread_backlog(&mut node.keyspace.locks());
        }
    }
}

/// Holds the stream still whenever a replica is to take this node's place.
pub(crate) async fn pause_for_failovers(node: &'static Node) {
    let mut duties = node.cluster.duties();
    while duties.wait_for(|duties| duties.abdication.is_some()).await.is_ok() {
        let frozen = tokio::select! {
            frozen = Frozen::begin(node) => frozen,
            _ = duties.wait_for(|duties| duties.abdication.is_none()) => continue,
        };
        confirm_while_asked(node, &mut duties).await;
        drop(frozen);
    }
}

async fn confirm_while_asked(node: &Node, duties: &mut watch::Receiver<Duties>) {
    while duties.borrow_and_update().abdication.is_some() {
        node.cluster.tell(Machine::confirm_frozen);
        let _ = duties.changed().await;
    }
}

/// While it exists, nothing is added to a primary's stream.
pub(crate) struct Frozen {
    node: &'static Node,
    _writes: PauseHold,
}

impl Frozen {
    pub(crate) async fn begin(node: &'static Node) -> Self {
        let writes = node.pause.hold();
        node.clients.running_commands_ended().await;
        loop {
            let flight = {
                let mut db = Db::new(node.keyspace, 0);
                let flight = db.lock_all();
                if flight.is_none() && node.keyspace.is_in(Custody::Primary) {
                    // Replies that wait for replicas get their answer before these can go.
                    node.journal.request_acks(node.journal.offset());
                    db.locks.set_custody(Custody::Frozen);
                }
                flight
            };
            match flight {
                Some(flight) => flight.landed().await,
                None => return Self { node, _writes: writes },
            }
        }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let mut locks = self.node.keyspace.locks();
        locks.widen();
        if self.node.keyspace.is_in(Custody::Frozen) {
            locks.set_custody(Custody::Primary);
        }
    }
}
