//! The checks between a request and its handler, or its place in a transaction.

use std::time::Duration;

use slotwise_common::command::{Command, Flags};
use slotwise_common::resp::split_request;

use super::room::{OUT_OF_MEMORY, Room};
use super::{acl, permission, pubsub, spanning};
use crate::clients::Paused;
use crate::node::Node;
use crate::request::routing::{self, Refusal, Step};
use crate::request::{Call, Error, Outcome, Session, Suspension};

/// How often a write that waits for memory to be freed looks again.
const ROOM_POLL: Duration = Duration::from_millis(1);

/// Whether a request takes more memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    Certain,
    /// A script's commands will tell, and are refused one by one.
    Possible,
}

/// The transaction's commands if this is EXEC.
fn queued<'a>(command: &Command, session: &'a Session) -> &'a [(&'static Command, Vec<u8>)] {
    session.transaction.as_ref().filter(|_| command.name == "exec").map_or(&[], |queued| &queued.commands)
}

/// The command's flags; for EXEC, those of the queued commands too.
fn effective_flags(node: &Node, command: &Command, request: &[&[u8]], session: &Session) -> Flags {
    if command.runs_script() {
        return node.scripts.flags_of(command, request);
    }
    let flags = queued(command, session).iter().map(|(step, request)| match step.runs_script() {
        true => node.scripts.flags_of(step, &split_request(request)),
        false => step.flags,
    });
    flags.collect::<Flags>() | command.flags
}

pub(super) fn need_for_room(
    node: &Node,
    command: &Command,
    request: &[&[u8]],
    session: &Session,
) -> Option<Need> {
    let flags = effective_flags(node, command, request, session);
    if flags.contains(Flags::DENYOOM) {
        return Some(Need::Certain);
    }
    let mut commands = queued(command, session).iter().map(|(step, _)| *step).chain([command]);
    (flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && commands.any(Command::runs_script))
        .then_some(Need::Possible)
}

/// Locks the request's slot, unless the request is refused or has to wait.
#[inline]
pub(super) fn admit(call: &mut Call, room: Room) -> Outcome {
    let verdict = match route(call) {
        Ok(())
            if room == Room::Enough
                && !call.session.is_listening()
                && !call.node.pause.may_be_on()
                && !permission::refuses_writes(call.node, call.settings) =>
        {
            return Ok(());
        }
        Ok(()) => check_restrictions(call, room),
        Err(Refusal::InFlight(flight)) => call.suspend(Suspension::Retry(Box::pin(flight.landed()))),
        Err(Refusal::Split) => spanning::begin_command(call),
        Err(Refusal::Reply(error)) => Err(error),
    };
    let Err(Error::Reply(reason)) = verdict else { return verdict };
    call.stats.command(call.command).rejected.add(1);
    Err(call.session.refused(Some(call.command), reason.into_owned(), &mut call.db.locks).into())
}

#[inline]
fn route(call: &mut Call) -> Result<(), Refusal> {
    if !call.session.login.is_free(&call.node.security.users) {
        acl::check_request(call)?;
    }
    if call.node.keyspace.is_busy() && !call.command.flags.contains(Flags::ALLOW_BUSY) {
        return Err(call.node.scripts.spotlight.busy_error().into());
    }
    if call.node.keyspace.is_loading() && !call.command.flags.contains(Flags::LOADING) {
        return Err(Error::fixed("LOADING Valkey is loading the dataset in memory").into());
    }
    let mut db = call.session.db;
    if let Some(transaction) = &call.session.transaction {
        if call.command.flags.contains(Flags::NO_MULTI) {
            let name = call.command.name;
            return Err(Error::from(format!("ERR Command '{name}' not allowed inside a transaction")).into());
        }
        if transaction.spans {
            return Ok(());
        }
        db = transaction.selected.unwrap_or(db);
    }
    match call.command.slot(call.request) {
        Ok(Some(slot)) => {
            routing::admit(call, slot, &[Step { command: call.command, request: call.request, db }])
        }
        Ok(None) => Ok(()),
        Err(cross_slot) => Err(Error::from(cross_slot.to_string()).into()),
    }
}

#[cold]
fn check_restrictions(call: &mut Call, room: Room) -> Outcome {
    // The nodes that have its keys will tell.
    if call.session.transaction.as_ref().is_some_and(|transaction| transaction.spans) {
        return Ok(());
    }
    let (command, flags) =
        (call.command, effective_flags(call.node, call.command, call.request, call.session));
    if room == Room::Exhausted {
        return Err(OUT_OF_MEMORY);
    }
    let suits_subscribers =
        pubsub::changes_subscriptions(command) || matches!(command.name, "ping" | "quit" | "reset");
    if call.session.is_in_subscribed_mode() && !suits_subscribers {
        return Err(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in \
             this context",
            command.name
        )
        .into());
    }
    let has_effects = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    if call.session.monitoring && (has_effects || flags.contains(Flags::READONLY)) {
        return Err("ERR Replica can't interact with the keyspace".into());
    }
    if call.node.pause.current().is_some_and(|(paused, _)| paused == Paused::All || has_effects) {
        return call.suspend(Suspension::Paused);
    }
    // A transaction that was queued on a primary is sent after its keys.
    let is_routed_later = command.name == "exec"
        && call.node.journal.is_relaying()
        && queued(command, call.session).iter().any(|(step, _)| step.takes_keys());
    if flags.contains(Flags::WRITE) && !is_routed_later {
        permission::check_write(call.node, call.settings)?;
    }
    match room {
        Room::Awaited => call.suspend(Suspension::Retry(Box::pin(tokio::time::sleep(ROOM_POLL)))),
        // Far over the limit, as when it has just been lowered, a write goes ahead once it has paid its way.
        Room::Growing { freed } if freed < 2 * incoming_bytes(call) => {
            call.suspend(Suspension::Retry(Box::pin(tokio::task::yield_now())))
        }
        _ => Ok(()),
    }
}

fn incoming_bytes(call: &Call) -> usize {
    let queued = call.session.transaction.as_ref().filter(|_| call.command.name == "exec");
    queued.map_or_else(|| call.request.iter().map(|arg| arg.len()).sum(), |transaction| transaction.bytes)
}
