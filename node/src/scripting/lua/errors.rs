//! Errors on their way from native code into Lua, and from Lua to the client.

use std::rc::Rc;

use mlua::{Lua, LuaString, Table, Value};

use super::replies::Fields;
use crate::scripting::fiber;

/// The name under which Lua blames the sandbox's wrappers, which scripts should not have to know of.
pub(super) const SANDBOX_CHUNK: &str = "sandbox";
/// Lua's own words.
const OUT_OF_MEMORY: &str = "not enough memory";
/// How far up the stack an error's line is looked for.
const MAX_NATIVE_FRAMES: usize = 16;

/// An error reply, code first, raised in a script. Scripts see it as a table with an `err` field.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Raised {
    message: String,
    is_counted: bool,
}

pub(super) fn raise(message: impl Into<String>) -> mlua::Error {
    mlua::Error::external(Raised { message: message.into(), is_counted: false })
}

/// For a command's error, which is in the statistics already.
pub(super) fn raise_counted(message: String) -> mlua::Error {
    mlua::Error::external(Raised { message, is_counted: true })
}

pub(super) fn out_of_memory() -> mlua::Error {
    mlua::Error::MemoryError(OUT_OF_MEMORY.to_owned())
}

pub(super) fn tick() -> mlua::Result<()> {
    fiber::with_host(|host| host.tick()).unwrap_or(Ok(())).map_err(raise)
}

/// Why Lua code did not run to its end.
pub(crate) struct Failure {
    /// Starts with the error's code, except for a syntax error.
    message: Vec<u8>,
    /// As in `user_script:3`.
    place: Option<String>,
    /// Whether the statistics have it already.
    pub(crate) is_counted: bool,
}

impl Failure {
    pub(super) fn is_out_of_memory(&self) -> bool {
        self.message.strip_prefix(b"ERR ") == Some(OUT_OF_MEMORY.as_bytes())
    }

    pub(super) fn during(self, what: &str) -> String {
        format!("ERR {what}: {}", String::from_utf8_lossy(&Self { place: None, ..self }.into_reply()))
    }

    pub(crate) fn into_reply(mut self) -> Vec<u8> {
        if self.is_out_of_memory() {
            self.message.extend(b" within 'lua-memory-limit'");
        }
        self.message
            .extend(self.place.map(|place| format!(" script: on @{place}.")).unwrap_or_default().bytes());
        self.message
    }
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        let message = match root_cause(&error) {
            mlua::Error::SyntaxError { message, .. } => message.clone(),
            other => format!("ERR {}", text_of(other)),
        };
        Self { message: message.into_bytes(), place: None, is_counted: false }
    }
}

/// Makes a result of what one of the sandbox's ways in has returned.
pub(super) fn settle((is_ok, result): (bool, Value)) -> Result<Value, Failure> {
    match result {
        _ if is_ok => Ok(result),
        Value::Table(report) => Err(Failure {
            message: report.raw_get::<LuaString>(1)?.as_bytes().to_vec(),
            is_counted: report.raw_get(2)?,
            place: report.raw_get(3)?,
        }),
        // Lua calls no handler when it is out of memory or of stack.
        other => Err(mlua::Error::runtime(other.to_string()?).into()),
    }
}

fn root_cause(mut error: &mlua::Error) -> &mlua::Error {
    while let mlua::Error::CallbackError { cause, .. } = error {
        error = cause;
    }
    error
}

fn text_of(error: &mlua::Error) -> String {
    match error {
        mlua::Error::RuntimeError(text) => {
            text.split("\nstack traceback:").next().unwrap_or_default().to_owned()
        }
        mlua::Error::MemoryError(_) => OUT_OF_MEMORY.to_owned(),
        mlua::Error::StackError => "too many values at once".to_owned(),
        other => other.to_string(),
    }
}

/// The line of the user's code that is running.
fn place(lua: &Lua) -> Option<String> {
    let frames = (0..MAX_NATIVE_FRAMES).map_while(|level| {
        lua.inspect_stack(level, |frame| {
            let (line, chunk) = (frame.current_line()?, frame.source().short_src?);
            (chunk != SANDBOX_CHUNK).then(|| format!("{chunk}:{line}"))
        })
    });
    frames.flatten().next()
}

/// Puts the running line before a library function's complaint, as Lua's own functions do.
pub(super) fn locate(lua: &Lua, error: mlua::Error) -> mlua::Error {
    match (error, place(lua)) {
        (mlua::Error::RuntimeError(text), Some(place)) => mlua::Error::runtime(format!("{place}: {text}")),
        (error, _) => error,
    }
}

/// An error as scripts are to see it: a native one becomes a string or a table.
fn plain(lua: &Lua, fields: &Fields, problem: Value) -> mlua::Result<Value> {
    let text = match &problem {
        Value::Error(error) => match root_cause(error).downcast_ref::<Raised>() {
            Some(raised) => return fields.error(lua, raised.message.as_bytes(), raised.is_counted),
            None => text_of(root_cause(error)).into_bytes(),
        },
        Value::String(text) => {
            let text = text.as_bytes();
            let rest = text.strip_prefix(SANDBOX_CHUNK.as_bytes()).and_then(|rest| rest.strip_prefix(b":"));
            let after_line = rest.and_then(|rest| {
                rest[rest.iter().take_while(|byte| byte.is_ascii_digit()).count()..].strip_prefix(b": ")
            });
            let Some(complaint) = after_line else { return Ok(problem.clone()) };
            [place(lua).map(|place| place + ": ").unwrap_or_default().as_bytes(), complaint].concat()
        }
        _ => return Ok(problem),
    };
    lua.create_string(text).map(Value::String)
}

/// The handler of errors that end a script. It gives what `settle` reads.
fn describe(lua: &Lua, fields: &Fields, problem: Value) -> mlua::Result<Table> {
    let (message, is_counted) = match plain(lua, fields, problem)? {
        Value::Table(error) => {
            let message = lua.coerce_string(error.raw_get(&fields.err)?)?;
            let message =
                message.map_or_else(|| b"ERR unknown error".to_vec(), |text| text.as_bytes().to_vec());
            (message, error.raw_get(&fields.is_counted)?)
        }
        other => match lua.coerce_string(other.clone())? {
            Some(text) => ([b"ERR ", &text.as_bytes()[..]].concat(), false),
            None => (format!("ERR {}", other.to_string()?).into_bytes(), false),
        },
    };
    let report = lua.create_sequence_from([LuaString::wrap(message)])?;
    report.raw_set(2, is_counted)?;
    report.raw_set(3, place(lua))?;
    Ok(report)
}

/// The functions that the sandbox handles errors with.
pub(super) fn functions(lua: &Lua, fields: &Rc<Fields>) -> mlua::Result<Table> {
    let (for_plain, for_describe) = (Rc::clone(fields), Rc::clone(fields));
    lua.create_table_from([
        ("tick", lua.create_function(|_, ()| tick())?),
        ("plain", lua.create_function(move |lua, problem| plain(lua, &for_plain, problem))?),
        ("describe", lua.create_function(move |lua, problem| describe(lua, &for_describe, problem))?),
    ])
}
