//! Native library functions, and their arguments, checked in the words of Lua's own libraries.

use std::fmt::Display;

use mlua::{BorrowedBytes, IntoLuaMulti, Lua, MultiValue, Table, Value};

use super::errors;

/// The arguments of one call. Positions count from 1.
pub(super) struct Args<'a> {
    pub(super) lua: &'a Lua,
    function: &'static str,
    pub(super) values: MultiValue,
}

pub(super) fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    function: &'static str,
    body: impl Fn(&Args) -> mlua::Result<R> + 'static,
) -> mlua::Result<()> {
    let checked = move |lua: &Lua, values| {
        body(&Args { lua, function, values }).map_err(|error| errors::locate(lua, error))
    };
    library.raw_set(function, lua.create_function(checked)?)
}

pub(super) fn complaint<T>(text: impl Display) -> mlua::Result<T> {
    Err(mlua::Error::runtime(text))
}

/// Lua 5.1 has one type of number, which mlua shows as two.
pub(super) fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Drops the fraction. What does not fit becomes the least integer, as it does in Valkey on x86.
pub(super) fn truncated(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

pub(super) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

impl Args<'_> {
    pub(super) fn len(&self) -> usize {
        self.values.len()
    }

    /// `None` for nil too.
    pub(super) fn get(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    pub(super) fn bad<T>(&self, position: usize, why: impl Display) -> mlua::Result<T> {
        complaint(format_args!("bad argument #{position} to '{}' ({why})", self.function))
    }

    fn mistyped<T>(&self, position: usize, expected: &str) -> mlua::Result<T> {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {found}"))
    }

    pub(super) fn number(&self, position: usize) -> mlua::Result<f64> {
        let number = match self.get(position) {
            Some(text @ Value::String(_)) => self.lua.coerce_number(text.clone())?,
            other => other.and_then(as_number),
        };
        number.map_or_else(|| self.mistyped(position, "number"), Ok)
    }

    pub(super) fn integer(&self, position: usize) -> mlua::Result<i64> {
        self.number(position).map(truncated)
    }

    pub(super) fn integer_or(&self, position: usize, default: i64) -> mlua::Result<i64> {
        self.get(position).map_or(Ok(default), |_| self.integer(position))
    }

    /// A string, or a number as text.
    pub(super) fn text(&self, position: usize) -> mlua::Result<Option<BorrowedBytes>> {
        let text = self.lua.coerce_string(self.get(position).cloned().unwrap_or_default())?;
        Ok(text.map(|text| text.as_bytes()))
    }

    pub(super) fn bytes(&self, position: usize) -> mlua::Result<BorrowedBytes> {
        self.text(position)?.map_or_else(|| self.mistyped(position, "string"), Ok)
    }
}
