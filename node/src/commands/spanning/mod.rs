//! Transactions across slots; docs/transactions.md has the protocol.
//!
//! A `coordinator` has a `crew` of `link`s, each to a `participant`. Commands become agendas in `steps`, `gathering` and `script`.

mod coordinator;
mod crew;
mod gathering;
mod link;
mod participant;
mod placement;
mod recovery;
mod rehearsal;
mod runner;
mod sample;
mod script;
mod setback;
mod share;
mod steps;

use slotwise_common::resp::{encode, split_request};
use tokio::sync::oneshot;

use self::coordinator::{Request, Watched};
pub(crate) use self::link::close_idle_links;
pub(crate) use self::participant::Participant;
pub(crate) use self::recovery::recover_transactions;
use super::prelude::*;
use crate::request::{Suspension, Transaction, Watches};

/// Of what coordinators and participants say to each other.
const VERSION: &str = "1";

pub(super) const HANDLERS: Handlers = &[("span|hello", hello), ("span|join", join), ("span|slots", slots)];

fn hello(call: &mut Call) -> Outcome {
    let token = *call.session.token.get_or_insert_with(|| fastrand::i64(0..));
    call.reply.integer(token)
}

fn join(call: &mut Call) -> Outcome {
    let [version, node] = call.args()?;
    if version != VERSION.as_bytes() {
        return Err(format!("ERR this node speaks version {VERSION} of the protocol for transactions").into());
    } else if node != call.node.cluster.glance().my_id().as_ref() {
        return Err("ERR this is another node".into());
    }
    call.suspend(Suspension::Joining)
}

/// Its arguments have been seen to before the transaction began.
fn slots(call: &mut Call) -> Outcome {
    if call.context == crate::request::Context::Client {
        return Err("ERR SPAN SLOTS only works inside a transaction".into());
    }
    call.reply.ok()
}

/// For a single command that needs both sides of its half-moved slot.
pub(super) fn begin_command(call: &mut Call) -> Outcome {
    let commands = vec![(call.command, encode::frame(|out| encode::request(out, call.request)))];
    let request = Request { commands, is_bare: true, ..Request::of(call.session) };
    begin(call, request)
}

pub(super) fn begin_transaction(
    call: &mut Call,
    transaction: &Transaction,
    watches: Option<&Watches>,
) -> Outcome {
    let mut request = Request {
        commands: transaction.commands.clone(),
        has_fallback: !transaction.spans,
        ..Request::of(call.session)
    };
    if let Some(watches) = watches {
        let token = call.session.token.ok_or("ERR SPAN SLOTS cannot follow WATCH without SPAN HELLO")?;
        request.watched.extend(watches.keys.iter().map(|(_, db, key)| Watched {
            token,
            db: *db,
            key: key.clone(),
        }));
    }
    for (_, frame) in transaction.commands.iter().filter(|(command, _)| command.name == "span|slots") {
        let words = split_request(frame);
        let (triples, []) = words[2..].as_chunks() else { return Err(Error::SYNTAX) };
        for [token, db, key] in triples {
            request.watched.push(Watched {
                token: parse::integer(token)?,
                db: parse::db_index(db)?,
                key: key.to_vec(),
            });
        }
    }
    begin(call, request)
}

/// A task of its own sees it to its end, whatever becomes of the client.
fn begin(call: &mut Call, request: Request) -> Outcome {
    let (node, stats, (answer, answered)) = (call.node, call.stats, oneshot::channel());
    crate::scripting::spawn(async move { _ = answer.send(coordinator::run(node, stats, request).await) });
    call.suspend(Suspension::Spanning(Box::pin(async { answered.await.ok().flatten() })))
}

/// Lets the tests of debug builds stop a thread at the step of the protocol that a file names, until they remove its mark.
fn checkpoint(step: &str) {
    if cfg!(debug_assertions)
        && let Some(file) = std::env::var_os("CHECKPOINT_FILE").map(std::path::PathBuf::from)
        && std::fs::read(&file).is_ok_and(|named| named == step.as_bytes())
        && let mark = file.with_extension("reached")
        && std::fs::rename(file, &mark).is_ok()
    {
        while mark.exists() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
