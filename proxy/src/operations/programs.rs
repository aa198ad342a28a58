//! Seeing to it that a script or function, loaded once, runs on any node.

use futures_util::future::join_all;
use slotwise_common::address::Address;
use slotwise_common::resp::{Element, elements, encode};

use super::fan_out::{Scope, choose};
use super::{Answer, Task, checked, unreachable};
use crate::backend::{Dialect, PrivateConnection};
use crate::routing::{Fan, Program};
use crate::worker::{Outbound, Worker};

/// Gives `node` the programs that `frames` call. If one is nowhere to be found, the node will say so.
pub(super) async fn provide(worker: &Worker, node: &Address, dialect: Dialect, frames: &[u8]) {
    for program in Program::called_in(frames) {
        let is_there = match program {
            Program::Script(sha) => provide_script(worker, node, sha).await,
            Program::Function(name) => provide_function(worker, node, name).await,
        };
        if is_there.is_some() {
            worker.with(|core| {
                let link = core.context.links.link_to(node, dialect);
                core.context.links[link].note_program(program.name().to_vec());
            });
        }
    }
}

async fn ask(worker: &Worker, node: &Address, request: &[&[u8]]) -> Option<Vec<u8>> {
    checked(worker.ask(node, Dialect::default(), &Outbound::new(request)).await.ok()?).ok()
}

async fn ask_shards(worker: &Worker, request: &[&[u8]]) -> impl Iterator<Item = Vec<u8>> + use<> {
    worker
        .ask_all(Scope::HealthyShards, Dialect::default(), &Outbound::new(request))
        .await
        .into_iter()
        .flatten()
        .flatten()
}

async fn provide_script(worker: &Worker, node: &Address, sha: &[u8]) -> Option<()> {
    if ask(worker, node, &[b"SCRIPT", b"EXISTS", sha]).await? == b"*1\r\n:1\r\n" {
        return Some(());
    }
    // It may have come through another proxy.
    if worker.shared.scripts.body(sha).is_none() {
        worker
            .shared
            .scripts
            .remember(Element::text_of(&ask_shards(worker, &[b"SCRIPT", b"SHOW", sha]).await.next()?)?);
    }
    ask(worker, node, &[b"SCRIPT", b"LOAD", &worker.shared.scripts.body(sha)?]).await.map(drop)
}

async fn provide_function(worker: &Worker, node: &Address, name: &[u8]) -> Option<()> {
    if library_of(&ask(worker, node, &[b"FUNCTION", b"LIST"]).await?, name).is_some() {
        return Some(());
    }
    let mut listings = ask_shards(worker, &[b"FUNCTION", b"LIST", b"WITHCODE"]).await;
    let code = listings.find_map(|listing| {
        Some(Element::text_of(field(library_of(&listing, name)?, "library_code")?)?.to_vec())
    })?;
    ask(worker, node, &[b"FUNCTION", b"LOAD", &code]).await.map(drop)
}

/// The library in FUNCTION LIST's reply that has this function.
fn library_of<'a>(listing: &'a [u8], function: &[u8]) -> Option<&'a [u8]> {
    let is_it = |entry| {
        field(entry, "name")
            .and_then(Element::text_of)
            .is_some_and(|name| name.eq_ignore_ascii_case(function))
    };
    elements(listing).find(|library| field(library, "functions").into_iter().flat_map(elements).any(is_it))
}

fn field<'a>(map: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut parts = elements(map);
    std::iter::from_fn(|| parts.next().zip(parts.next()))
        .find(|(key, _)| Element::text_of(key) == Some(name.as_bytes()))
        .map(|(_, value)| value)
}

/// A script exists if any node has it, since EVALSHA then finds it.
pub(super) async fn scripts_exist(task: &Task<'_>) -> Answer {
    let answers =
        task.worker.ask_all(Scope::HealthyShards, task.dialect.plain(), &Outbound::new(task.request)).await?;
    let mut exists = vec![false; task.request.len() - 2];
    for reply in answers.iter().flatten() {
        exists.iter_mut().zip(elements(reply)).for_each(|(exists, flag)| *exists |= flag == b":1\r\n");
    }
    choose(answers, Fan::AnySucceeds)?;
    Ok(encode::frame(|out| {
        encode::array(out, exists.len());
        exists.iter().for_each(|exists| encode::integer(out, (*exists).into()));
    }))
}

/// SCRIPT KILL and FUNCTION KILL need new connections: the shared ones are stuck behind the script.
pub(super) async fn kill(task: &Task<'_>) -> Answer {
    let kill_on = async |node: &Address| {
        let reply = async {
            PrivateConnection::open(node, Dialect::default(), &task.worker.shared.settings)
                .await?
                .call(task.request)
                .await
        };
        reply.await.map_err(|fault| unreachable(node, &fault)).and_then(checked)
    };
    let mut answers = join_all(task.worker.nodes(Scope::Shards).await?.iter().map(kill_on)).await;
    answers.sort_by_key(|answer| answer.as_ref().is_err_and(|error| error.starts_with("NOTBUSY")));
    choose(answers, Fan::AnySucceeds)
}
