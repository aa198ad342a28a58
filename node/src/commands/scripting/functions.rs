//! FUNCTION. Libraries change under the wide lock, so that a snapshot has all of a change or none.

use slotwise_common::glob;
use slotwise_common::text::excerpt;

use crate::commands::keyspace::is_async_flush;
use crate::commands::prelude::*;
use crate::persistence::rdb;
use crate::request::Reply;
use crate::scripting::{Interpreter, Kind, Libraries, Library, OnConflict};

const ENGINE: &str = "LUA";

pub(super) fn load(call: &mut Call) -> Outcome {
    let (code, options) = call.args.split_last().ok_or(Error::SYNTAX)?;
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(format!("ERR Unknown option given: {}", excerpt(unknown)).into());
    }
    let (name, replaces) = (Library::declared_name(code)?, !options.is_empty());
    if !replaces && call.node.scripts.libraries.lock().contains(&name) {
        return Err(format!("ERR Library '{name}' already exists").into());
    }
    install(call, &[code], if replaces { OnConflict::Replace } else { OnConflict::Refuse })?;
    call.reply.bulk(name)
}

pub(super) fn restore(call: &mut Call) -> Outcome {
    let policy = match call.args {
        [_] => OnConflict::Refuse,
        [_, policy] if policy.is("append") => OnConflict::Refuse,
        [_, policy] if policy.is("replace") => OnConflict::Replace,
        [_, policy] if policy.is("flush") => OnConflict::Flush,
        [_, _] => {
            return Err(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.".into()
            );
        }
        _ => return call.optional_arg().map(drop),
    };
    let codes = rdb::read_libraries(call.args[0]).map_err(|error| format!("ERR {error}"))?;
    install(call, &codes, policy)?;
    call.reply.ok()
}

fn install(call: &mut Call, codes: &[impl AsRef<[u8]>], policy: OnConflict) -> Outcome {
    call.db.locks.widen();
    call.node.scripts.install(codes, policy, call.settings.lua_memory_limit.0)?;
    call.db.note_change();
    Ok(())
}

pub(super) fn dump(call: &mut Call) -> Outcome {
    let libraries = call.node.scripts.libraries.lock().all();
    call.reply.bulk(rdb::write_libraries(libraries.iter().map(|library| &library.source.text[..])))
}

pub(super) fn delete(call: &mut Call) -> Outcome {
    call.db.locks.widen();
    if !call.node.scripts.libraries.lock().remove(call.args[0]) {
        return Err("ERR Library not found".into());
    }
    call.db.note_change();
    call.reply.ok()
}

pub(super) fn flush(call: &mut Call) -> Outcome {
    call.optional_arg()?;
    if is_async_flush(call.args).is_err() {
        return Err("ERR FUNCTION FLUSH only supports SYNC|ASYNC option".into());
    }
    call.db.locks.widen();
    *call.node.scripts.libraries.lock() = Libraries::default();
    call.db.note_change();
    Interpreter::tidy();
    call.reply.ok()
}

pub(super) fn list(call: &mut Call) -> Outcome {
    let (mut options, mut shows_code, mut pattern) = (parse::Options(call.args), false, None);
    while let Some(option) = options.next() {
        if option.is("withcode") && !shows_code {
            shows_code = true;
        } else if option.is("libraryname") && pattern.is_none() {
            pattern =
                Some(options.next().ok_or("ERR library name argument was not given")?.to_ascii_lowercase());
        } else {
            return Err(format!("ERR Unknown argument {}", excerpt(option)).into());
        }
    }
    let mut libraries = call.node.scripts.libraries.lock().all();
    if let Some(pattern) = pattern {
        libraries.retain(|library| glob::matches(&pattern, library.name.to_ascii_lowercase().as_bytes()));
    }
    call.reply.array(libraries.len())?;
    libraries.iter().try_for_each(|library| describe(&mut call.reply, library, shows_code))
}

fn describe(reply: &mut Reply, library: &Library, shows_code: bool) -> Outcome {
    reply.map(3 + usize::from(shows_code))?;
    ["library_name", &library.name, "engine", ENGINE, "functions"]
        .iter()
        .try_for_each(|text| reply.bulk(text))?;
    reply.array(library.functions.len())?;
    for function in &library.functions {
        reply.map(3)?;
        ["name", &function.name, "description"].iter().try_for_each(|text| reply.bulk(text))?;
        reply.bulk_or_null(function.description.as_ref())?;
        reply.bulk("flags")?;
        reply.set(function.flags.names().count())?;
        function.flags.names().try_for_each(|name| reply.simple(name))?;
    }
    if shows_code {
        reply.bulk("library_code")?;
        reply.bulk(&library.source.text)?;
    }
    Ok(())
}

pub(super) fn stats(call: &mut Call) -> Outcome {
    let (scripts, reply) = (&call.node.scripts, &mut call.reply);
    reply.map(2)?;
    reply.bulk("running_script")?;
    match scripts.spotlight.current() {
        None => reply.null()?,
        Some(running) if running.kind == Kind::Script => return Err(scripts.spotlight.busy_error()),
        Some(running) => {
            reply.map(3)?;
            reply.bulk("name")?;
            reply.bulk(&running.request[1])?;
            reply.bulk("command")?;
            reply.bulks(running.request.iter())?;
            reply.bulk("duration_ms")?;
            reply.integer(running.began.elapsed().as_millis() as i64)?;
        }
    }
    reply.bulk("engines")?;
    reply.map(1)?;
    reply.bulk(ENGINE)?;
    reply.map(2)?;
    let libraries = scripts.libraries.lock();
    reply.bulk("libraries_count")?;
    reply.count(libraries.len())?;
    reply.bulk("functions_count")?;
    reply.count(libraries.function_count())
}
