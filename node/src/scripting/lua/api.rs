//! The `redis` table, also called `server`.

use std::rc::Rc;

use mlua::{BorrowedBytes, Lua, LuaString, MultiValue, Table, Value};
use rustix::time::{ClockId, clock_gettime};
use slotwise_common::REDIS_VERSION;
use slotwise_common::command::{Unrunnable, table};
use slotwise_common::number::DoubleText;
use slotwise_common::resp::Protocol;
use smallvec::SmallVec;

use super::args::{Args, as_number, define};
use super::errors::{raise, raise_counted};
use super::replies::Fields;
use super::{State, registration};
use crate::scripting::{Digest, fiber};
use crate::store::Audience;

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
const MAX_LOGGED_BYTES: usize = 1024;
const REPLICATION_TARGETS: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];
const NO_COMMAND: &str = "ERR Please specify at least one argument for this call";

/// What a library's code has while it is loaded.
pub(super) fn for_loading(lua: &Lua, state: &Rc<State>) -> mlua::Result<Table> {
    let (api, state) = (common(lua)?, Rc::clone(state));
    define(lua, &api, "register_function", move |args| registration::register(args, &state))?;
    Ok(api)
}

pub(super) fn for_running(lua: &Lua, state: &Rc<State>, fields: &Rc<Fields>) -> mlua::Result<Table> {
    let api = common(lua)?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let (state, fields) = (Rc::clone(state), Rc::clone(fields));
        let call = move |lua: &Lua, request| match execute(lua, &state, &fields, &request)? {
            Ok(reply) => Ok(reply),
            Err(refusal) => refusal.into_value(lua, &fields, raises),
        };
        api.raw_set(name, lua.create_function(call)?)?;
    }
    for (name, is_error) in [("error_reply", true), ("status_reply", false)] {
        let fields = Rc::clone(fields);
        define(lua, &api, name, move |args| match args.get(1).filter(|_| args.len() == 1) {
            Some(Value::String(text)) if is_error => {
                fields.error(args.lua, &with_code(&text.as_bytes()), false)
            }
            Some(text @ Value::String(_)) => Fields::wrap(args.lua, &fields.ok, text),
            _ => fields.error(args.lua, b"ERR wrong number or type of arguments", false),
        })?;
    }
    define(lua, &api, "sha1hex", |args| match args.len() {
        1 => Ok(LuaString::wrap(Digest::of(args.text(1)?.as_deref().unwrap_or_default()))),
        _ => Err(raise("ERR wrong number of arguments")),
    })?;
    let state = Rc::clone(state);
    define(lua, &api, "setresp", move |args| {
        state.protocol.set(match only_integer(args, "setresp")? {
            2 => Protocol::Resp2,
            3 => Protocol::Resp3,
            _ => return Err(raise("ERR RESP version must be 2 or 3.")),
        });
        Ok(())
    })?;
    define(lua, &api, "set_repl", |args| {
        let audience = u8::try_from(only_integer(args, "set_repl")?).ok().and_then(Audience::from_bits);
        let invalid =
            || raise("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.");
        let audience = audience.ok_or_else(invalid)?;
        fiber::with_host(|host| host.set_audience(audience));
        Ok(())
    })?;
    REPLICATION_TARGETS.into_iter().try_for_each(|(name, value)| api.raw_set(name, value))?;
    define(lua, &api, "replicate_commands", |_| Ok(true))?;
    define(lua, &api, "acl_check_cmd", |args| {
        let words =
            (1..=args.len()).map(|place| Ok(args.text(place)?.as_deref().unwrap_or_default().to_vec()));
        let words = words.collect::<mlua::Result<Vec<_>>>()?;
        let request: Vec<_> = words.iter().map(Vec::as_slice).collect();
        match table().resolve(&request) {
            _ if request.is_empty() => Err(raise(NO_COMMAND)),
            Ok(command) => Ok(fiber::with_host(|host| host.may_run(command, &request)) == Some(true)),
            Err(Unrunnable::Arity(_)) => Err(raise("ERR Wrong number of args for server.acl_check_cmd()")),
            Err(_) => Err(raise("ERR Invalid command passed to server.acl_check_cmd()")),
        }
    })?;
    Ok(api)
}

fn common(lua: &Lua) -> mlua::Result<Table> {
    let api = lua.create_table_from(LOG_LEVELS.into_iter().zip(0..))?;
    let version = REDIS_VERSION.split('.').fold(0, |number, part| number << 8 | part.parse().unwrap_or(0));
    api.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    api.raw_set("REDIS_VERSION_NUM", version)?;
    api.raw_set("SERVER_NAME", "slotwise")?;
    define(lua, &api, "log", log)?;
    Ok(api)
}

/// `os`, which has only `clock`.
pub(super) fn clock_library(lua: &Lua) -> mlua::Result<Table> {
    let os = lua.create_table()?;
    define(lua, &os, "clock", |_| {
        let used = clock_gettime(ClockId::ProcessCPUTime);
        Ok(used.tv_sec as f64 + used.tv_nsec as f64 / 1e9)
    })?;
    Ok(os)
}

/// Why a call gave no reply.
enum Refusal {
    Arguments(&'static str),
    Command(String),
}

impl Refusal {
    fn into_value(self, lua: &Lua, fields: &Fields, raises: bool) -> mlua::Result<Value> {
        match self {
            Self::Arguments(message) if raises => Err(raise(message)),
            Self::Command(message) if raises => Err(raise_counted(message)),
            Self::Arguments(message) => fields.error(lua, message.as_bytes(), false),
            Self::Command(message) => fields.error(lua, message.as_bytes(), true),
        }
    }
}

enum Word {
    Text(BorrowedBytes),
    Number(DoubleText),
}

fn execute(
    lua: &Lua,
    state: &State,
    fields: &Fields,
    request: &MultiValue,
) -> mlua::Result<Result<Value, Refusal>> {
    let mut words = SmallVec::<[Word; 8]>::new();
    for value in request {
        words.push(match (value, as_number(value)) {
            (Value::String(text), _) => Word::Text(text.as_bytes()),
            // Adding zero takes the sign off a negative zero.
            (_, Some(number)) => Word::Number(DoubleText::new(number + 0.0)),
            _ => return Ok(Err(Refusal::Arguments("ERR Command arguments must be strings or integers"))),
        });
    }
    if words.is_empty() {
        return Ok(Err(Refusal::Arguments(NO_COMMAND)));
    }
    let request: SmallVec<[&[u8]; 8]> = (words.iter())
        .map(|word| match word {
            Word::Text(text) => &text[..],
            Word::Number(text) => &text[..],
        })
        .collect();
    let reply = fiber::with_host(|host| {
        host.tick().map_err(raise)?;
        match host.execute(&request, state.protocol.get()) {
            Ok(mut reply) => state.build(lua, reply.len(), || fields.read(lua, &mut reply)).map(Ok),
            Err(message) => Ok(Err(Refusal::Command(message))),
        }
    });
    reply.unwrap_or_else(|| Err(raise("ERR no script is running")))
}

/// A single word is taken for a message that lacks its code.
fn with_code(text: &[u8]) -> Vec<u8> {
    let mut text = text.strip_prefix(b"-").unwrap_or(text);
    let code = if text.contains(&b' ') { "" } else { "ERR " };
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    [code.as_bytes(), text].concat()
}

fn only_integer(args: &Args, function: &str) -> mlua::Result<i64> {
    if args.len() != 1 {
        return Err(raise(format!("ERR server.{function}() requires one argument.")));
    }
    Ok(args.integer(1).unwrap_or(0))
}

fn log(args: &Args) -> mlua::Result<()> {
    if args.len() < 2 {
        return Err(raise("ERR server.log() requires two arguments or more."));
    }
    let level = args.integer(1).map_err(|_| raise("ERR First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for position in 2..=args.len() {
        if let Some(text) = args.text(position)? {
            let separator = (!line.is_empty()).then_some(&b' ');
            line.extend(separator.into_iter().chain(text.iter()).take(MAX_LOGGED_BYTES - line.len()));
        }
    }
    let text = String::from_utf8_lossy(&line);
    match level {
        0 => tracing::trace!(?text, "a script says"),
        1 => tracing::debug!(?text, "a script says"),
        2 => tracing::info!(?text, "a script says"),
        3 => tracing::warn!(?text, "a script says"),
        _ => return Err(raise("ERR Invalid log level.")),
    }
    Ok(())
}
