//! The commands about a client's own connection.

use slotwise_common::acl::Login;
use slotwise_common::client_identity::{Hello, write_hello};

use super::prelude::*;
use crate::request::Replies;

pub(super) const HANDLERS: Handlers = &[
    ("asking", asking),
    ("client|getname", client_getname),
    ("client|id", |call| call.reply.integer(call.session.client.id.cast_signed())),
    ("client|no-touch", client_no_touch),
    ("client|reply", client_reply),
    ("client|setinfo", client_setinfo),
    ("client|setname", client_setname),
    ("echo", |call| call.reply.bulk(call.args[0])),
    ("hello", hello),
    ("ping", ping),
    ("quit", quit),
    ("readonly", |call| set_readonly(call, true)),
    ("readwrite", |call| set_readonly(call, false)),
    ("reset", reset),
    ("select", select),
];

fn asking(call: &mut Call) -> Outcome {
    call.session.asking = true;
    call.reply.ok()
}

fn client_getname(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(Some(&call.session.client.identity.lock().name).filter(|name| !name.is_empty()))
}

fn client_setname(call: &mut Call) -> Outcome {
    let [name] = call.args()?;
    call.session.client.identity.lock().set_name(name)?;
    call.reply.ok()
}

fn client_setinfo(call: &mut Call) -> Outcome {
    let [attribute, value] = call.args()?;
    call.session.client.identity.lock().set_info(attribute, value)?;
    call.reply.ok()
}

/// Whether an argument that has to be one of two words is the first.
pub(super) fn either(arg: &[u8], first: &str, second: &str) -> Result<bool, Error> {
    if arg.is(first) || arg.is(second) { Ok(arg.is(first)) } else { Err(Error::SYNTAX) }
}

fn client_no_touch(call: &mut Call) -> Outcome {
    call.session.no_touch = either(call.args[0], "on", "off")?;
    call.db.marks_use = !call.session.no_touch;
    call.reply.ok()
}

fn client_reply(call: &mut Call) -> Outcome {
    call.session.replies = match call.args[0] {
        mode if mode.is("skip") && call.session.replies == Replies::Off => Replies::Off,
        mode if mode.is("skip") => Replies::SkipThisAndNext,
        mode if either(mode, "on", "off")? => Replies::On,
        _ => Replies::Off,
    };
    call.reply.ok()
}

fn hello(call: &mut Call) -> Outcome {
    let Hello { protocol, credentials, name } = Hello::parse(call.args)?;
    let outcome = call.session.login.greet(&call.node.security.users, credentials);
    super::acl::conclude_login(call, outcome)?;
    if let Some(name) = name {
        call.session.client.identity.lock().name = name;
    }
    if let Some(protocol) = protocol {
        (call.session.protocol, call.reply.protocol) = (protocol, protocol);
    }
    let role = if call.node.journal.is_relaying() { "replica" } else { "master" };
    call.reply.encode(|out, protocol| write_hello(out, protocol, call.session.client.id, "cluster", role))
}

fn ping(call: &mut Call) -> Outcome {
    match call.args {
        [] | [_] if call.session.is_in_subscribed_mode() => {
            call.reply.bulks([b"pong", call.args.first().copied().unwrap_or_default()])
        }
        [] => call.reply.simple("PONG"),
        [message] => call.reply.bulk(message),
        _ => Err(call.wrong_arity()),
    }
}

fn quit(call: &mut Call) -> Outcome {
    call.session.closing = true;
    call.reply.ok()
}

fn set_readonly(call: &mut Call, readonly: bool) -> Outcome {
    call.session.readonly = readonly;
    call.reply.ok()
}

fn reset(call: &mut Call) -> Outcome {
    call.session.stop_listening(call.node);
    call.deliver_letters()?;
    let session = &mut *call.session;
    session.discard(&mut call.db.locks);
    session.client.identity.lock().reset();
    session.login = Login::initial(&call.node.security.users);
    (session.protocol, session.db, session.asking, session.readonly) = Default::default();
    (session.no_touch, call.db.marks_use) = (false, true);
    if session.replies == Replies::Off {
        session.replies = Replies::On;
    }
    call.reply.simple("RESET")
}

fn select(call: &mut Call) -> Outcome {
    let [index] = call.args()?;
    call.session.db = parse::db_index(index)?;
    call.reply.ok()
}
