//! Logging in, ACL, and the checks of a user's permissions.

use std::time::Instant;

use slotwise_common::acl::{Denial, Place, User};
use slotwise_common::command::Command;
use slotwise_common::resp::split_request;

use super::prelude::*;
use crate::clients::{Class, Dismissal, Modes};
use crate::request::Context;

pub(super) const HANDLERS: Handlers = &[
    ("acl|cat", answer),
    ("acl|deluser", answer),
    ("acl|dryrun", answer),
    ("acl|genpass", answer),
    ("acl|getuser", answer),
    ("acl|list", answer),
    ("acl|load", answer),
    ("acl|log", answer),
    ("acl|restrict", restrict),
    ("acl|save", answer),
    ("acl|setuser", answer),
    ("acl|users", answer),
    ("acl|whoami", answer),
    ("auth", auth),
];

fn refuse(call: &Call, denial: Denial, place: Place) -> Error {
    call.node.security.users.refuse(denial, place, call.session.client.describe(Instant::now())).into()
}

/// For a client's request. EXEC's commands are checked again, as the rules may have changed since they were queued.
#[cold]
pub(super) fn check_request(call: &mut Call) -> Outcome {
    let (users, login) = (&call.node.security.users, &mut call.session.login);
    let transaction = call.session.transaction.as_ref();
    let mut queued =
        transaction.iter().filter(|_| call.command.name == "exec").flat_map(|queued| &queued.commands);
    let verdict = login.check(users, call.command, call.request);
    let verdict = verdict.and_then(|()| {
        queued.try_for_each(|(command, request)| login.check(users, command, &split_request(request)))
    });
    let place = if transaction.is_some() { Place::Transaction } else { Place::TopLevel };
    verdict.map_err(|denial| refuse(call, denial, place))
}

#[inline]
pub(super) fn verdict_for_script(
    call: &mut Call,
    command: &Command,
    request: &[&[u8]],
) -> Result<(), Denial> {
    let (users, session) = (&call.node.security.users, &mut *call.session);
    if !session.login.is_free(users) {
        session.login.check(users, command, request)?;
    }
    session.restriction.as_ref().map_or(Ok(()), |user| user.check(command, request))
}

#[inline]
pub(super) fn check_in_script(call: &mut Call, command: &Command, request: &[&[u8]]) -> Outcome {
    verdict_for_script(call, command, request).map_err(|denial| refuse(call, denial, Place::Script))
}

/// Sees to what follows from an attempt to log in.
pub(super) fn conclude_login(call: &mut Call, outcome: Result<(), Denial>) -> Outcome {
    outcome.map_err(|denial| refuse(call, denial, Place::TopLevel))?;
    call.session.login.name().clone_into(&mut call.session.client.identity.lock().user);
    Ok(())
}

fn auth(call: &mut Call) -> Outcome {
    let outcome = call.session.login.authenticate(&call.node.security.users, call.args);
    conclude_login(call, outcome)?;
    call.reply.ok()
}

fn answer(call: &mut Call) -> Outcome {
    let (users, asker) = (&call.node.security.users, call.session.login.name());
    let revocation = users.answer(call.command, call.request, asker, call.reply.protocol, call.reply.out)?;
    for client in if revocation.is_empty() { Vec::new() } else { call.node.clients.all() } {
        if client.modes().contains(Modes::PRIMARY)
            || !revocation.hits(client.identity.lock().user(), client.class() == Class::PubSub)
        {
            continue;
        } else if client.id == call.session.client.id {
            call.session.closing = true;
        } else {
            client.mailbox.dismiss(Dismissal::Killed);
        }
    }
    call.reply.check_limit()
}

fn restrict(call: &mut Call) -> Outcome {
    if call.context != Context::Nested {
        return Err("ERR ACL RESTRICT only works inside a transaction".into());
    } else if call.session.restriction.is_some() {
        return Err("ERR the transaction is restricted already".into());
    }
    // The transaction goes on after an error, and then its scripts may do nothing.
    let nobody = User::named(&slotwise_common::text::excerpt(call.args[0]));
    call.session.restriction = Some(Box::new(nobody.clone()));
    call.session.restriction =
        Some(Box::new(nobody.with_rules(&call.args[1..]).map_err(|reason| format!("ERR {reason}"))?));
    call.reply.ok()
}
