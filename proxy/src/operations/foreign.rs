//! Commands that the table does not know. The nodes' own COMMAND reply says how to route them.

use std::sync::Arc;

use slotwise_common::command::table;
use slotwise_common::resp::{Element, elements, encode};

use super::fan_out::{Scope, choose};
use super::pursuit::Pursuit;
use super::{Answer, Task, blocking};
use crate::backend::Dialect;
use crate::client::refusal;
use crate::routing::{CROSS_SLOT, Fan, ForeignCommand, Plan};
use crate::worker::Outbound;

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let is_queueing = task.with_client(|client, _| client.session.transaction.is_some());
    let answer = if is_queueing { enqueue(task).await } else { execute(task).await };
    if answer.is_err() {
        task.with_client(|client, _| {
            client.session.transaction.iter_mut().for_each(|transaction| transaction.is_doomed = true)
        });
    }
    answer
}

async fn execute(task: &Task<'_>) -> Answer {
    let command = look_up(task).await?;
    let plan = plan(task, &command).await?;
    let request = Outbound { plan, ..Outbound::new(task.request) };
    match plan.slot {
        // Whatever it does to its connection goes with it.
        None => Pursuit::new(task, None).run_once(&request).await,
        Some(_) => {
            task.note_writes(plan);
            if command.has_flag("blocking") {
                return blocking::wait_on_node(task, plan, None, false, || request.clone())
                    .await
                    .map(Option::unwrap_or_default);
            }
            Ok(task.worker.route(task.dialect, request).await)
        }
    }
}

async fn enqueue(task: &Task<'_>) -> Answer {
    let command = look_up(task).await?;
    let plan = plan(task, &command).await?;
    if plan.slot.is_none() {
        return Err(refusal(&command.name, "inside a transaction it would see only one node"));
    }
    task.with_client(|client, _| {
        let watched = client.session.watch.as_ref().map(|watch| watch.slot);
        client.session.transaction.get_or_insert_default().add(
            &Outbound::new(task.request).frames,
            Some(plan),
            watched,
            task.worker.shared,
        )
    })?;
    Ok(encode::frame(|out| encode::simple(out, "QUEUED")))
}

async fn look_up(task: &Task<'_>) -> Result<Arc<ForeignCommand>, String> {
    let (known, request) = (&task.worker.shared.foreign_commands, task.request);
    if known.find(request).is_none() {
        let question = Outbound::new(&[&b"COMMAND"[..], b"INFO", request[0]]);
        let answers = task.worker.ask_all(Scope::HealthyShards, Dialect::default(), &question).await?;
        let infos = answers.iter().flatten().flat_map(|reply| elements(reply));
        infos.filter_map(ForeignCommand::parse).take(1).for_each(|command| known.learn(command));
        choose(answers, Fan::AnySucceeds)?;
    }
    let unknown = || table().resolve(request).err().map(|reason| reason.message(request)).unwrap_or_default();
    let command = known.find(request).ok_or_else(unknown)?;
    if !command.accepts(request.len()) {
        return Err(format!("ERR wrong number of arguments for '{}' command", command.name));
    }
    Ok(command)
}

/// Refuses what cannot be routed, or would do harm.
async fn plan(task: &Task<'_>, command: &ForeignCommand) -> Result<Plan, String> {
    let named;
    let keys = match command.keys(task.request) {
        Some(keys) => keys,
        None => {
            let question = Outbound::new(&[&[&b"COMMAND"[..], b"GETKEYS"], task.request].concat());
            named = choose(
                task.worker.ask_all(Scope::HealthyShards, Dialect::default(), &question).await?,
                Fan::AnySucceeds,
            )?;
            elements(&named).filter_map(Element::text_of).collect()
        }
    };
    if command.has_flag("admin") {
        return Err(refusal(&command.name, "it is about one node; send it to that node"));
    }
    // Servers keep from scripts what changes a connection's state.
    if command.has_flag("pubsub")
        || keys.is_empty() && (command.has_flag("noscript") || command.has_flag("blocking"))
    {
        return Err(refusal(&command.name, "it would change a connection that other clients share"));
    }
    Plan::for_keys(keys.into_iter(), command.traits()).ok_or(CROSS_SLOT.to_owned())
}
