//! ACL, which is about this proxy's users, and the scripts of those with few permissions.

use slotwise_common::command::table;
use slotwise_common::resp::elements;

use super::{Answer, Task, checked, clients};
use crate::routing::{CROSS_SLOT, Plan, Traits};
use crate::worker::Outbound;

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let command = table().resolve(task.request).map_err(|reason| reason.message(task.request))?;
    let (asker, mut reply) =
        (task.with_client(|client, _| client.session.login.name().to_owned()), Vec::new());
    let revocation =
        task.worker.shared.users.answer(command, task.request, &asker, task.dialect.protocol, &mut reply)?;
    if !revocation.is_empty() {
        clients::close(task, move |client| {
            revocation.hits(client.session.identity.user(), client.session.is_subscriber())
        })
        .await;
    }
    Ok(reply)
}

/// The first command of a transaction with a script, if its user needs one.
pub(super) fn restriction(task: &Task<'_>) -> Option<Outbound> {
    task.with_client(|client, context| client.restriction(context)).map(|request| Outbound::new(&request))
}

/// A node that does not know the restriction runs nothing of the transaction.
pub(super) fn explain_abort(reply: Vec<u8>) -> Answer {
    match reply.starts_with(b"-EXECABORT Transaction discarded because of previous errors") {
        true => Err("EXECABORT A node has refused one of the commands. Scripts of a user who lacks any key, channel or command only run on Slotwise nodes.".to_owned()),
        false => checked(reply),
    }
}

pub(super) async fn run_script(task: &Task<'_>) -> Answer {
    let command = table().resolve(task.request).map_err(|reason| reason.message(task.request))?;

    if matches!(command.name, "eval" | "eval_ro") {
        task.worker.shared.scripts.remember(task.request[1]);
    }
    let Some(plan) = Plan::for_keys(command.key_args(task.request), Traits::of(command)) else {
        return if task.worker.shared.atlas.can_span() {
            super::span::run(task).await
        } else {
            Err(CROSS_SLOT.to_owned())
        };
    };
    let mut request =
        Outbound::transaction(restriction(task).into_iter().chain([Outbound::new(task.request)]));
    request.plan.traits |= plan.traits & Traits::PROGRAM;
    task.note_writes(plan);
    let reply = explain_abort(task.worker.route(task.dialect, request).await)?;
    Ok(elements(&reply).last().unwrap_or(&reply).to_vec())
}
