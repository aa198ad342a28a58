//! `redis.register_function`.

use mlua::{RegistryKey, Table, Value};
use slotwise_common::text::Keyword;

use super::State;
use super::args::Args;
use super::errors::raise;
use crate::scripting::program::{Function, Library, ScriptFlags};

/// What a library's code has registered so far.
#[derive(Default)]
pub(super) struct Registrations {
    pub(super) functions: Vec<Function>,
    pub(super) callbacks: Vec<RegistryKey>,
    bytes: usize,
}

/// The arguments, by position or by name.
#[derive(Default)]
struct Request {
    name: Option<Vec<u8>>,
    callback: Option<mlua::Function>,
    description: Option<Vec<u8>>,
    flags: Option<ScriptFlags>,
}

fn refusal(text: &str) -> mlua::Error {
    raise(format!("ERR {text}"))
}

pub(super) fn register(args: &Args, state: &State) -> mlua::Result<()> {
    if state.registrations.borrow().is_none() {
        return Err(refusal("server.register_function can only be called on FUNCTION LOAD command"));
    }
    let request = match (args.len(), args.get(1)) {
        (1, Some(Value::Table(named))) => named_request(args, named)?,
        (1, _) => {
            return Err(refusal(
                "calling server.register_function with a single argument is only applicable to Lua table \
                 (representing named arguments).",
            ));
        }
        (2, name) => Request {
            name: Some(text(args, name.cloned().unwrap_or_default(), "first argument")?),
            callback: Some(callback(args.get(2), "second argument")?),
            ..Request::default()
        },
        _ => return Err(refusal("wrong number of arguments to server.register_function")),
    };
    let name =
        request.name.ok_or_else(|| refusal("server.register_function must get a function name argument"))?;
    let callback =
        request.callback.ok_or_else(|| refusal("server.register_function must get a callback argument"))?;
    let name = Library::valid_name(&name).ok_or_else(|| refusal(Library::BAD_NAME))?;
    let callback = args.lua.create_registry_value(callback)?;

    let mut registrations = state.registrations.borrow_mut();
    let registrations = registrations.get_or_insert_default();
    if registrations.functions.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
        return Err(refusal("Function already exists in the library"));
    }
    let flags = request.flags.unwrap_or(ScriptFlags::empty());
    let function = Function { name, description: request.description, flags };
    registrations.bytes += function.bytes();
    state.check_size(registrations.bytes)?;
    registrations.functions.push(function);
    registrations.callbacks.push(callback);
    Ok(())
}

fn named_request(args: &Args, named: &Table) -> mlua::Result<Request> {
    let mut request = Request::default();
    named.for_each(|key: Value, value: Value| {
        let key = key.as_string().map(|key| key.as_bytes());
        match key
            .ok_or_else(|| refusal("named argument key given to server.register_function is not a string"))?
        {
            key if key.is("function_name") => {
                request.name = Some(text(args, value, "function_name argument given")?)
            }
            key if key.is("description") => {
                request.description = Some(text(args, value, "description argument given")?);
            }
            key if key.is("callback") => {
                request.callback = Some(callback(Some(&value), "callback argument given")?)
            }
            key if key.is("flags") => request.flags = Some(flags(&value)?),
            _ => return Err(refusal("unknown argument given to server.register_function")),
        }
        Ok(())
    })?;
    Ok(request)
}

fn text(args: &Args, value: Value, what: &str) -> mlua::Result<Vec<u8>> {
    let text = args.lua.coerce_string(value)?.map(|text| text.as_bytes().to_vec());
    text.ok_or_else(|| refusal(&format!("{what} to server.register_function must be a string")))
}

fn callback(value: Option<&Value>, what: &str) -> mlua::Result<mlua::Function> {
    let callback = value.and_then(Value::as_function).cloned();
    callback.ok_or_else(|| refusal(&format!("{what} to server.register_function must be a function")))
}

fn flags(value: &Value) -> mlua::Result<ScriptFlags> {
    let names = value.as_table().ok_or_else(|| {
        refusal("flags argument to server.register_function must be a table representing function flags")
    })?;
    let flag = |name: Value| name.as_string().and_then(|name| ScriptFlags::named(&name.as_bytes()));
    names.sequence_values().map(|name| flag(name?).ok_or_else(|| refusal("unknown flag given"))).collect()
}
