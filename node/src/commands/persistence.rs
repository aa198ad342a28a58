//! The commands that write the node's data to its folder, SHUTDOWN among them.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::resp::encode;
use tokio::sync::oneshot;

use super::prelude::*;
use crate::node::Stop;
use crate::request::{Context, Suspension};

const IS_SAVING: Error = Error::fixed("ERR Background save already in progress");
const CANNOT_STOP: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

pub(super) const HANDLERS: Handlers = &[
    ("bgrewriteaof", bgrewriteaof),
    ("bgsave", bgsave),
    ("lastsave", |call| call.reply.integer(call.node.saves.record.lock().last_success / 1000)),
    ("save", save),
    ("shutdown", shutdown),
];

fn begin_save(call: &mut Call, report: impl FnOnce(std::io::Result<()>) + Send + 'static) -> Outcome {
    call.stats.count_activity(std::mem::take(&mut call.db.activity));
    call.node.saves.begin(call.node, &mut call.db.locks, report).then_some(()).ok_or(IS_SAVING)
}

/// Only the client that asks has to wait.
fn save(call: &mut Call) -> Outcome {
    let (report, outcome) = oneshot::channel();
    begin_save(call, |outcome| _ = report.send(outcome))?;
    call.suspend(Suspension::Deferred(Box::pin(async {
        match outcome.await.map_err(std::io::Error::other).flatten() {
            Ok(()) => encode::OK.to_vec(),
            Err(error) => {
                encode::frame(|out| encode::error(out, format!("ERR cannot save the snapshot: {error}")))
            }
        }
    })))
}

fn bgsave(call: &mut Call) -> Outcome {
    match call.args {
        [] => {}
        [option] if option.is("schedule") => {}
        [option] if option.is("cancel") => return Err("ERR BGSAVE CANCEL is not supported".into()),
        _ => return Err(Error::SYNTAX),
    }
    if call.context == Context::Client {
        begin_save(call, drop)?;
        return call.reply.simple("Background saving started");
    }
    // A snapshot has all of a transaction or none.
    call.node.saves.is_scheduled.store(true, Relaxed);
    call.reply.simple("Background saving scheduled")
}

fn bgrewriteaof(call: &mut Call) -> Outcome {
    if !call.node.log.begin_rewrite(call.node) {
        return Err("ERR Background append only file rewriting already in progress".into());
    }
    call.reply.simple("Background append only file rewriting started")
}

fn shutdown(call: &mut Call) -> Outcome {
    let (refusal, refused) = oneshot::channel();
    let mut stop = Stop { _refusal: Some(refusal), ..Stop::default() };
    for option in call.args {
        match option {
            _ if option.is("save") && stop.saves != Some(false) => stop.saves = Some(true),
            _ if option.is("nosave") && stop.saves != Some(true) => stop.saves = Some(false),
            _ if option.is("now") => stop.is_urgent = true,
            _ if option.is("force") => stop.is_forced = true,
            _ if option.is("abort") && call.args.len() == 1 => {
                let is_stopping = call.node.stop.capacity() == 0 || call.node.pause.is_held();
                return Err(if is_stopping {
                    "ERR SHUTDOWN ABORT is not supported"
                } else {
                    "ERR No shutdown in progress."
                }
                .into());
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if call.node.keyspace.is_busy() && stop.saves.unwrap_or(!call.settings.save.0.is_empty()) {
        return Err(call.node.scripts.spotlight.busy_error());
    }
    call.node.stop.try_send(stop).map_err(|_| "ERR A shutdown is already in progress.")?;
    // Success has no reply: the connection ends with the process.
    call.suspend(Suspension::Deferred(Box::pin(async {
        let _ = refused.await;
        encode::frame(|out| encode::error(out, CANNOT_STOP))
    })))
}
