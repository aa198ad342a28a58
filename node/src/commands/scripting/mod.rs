//! EVAL, SCRIPT, FCALL and FUNCTION.

mod functions;
mod host;
mod run;

pub(super) use self::host::Remote;
use super::keyspace::is_async_flush;
use super::prelude::*;

use crate::scripting::{Digest, Interpreter, Kind, Retention, Script};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script.");

pub(super) const HANDLERS: Handlers = &[
    ("eval", invoke),
    ("eval_ro", invoke),
    ("evalsha", invoke),
    ("evalsha_ro", invoke),
    ("fcall", invoke),
    ("fcall_ro", invoke),
    ("function|delete", functions::delete),
    ("function|dump", functions::dump),
    ("function|flush", functions::flush),
    ("function|kill", |call| kill(call, Kind::Function)),
    ("function|list", functions::list),
    ("function|load", functions::load),
    ("function|restore", functions::restore),
    ("function|stats", functions::stats),
    ("script|exists", exists),
    ("script|flush", flush),
    ("script|kill", |call| kill(call, Kind::Script)),
    ("script|load", load),
    ("script|show", show),
];

fn with_interpreter<R>(
    call: &Call,
    work: impl FnOnce(&mut Interpreter) -> Result<R, Error>,
) -> Result<R, Error> {
    Interpreter::with(&call.node.scripts, call.settings.lua_memory_limit.0, work)
}

fn invoke(call: &mut Call) -> Outcome {
    invoke_with(call, None)
}

/// Runs a script or a function, on this node's keys unless there is a `remote`.
pub(super) fn invoke_with(call: &mut Call, remote: Option<&mut dyn Remote>) -> Outcome {
    let (scripts, named) = (&call.node.scripts, call.args[0]);
    let (key_count, callee) = match call.command.name {
        "eval" | "eval_ro" => (
            run::key_count(call, Error::NOT_INTEGER)?,
            cached(call, named, Retention::WhileRecent)?.1.into_callee(),
        ),
        "fcall" | "fcall_ro" => {
            let callee = scripts.libraries.lock().function(named).ok_or("ERR Function not found")?;
            (run::key_count(call, Error::fixed("ERR Bad number of keys provided"))?, callee)
        }
        _ => {
            let digest = Digest::parse(named).ok_or(NO_SCRIPT)?;
            (
                run::key_count(call, Error::NOT_INTEGER)?,
                scripts.cache.lock().fetch(&digest).ok_or(NO_SCRIPT)?.into_callee(),
            )
        }
    };
    run::run(call, &callee, key_count, remote)
}

/// Finds the script in the cache, or checks it and puts it there.
fn cached(call: &Call, text: &[u8], retention: Retention) -> Result<(Digest, Script), Error> {
    let (cache, digest) = (&call.node.scripts.cache, Digest::of(text));
    let known = cache.lock().fetch(&digest);
    let script = match known {
        Some(script) if retention == Retention::WhileRecent => return Ok((digest, script)),
        Some(script) => script,
        None => {
            let script = Script::parse(text)?;
            with_interpreter(call, |interpreter| interpreter.compile(&script))?;
            script
        }
    };
    cache.lock().add(digest, script.clone(), retention, call.settings.lua_memory_limit.0)?;
    Ok((digest, script))
}

fn load(call: &mut Call) -> Outcome {
    let (digest, _) = cached(call, call.args[0], Retention::UntilFlushed)?;
    call.reply.bulk(digest)
}

fn find(call: &Call, digest: &[u8]) -> Option<Script> {
    call.node.scripts.cache.lock().peek(&Digest::parse(digest)?).cloned()
}

fn exists(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len())?;
    call.args.iter().try_for_each(|digest| {
        let is_cached = find(call, digest).is_some();
        call.reply.flag(is_cached)
    })
}

fn show(call: &mut Call) -> Outcome {
    let script = find(call, call.args[0]).ok_or(NO_SCRIPT)?;
    call.reply.bulk(&script.source.text)
}

fn flush(call: &mut Call) -> Outcome {
    if is_async_flush(call.args).is_err() {
        return Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into());
    }
    call.node.scripts.cache.lock().clear();
    Interpreter::tidy();
    call.reply.ok()
}

fn kill(call: &mut Call, kind: Kind) -> Outcome {
    call.node.scripts.spotlight.kill(kind)?;
    call.reply.ok()
}
