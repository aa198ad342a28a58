//! EVAL, SCRIPT, FCALL and FUNCTION.

mod functions;
mod host;
mod run;

use slotwise_common::command::{Command, Flags, Group};

use super::prelude::*;
use crate::node::Node;
use crate::scripting::{Digest, Interpreter, Kind, Retention, Script, ScriptFlags};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script.");

pub(super) const HANDLERS: Handlers = &[
    ("eval", eval),
    ("eval_ro", eval),
    ("evalsha", evalsha),
    ("evalsha_ro", evalsha),
    ("fcall", functions::fcall),
    ("fcall_ro", functions::fcall),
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

pub(super) fn runs_script(command: &Command) -> bool {
    command.group == Group::Scripting && command.takes_keys()
}

/// The flags of a command that runs a script. What the script declares replaces the command's guess.
pub(super) fn flags_of(node: &Node, command: &Command, request: &[&[u8]]) -> Flags {
    let (scripts, named) = (&node.scripts, request[1]);
    let declared = match command.name {
        "eval" | "eval_ro" => Script::declared_flags(named).ok().flatten(),
        "fcall" | "fcall_ro" => scripts.libraries.lock().function(named).and_then(|callee| callee.flags),
        _ => Digest::parse(named).and_then(|digest| scripts.cache.lock().peek(&digest)?.flags),
    };
    let Some(declared) = declared else { return command.flags };
    let mut flags = command.flags - Flags::MAY_REPLICATE;
    flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
    flags.set(Flags::DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
    flags
}

fn with_interpreter<R>(
    call: &Call,
    work: impl FnOnce(&mut Interpreter) -> Result<R, Error>,
) -> Result<R, Error> {
    Interpreter::with(&call.node.scripts, call.settings.lua_memory_limit.0, work)
}

fn eval(call: &mut Call) -> Outcome {
    let key_count = run::key_count(call, Error::NOT_INTEGER)?;
    let (_, script) = cached(call, call.args[0], Retention::WhileRecent)?;
    run::run(call, &script.into_callee(), key_count)
}

fn evalsha(call: &mut Call) -> Outcome {
    let digest = Digest::parse(call.args[0]).ok_or(NO_SCRIPT)?;
    let key_count = run::key_count(call, Error::NOT_INTEGER)?;
    let script = call.node.scripts.cache.lock().fetch(&digest).ok_or(NO_SCRIPT)?;
    run::run(call, &script.into_callee(), key_count)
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

fn is_flush_mode(args: &[&[u8]]) -> bool {
    args.len() <= 1 && args.iter().all(|mode| mode.is("sync") || mode.is("async"))
}

fn flush(call: &mut Call) -> Outcome {
    if !is_flush_mode(call.args) {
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
