//! Requests over several slots, which the owner of the first one coordinates.

use slotwise_common::command::table;
use slotwise_common::resp::elements;
use slotwise_common::slot::Slot;

use super::pursuit::Pursuit;
use super::{Answer, Task, acl, checked};
use crate::client::Watch;
use crate::routing::{Plan, Traits};
use crate::worker::Outbound;

/// For a command outside a transaction.
pub(super) async fn run(task: &Task<'_>) -> Answer {
    let reply = checked(transact(task, &[task.request], None).await?);
    let reply = reply.map_err(|error| {
        error.trim_start_matches("EXECABORT Transaction discarded because of: ").to_owned()
    })?;
    Ok(elements(&reply).last().unwrap_or(&reply).to_vec())
}

/// Gives EXEC's reply, which has those to the proxy's own commands in front.
///
/// It has a connection to itself: on a shared one, other clients would wait for every node that it involves.
pub(super) async fn transact(task: &Task<'_>, commands: &[&[&[u8]]], watch: Option<&Watch>) -> Answer {
    let mut marker = vec![b"SPAN".to_vec(), b"SLOTS".to_vec()];
    for watched in watch.iter().flat_map(|watch| &watch.keys) {
        let Some(token) = watched.token else { return task.null_array() };
        marker.extend([token.to_string().into(), watched.db.to_string().into(), watched.key.clone()]);
    }
    let (mut whole, mut has_script) = (Plan::default(), false);
    for (command, args) in commands.iter().filter_map(|args| Some((table().resolve(args).ok()?, args))) {
        let (traits, mut slots) = (Traits::of(command), command.key_args(args).map(Slot::of_key).peekable());
        whole = Plan { slot: whole.slot.or(slots.peek().copied()), traits: whole.traits | traits };
        has_script |= command.runs_script();
        slots
            .map(Some)
            .chain((!command.takes_keys()).then_some(None))
            .for_each(|slot| task.note_writes(Plan { slot, traits }));
    }
    let own = [Outbound::new(&marker)].into_iter().chain(acl::restriction(task).filter(|_| has_script));
    let request = Outbound {
        plan: whole,
        ..Outbound::transaction(own.chain(commands.iter().map(|args| Outbound::new(args))))
    };
    let (reply, connection) = Pursuit::new(task, whole.slot).run(&request).await?;
    task.worker.release(connection);
    Ok(reply)
}
