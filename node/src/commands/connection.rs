//! The commands about a client's own connection.

use slotwise_common::client_identity::{authenticate, write_hello};

use super::prelude::*;
use crate::request::Session;

pub(super) const HANDLERS: Handlers = &[
    ("asking", asking),
    ("auth", auth),
    ("client|getname", client_getname),
    ("client|id", |call| call.reply.integer(call.session.id.cast_signed())),
    ("client|info", |call| call.reply.verbatim(describe(call.session))),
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

fn auth(call: &mut Call) -> Outcome {
    authenticate(call.args)?;
    call.reply.ok()
}

fn client_getname(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(Some(&call.session.identity.name).filter(|name| !name.is_empty()))
}

fn client_setname(call: &mut Call) -> Outcome {
    let [name] = call.args()?;
    call.session.identity.set_name(name)?;
    call.reply.ok()
}

fn client_setinfo(call: &mut Call) -> Outcome {
    let [attribute, value] = call.args()?;
    call.session.identity.set_info(attribute, value)?;
    call.reply.ok()
}

fn describe(session: &Session) -> String {
    let [address, local] =
        session.addresses.map(|both| both.map(|address| address.to_string())).unwrap_or_default();
    format!(
        "id={} addr={address} laddr={local} name={} age={} idle=0 flags={} db={} resp={} lib-name={} lib-ver={}\n",
        session.id,
        session.identity.name,
        session.opened.elapsed().as_secs(),
        if session.readonly { 'r' } else { 'N' },
        session.db,
        session.protocol.number(),
        session.identity.library_name,
        session.identity.library_version,
    )
}

fn hello(call: &mut Call) -> Outcome {
    if let Some(protocol) = call.session.identity.hello(call.args)? {
        (call.session.protocol, call.reply.protocol) = (protocol, protocol);
    }
    call.reply.encode(|out, protocol| write_hello(out, protocol, call.session.id, "cluster"))
}

fn ping(call: &mut Call) -> Outcome {
    match call.args {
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
    let session = &mut *call.session;
    session.discard(&mut call.db.locks);
    session.identity.name.clear();
    (session.protocol, session.db, session.asking, session.readonly) = Default::default();
    call.reply.simple("RESET")
}

fn select(call: &mut Call) -> Outcome {
    let [index] = call.args()?;
    call.session.db = parse::db_index(index)?;
    call.reply.ok()
}
