//! One run of a script or a function, from its locks to its reply.

use slotwise_common::command::Flags;
use slotwise_common::number::parse_i64;

use super::host::{Remote, ScriptHost};
use crate::commands::prelude::*;
use crate::commands::{spanning, trace};
use crate::request::routing::{self, Refusal, Step};
use crate::request::{Context, Reply, Suspension};
use crate::scripting::{Callee, Delivery, Interpreter, ScriptFlags};
use crate::store::Hold;

pub(super) fn key_count(call: &Call, malformed: Error) -> Result<usize, Error> {
    match usize::try_from(parse_i64(call.args[1]).ok_or(malformed)?) {
        Ok(count) if count <= call.args.len() - 2 => Ok(count),
        Ok(_) => Err("ERR Number of keys can't be greater than number of args".into()),
        Err(_) => Err("ERR Number of keys can't be negative".into()),
    }
}

pub(super) fn run(
    call: &mut Call,
    callee: &Callee,
    key_count: usize,
    remote: Option<&mut dyn Remote>,
) -> Outcome {
    check_flags(call, callee.flags)?;
    if call.context == Context::Client {
        widen(call)?;
    }
    trace::show_script(call);
    let (keys, args) = call.args[2..].split_at(key_count);
    let memory_limit = call.settings.lua_memory_limit.0;
    Interpreter::with(&call.node.scripts, memory_limit, |interpreter| {
        let result = interpreter.run(callee, keys, args, &mut ScriptHost::new(call, callee, keys, remote));
        // A few tables that refer to each other can make a reply that has no end.
        let limit = call.reply.limit.min(call.reply.out.len() + memory_limit);
        let reply = Reply { out: call.reply.out, protocol: call.reply.protocol, limit };
        let mut delivery = Delivery { reply, stats: call.stats, has_failed: false };
        let outcome = match result {
            Ok(value) => interpreter.deliver(&value, &mut delivery),
            Err(failure) => {
                let is_counted = failure.is_counted;
                delivery.error(&failure.into_reply(), is_counted)
            }
        };
        match outcome {
            Ok(()) => call.stats.command(call.command).failed.add(delivery.has_failed.into()),
            Err(Error::Overflow) if limit < call.reply.limit => {
                return Err("ERR the script's reply is larger than 'lua-memory-limit'".into());
            }
            Err(_) => {}
        }
        outcome
    })
}

fn check_flags(call: &Call, flags: Option<ScriptFlags>) -> Outcome {
    match flags {
        Some(flags) if flags.contains(ScriptFlags::NO_CLUSTER) => {
            Err("ERR Can not run script on cluster, 'no-cluster' flag is set.".into())
        }
        Some(flags)
            if call.command.flags.contains(Flags::READONLY) && !flags.contains(ScriptFlags::NO_WRITES) =>
        {
            Err("ERR Can not execute a script with write flag using *_ro command.".into())
        }
        _ => Ok(()),
    }
}

/// Any script may come to need a second slot, if only through KEYS, and by then it could not let go
/// of the first. Widening lets go of it now, so the request has to be routed again.
fn widen(call: &mut Call) -> Outcome {
    if !call.db.locks.widen_unless(Hold::Busy) {
        return Err(call.node.scripts.spotlight.busy_error());
    }
    let step = Step { command: call.command, request: call.request, db: call.session.db };
    match call.db.routed_slot.map(|slot| routing::admit(call, slot, &[step])) {
        Some(Err(Refusal::Reply(error))) => Err(error),
        Some(Err(Refusal::Split)) => spanning::begin_command(call),
        Some(Err(Refusal::InFlight(flight))) => call.suspend(Suspension::Retry(Box::pin(flight.landed()))),
        _ => Ok(()),
    }
}
