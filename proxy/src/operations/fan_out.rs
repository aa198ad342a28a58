//! Sending one request to many nodes.

use std::time::Instant;

use futures_util::future::join_all;
use slotwise_common::address::Address;
use slotwise_common::resp::Element;
use slotwise_common::text::Keyword;

use super::{Answer, Task, checked, unreachable};
use crate::backend::{Attempts, Dialect, Fault, Refusal};
use crate::routing::{Fan, Plan, Traits};
use crate::worker::{Outbound, Worker};

/// Which nodes a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scope {
    /// Every primary that owns slots, whether or not it answers, and the others that are healthy.
    Shards,
    HealthyShards,
    /// Replicas too.
    HealthyNodes,
}

impl Worker {
    /// Waits, as a request would, until the cluster is known.
    pub(super) async fn nodes(&self, scope: Scope) -> Result<Vec<Address>, String> {
        let mut attempts = Attempts::since(Instant::now());
        loop {
            let topology = self.shared.atlas.load();
            let members = if scope == Scope::HealthyNodes {
                topology.members.iter().collect()
            } else {
                topology.shards()
            };
            let wanted = members.into_iter().filter(|member| member.is_healthy || scope == Scope::Shards);
            let nodes: Vec<_> = wanted.map(|member| member.address.clone()).collect();
            if !nodes.is_empty() {
                return Ok(nodes);
            }
            self.pause(&mut attempts, Refusal::NoRoute, None).await?;
        }
    }

    /// Waits until the next attempt is due, or gives the error that ends them.
    pub(super) async fn pause(
        &self,
        attempts: &mut Attempts,
        refusal: Refusal,
        node: Option<&Address>,
    ) -> Result<(), String> {
        self.shared.atlas.refresh_soon();
        match attempts.after(&refusal, Instant::now(), self.shared.settings.retry_timeout.0) {
            Some(pause) => {
                tokio::time::sleep(pause).await;
                Ok(())
            }
            None => Err(refusal.into_error(None, node, &self.shared.stats.workers()[self.index])),
        }
    }

    /// Each node's answer, with a node that cannot be reached as an error that names it.
    pub(super) async fn ask_each(
        &self,
        nodes: &[Address],
        dialect: Dialect,
        request: &Outbound,
    ) -> Vec<Answer> {
        let answer = |node, reply: Result<_, Fault>| {
            reply.map_err(|fault| unreachable(node, &fault)).and_then(checked)
        };
        let replies = join_all(nodes.iter().map(|node| self.ask(node, dialect, request))).await;
        nodes.iter().zip(replies).map(|(node, reply)| answer(node, reply)).collect()
    }

    pub(super) async fn ask_all(
        &self,
        scope: Scope,
        dialect: Dialect,
        request: &Outbound,
    ) -> Result<Vec<Answer>, String> {
        Ok(self.ask_each(&self.nodes(scope).await?, dialect, request).await)
    }
}

pub(super) fn choose(answers: Vec<Answer>, fan: Fan) -> Answer {
    let chosen = match fan {
        Fan::AllSucceed => answers.into_iter().min_by_key(Result::is_ok),
        Fan::AnySucceeds => answers.into_iter().min_by_key(Result::is_err),
        Fan::Least => answers
            .into_iter()
            .min_by_key(|answer| answer.as_ref().ok().map(|reply| Element::integer_of(reply))),
        Fan::Longest => answers.into_iter().max_by_key(|answer| answer.as_ref().ok().map(Vec::len)),
    };
    chosen.unwrap_or_else(|| Err("ERR no node is known".to_owned()))
}

/// A node that is down is passed over where it will be given what it lacks when it is next used.
pub(super) async fn run(task: &Task<'_>, fan: Fan) -> Answer {
    let (worker, request) = (task.worker, task.request);
    let removes = request
        .iter()
        .skip(1)
        .take(3)
        .any(|word| ["flush", "delete", "replace", "restore"].iter().any(|verb| word.is(verb)));
    if request[0].is("function") && fan != Fan::Longest {
        task.note_writes(Plan { slot: None, traits: Traits::WRITE });
    }
    let scope = if removes || fan == Fan::Least { Scope::Shards } else { Scope::HealthyShards };
    let answers = worker.ask_all(scope, task.dialect, &Outbound::new(request)).await?;
    let missed = answers
        .iter()
        .find(|answer| removes && answer.as_ref().is_err_and(|error| error.starts_with("ERR node ")));
    let answer = missed.cloned().unwrap_or_else(|| choose(answers.clone(), fan));
    match request {
        [name, verb, body] if name.is("script") && verb.is("load") && answer.is_ok() => {
            worker.shared.scripts.remember(body)
        }
        [name, verb, ..] if name.is("script") && verb.is("flush") && answer.is_ok() => {
            worker.shared.scripts.clear()
        }
        _ => {}
    }
    answer
}
