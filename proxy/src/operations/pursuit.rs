//! Following a slot with a private connection, under the same rules as the pipeline.

use std::time::Instant;

use slotwise_common::address::Address;
use slotwise_common::slot::Slot;

use super::{Answer, Task};
use crate::backend::{Attempts, Dialect, Fault, PrivateConnection, Refusal, outcome_unknown};
use crate::routing::Traits;
use crate::stats::WorkerStats;
use crate::worker::{Outbound, Worker};

pub(super) struct Pursuit<'a> {
    worker: &'a Worker,
    stats: &'static WorkerStats,
    dialect: Dialect,
    slot: Option<Slot>,
    attempts: Attempts,
    /// Where an ASK said to go next.
    asked: Option<Address>,
}

/// How a node dealt with a request.
pub(super) enum Verdict {
    Ran(Vec<u8>),
    Refused(Refusal),
}

impl<'a> Pursuit<'a> {
    pub(super) fn new(task: &Task<'a>, slot: Option<Slot>) -> Self {
        let stats = &task.worker.shared.stats.workers()[task.worker.index];
        Self {
            worker: task.worker,
            stats,
            dialect: task.dialect,
            slot,
            attempts: Attempts::since(Instant::now()),
            asked: None,
        }
    }

    /// Whether the next request needs ASKING.
    pub(super) fn is_asking(&self) -> bool {
        self.asked.is_some()
    }

    /// The node has been serving the request, so a refusal from now on is a new matter.
    pub(super) fn renew(&mut self) {
        self.attempts = Attempts::since(Instant::now());
    }

    /// Starts from the owner again.
    pub(super) fn forget_ask(&mut self) {
        self.asked = None;
    }

    pub(super) async fn connect(&mut self) -> Result<PrivateConnection, String> {
        self.connect_or_take(&mut Vec::new()).await.map(|(connection, _)| connection)
    }

    /// Takes the connection from `held` if that has one to the node, and says so.
    pub(super) async fn connect_or_take(
        &mut self,
        held: &mut Vec<PrivateConnection>,
    ) -> Result<(PrivateConnection, bool), String> {
        loop {
            let owner = || Some(self.worker.shared.atlas.load().destination(self.slot)?.address.clone());
            let Some(node) = self.asked.clone().or_else(owner) else {
                self.refused(Refusal::NoRoute, None).await?;
                continue;
            };
            if let Some(place) = held.iter().position(|connection| connection.node == node) {
                return Ok((held.swap_remove(place), true));
            }
            match self.worker.private_connection(&node, self.dialect).await {
                Ok(connection) => return Ok((connection, false)),
                Err(fault) => self.refused(Refusal::Undelivered(fault), Some(&node)).await?,
            }
        }
    }

    /// Waits until the next attempt is due, or gives the error that ends them.
    pub(super) async fn refused(&mut self, refusal: Refusal, node: Option<&Address>) -> Result<(), String> {
        let shared = self.worker.shared;
        refusal.report(&shared.atlas, self.stats);
        let refusal = refusal.or_insist(node, self.is_asking(), &shared.atlas);
        if let (Refusal::Undelivered(_), Some(node)) = (&refusal, node) {
            shared.atlas.suspect(node);
        }
        let Some(pause) = self.attempts.after(&refusal, Instant::now(), shared.settings.retry_timeout.0)
        else {
            return Err(refusal.into_error(self.slot, node, self.stats));
        };
        self.asked =
            if let Refusal::Ask(target) = refusal { pause.is_zero().then_some(target) } else { None };
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        Ok(())
    }

    /// What a broken connection means for a request that was sent on it.
    pub(super) fn lost(&self, node: &Address, fault: Fault, traits: Traits) -> Result<Refusal, String> {
        if traits.contains(Traits::WRITE) {
            self.worker.shared.atlas.suspect(node);
            return Err(outcome_unknown(node, &fault, self.stats));
        }
        Ok(Refusal::Undelivered(fault))
    }

    /// Goes on until the request has run. The connection comes back with the reply.
    pub(super) async fn run(&mut self, request: &Outbound) -> Result<(Vec<u8>, PrivateConnection), String> {
        loop {
            let mut connection = self.connect().await?;
            let node = connection.node.clone();
            if request.plan.traits.contains(Traits::PROGRAM) {
                super::programs::provide(self.worker, &node, self.dialect, &request.frames).await;
            }
            let refusal = match exchange(&mut connection, request, self.is_asking()).await {
                Ok(Verdict::Ran(reply)) => return Ok((reply, connection)),
                Ok(Verdict::Refused(refusal)) => {
                    self.worker.release(connection);
                    refusal
                }
                Err(fault) => self.lost(&node, fault, request.plan.traits)?,
            };
            self.refused(refusal, Some(&node)).await?;
        }
    }

    /// Like `run`, for a request after which the connection cannot be trusted.
    pub(super) async fn run_once(&mut self, request: &Outbound) -> Answer {
        self.run(request).await.map(|(reply, _)| reply)
    }
}

/// Sends a request and reads all its replies but the last. Returns the first refusal among those.
pub(super) async fn begin(
    connection: &mut PrivateConnection,
    request: &Outbound,
    is_asking: bool,
) -> Result<Option<Refusal>, Fault> {
    let asking = if is_asking { Outbound::new(&["ASKING"]).frames } else { Vec::new() };
    connection.wire.send(&[&asking[..], &request.frames].concat()).await?;
    let mut refusal = None;
    for _ in 1..request.replies + u32::from(is_asking) {
        let reply = connection.wire.receive_bytes().await?;
        refusal = refusal.or_else(|| Refusal::of_reply(&reply, request.plan.slot, &connection.node));
    }
    Ok(refusal)
}

pub(super) async fn exchange(
    connection: &mut PrivateConnection,
    request: &Outbound,
    is_asking: bool,
) -> Result<Verdict, Fault> {
    let early = begin(connection, request, is_asking).await?;
    let reply = connection.wire.receive_bytes().await?;
    let refusal = Refusal::of_reply(&reply, request.plan.slot, &connection.node)
        .or(early.filter(|_| reply.starts_with(b"-")));
    Ok(refusal.map_or(Verdict::Ran(reply), Verdict::Refused))
}
