//! Stopping with nothing lost: writes pause, replicas catch up, and the files are brought up to date.

use std::io;
use std::time::Duration;

use slotwise_common::process::{Fatal, StopSignals};
use tokio::sync::{mpsc, oneshot};

use crate::node::{Node, Stop};
use crate::store::Db;

const SAVE_POLL: Duration = Duration::from_millis(10);

/// Resolves when the process is to end. A node that cannot write its data goes on, unless it is told again.
pub(super) async fn when_asked(
    node: &'static Node,
    mut signals: StopSignals,
    mut stops: mpsc::Receiver<Stop>,
) -> Result<(), Fatal> {
    let mut was_signalled = false;
    loop {
        let stop = tokio::select! {
            () = signals.received() => Stop { is_forced: std::mem::replace(&mut was_signalled, true), ..Stop::default() },
            Some(stop) = stops.recv() => stop,
        };
        tracing::info!("stopping");
        // A load has changed no file yet.
        if node.keyspace.is_loading() {
            return Ok(());
        }
        let writes = node.pause.hold();
        let outcome = tokio::select! {
            outcome = secure(node, &stop) => outcome,
            () = signals.received() => return Err(Fatal("stopped by another signal, before the data was safe".to_owned())),
        };
        match outcome {
            Err(error) if !stop.is_forced => {
                tracing::error!(%error, "not stopping, since the data cannot be written; a second signal forces it");
            }
            outcome => {
                std::mem::forget((writes, stop));
                return outcome.map_err(Fatal::during("stopped without writing the data"));
            }
        }
    }
}

async fn secure(node: &'static Node, stop: &Stop) -> io::Result<()> {
    let settings = node.settings.load_full();
    node.clients.running_commands_ended().await;
    if !stop.is_urgent && !node.keyspace.is_busy() {
        let patience = Duration::from_secs(settings.shutdown_timeout.0.unsigned_abs());
        if tokio::time::timeout(patience, replicas_caught_up(node)).await.is_err() && !patience.is_zero() {
            tracing::warn!("a replica or a MIGRATE has not caught up in time (shutdown-timeout)");
        }
    }
    if settings.appendonly && !node.log.is_on() {
        return Err(io::Error::other("the log has yet to be written for the first time"));
    }
    aside(move || node.log.flush(node, true)).await??;
    if let Some(reason) = node.log.progress().stoppage() {
        return Err(io::Error::other(reason.to_owned()));
    }
    if stop.saves.unwrap_or(!settings.save.0.is_empty()) {
        loop {
            let (report, outcome) = oneshot::channel();
            if aside(move || {
                node.saves.begin(node, &mut node.keyspace.locks(), |outcome| _ = report.send(outcome))
            })
            .await?
            {
                return outcome.await.map_err(io::Error::other)?;
            }
            tokio::time::sleep(SAVE_POLL).await;
        }
    }
    Ok(())
}

async fn replicas_caught_up(node: &'static Node) -> io::Result<()> {
    while let Some(flight) = aside(move || Db::new(node.keyspace, 0).lock_all()).await? {
        flight.landed().await;
    }
    let offset = node.journal.offset();
    node.journal.request_acks(offset);
    node.replication
        .replicas
        .until(|replicas| replicas.iter().all(|replica| !replica.is_online || replica.has(offset)))
        .await;
    Ok(())
}

/// Does what may block on a thread that neither the bus nor the end of the process waits for.
async fn aside<R: Send + 'static>(work: impl FnOnce() -> R + Send + 'static) -> io::Result<R> {
    let (report, result) = oneshot::channel();
    std::thread::Builder::new().spawn(|| _ = report.send(work()))?;
    result.await.map_err(io::Error::other)
}
