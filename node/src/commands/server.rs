//! Small commands about the server as a whole.

use super::prelude::*;
use crate::request::Suspension;

pub(super) const HANDLERS: Handlers = &[("role", role), ("shutdown", shutdown), ("time", time)];

fn role(call: &mut Call) -> Outcome {
    call.reply.array(3)?;
    call.reply.bulk("master")?;
    // The replication offset, and the replicas.
    call.reply.integer(0)?;
    call.reply.array(0)
}

fn time(call: &mut Call) -> Outcome {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    call.reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()])
}

fn shutdown(call: &mut Call) -> Outcome {
    match call.args.iter().find(|option| !(option.is("nosave") || option.is("now") || option.is("force"))) {
        Some(option) if option.is("save") => {
            Err("ERR SHUTDOWN SAVE is not supported: a node takes no snapshots".into())
        }
        Some(option) if option.is("abort") => Err("ERR No shutdown in progress.".into()),
        Some(_) => Err(Error::SYNTAX),
        None => {
            call.node.stop.notify_one();
            // Success has no reply: the connection ends with the process.
            call.suspend(Suspension::Deferred(Box::pin(std::future::pending())))
        }
    }
}
