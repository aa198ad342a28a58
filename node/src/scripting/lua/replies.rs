//! From RESP to Lua values, and back.

use mlua::{IntoLua, Lua, LuaString, Table, Value};
use slotwise_common::number::{parse_f64_saturating, parse_i64};
use slotwise_common::resp::{Element, Protocol, encode};

use super::MAX_DEPTH;
use super::args::{as_number, truncated};
use crate::request::{Error, Reply};
use crate::stats::WorkerStats;

/// The keys of the tables that stand for RESP's other types, interned once.
pub(super) struct Fields {
    pub(super) ok: LuaString,
    pub(super) err: LuaString,
    /// Marks an error that is in the statistics already.
    pub(super) is_counted: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Fields {
    pub(super) fn new(lua: &Lua) -> mlua::Result<Self> {
        Ok(Self {
            ok: lua.create_string("ok")?,
            err: lua.create_string("err")?,
            is_counted: lua.create_string("ignore_error_stats_update")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }

    pub(super) fn wrap(lua: &Lua, field: &LuaString, value: impl IntoLua) -> mlua::Result<Value> {
        lua.create_table_from([(field, value)]).map(Value::Table)
    }

    pub(super) fn error(&self, lua: &Lua, message: &[u8], is_counted: bool) -> mlua::Result<Value> {
        let error = lua.create_table_from([(&self.err, LuaString::wrap(message))])?;
        if is_counted {
            error.raw_set(&self.is_counted, true)?;
        }
        Ok(Value::Table(error))
    }

    /// Takes one frame off a reply of this node's own, which is never deep.
    pub(super) fn read(&self, lua: &Lua, reply: &mut &[u8]) -> mlua::Result<Value> {
        let Ok(Some(Element { kind, text, children, len })) = Element::read(reply) else {
            return Ok(Value::Nil);
        };
        let is_null = reply.get(1) == Some(&b'-');
        *reply = &reply[len..];
        match (kind, text) {
            (b'$', Some(text)) => lua.create_string(text).map(Value::String),
            (b':', Some(text)) => Ok(Value::Number(parse_i64(text).unwrap_or(0) as f64)),
            (b'+', Some(text)) => Self::wrap(lua, &self.ok, LuaString::wrap(text)),
            (b'-', Some(text)) => self.error(lua, text, true),
            (b'#', Some(text)) => Ok(Value::Boolean(text == b"t")),
            (b',', Some(text)) => {
                Self::wrap(lua, &self.double, parse_f64_saturating(text).unwrap_or(f64::NAN))
            }
            (b'=', Some([a, b, c, b':', text @ ..])) => {
                let parts = [("format", &[*a, *b, *c][..]), ("string", text)];
                let parts = lua.create_table_from(parts.map(|(name, part)| (name, LuaString::wrap(part))))?;
                Self::wrap(lua, &self.verbatim, parts)
            }
            (b'$' | b'*', None) if is_null => Ok(Value::Boolean(false)),
            (b'*', None) => {
                let list = lua.create_table_with_capacity(children, 0)?;
                (1..=children).try_for_each(|index| list.raw_seti(index, self.read(lua, reply)?))?;
                Ok(Value::Table(list))
            }
            (b'%', None) => {
                let map = lua.create_table()?;
                (0..children / 2)
                    .try_for_each(|_| map.raw_set(self.read(lua, reply)?, self.read(lua, reply)?))?;
                Self::wrap(lua, &self.map, map)
            }
            (b'~', None) => {
                let set = lua.create_table()?;
                (0..children).try_for_each(|_| set.raw_set(self.read(lua, reply)?, true))?;
                Self::wrap(lua, &self.set, set)
            }
            _ => Ok(Value::Nil),
        }
    }
}

/// Where a script's result goes.
pub(crate) struct Delivery<'a> {
    pub(crate) reply: Reply<'a>,
    pub(crate) stats: &'a WorkerStats,
    /// Whether an error was written, at any depth.
    pub(crate) has_failed: bool,
}

impl Delivery<'_> {
    pub(crate) fn error(&mut self, message: &[u8], is_counted: bool) -> Result<(), Error> {
        self.has_failed = true;
        if !is_counted {
            self.stats.count_error(&String::from_utf8_lossy(message));
        }
        self.reply.encode(|out, _| encode::error(out, message))
    }

    pub(super) fn write(
        &mut self,
        value: &Value,
        fields: &Fields,
        script_protocol: Protocol,
    ) -> Result<(), Error> {
        Writer { delivery: self, fields, script_protocol }.value(value, 0)
    }
}

struct Writer<'a, 'b> {
    delivery: &'a mut Delivery<'b>,
    fields: &'a Fields,
    script_protocol: Protocol,
}

/// No metamethod is called: the script has ended.
fn field(table: &Table, key: impl IntoLua) -> Result<Value, Error> {
    table.raw_get(key).map_err(unreadable)
}

fn unreadable(error: mlua::Error) -> Error {
    format!("ERR cannot read the script's result: {error}").into()
}

impl Writer<'_, '_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        let reply = &mut self.delivery.reply;
        match (value, self.script_protocol, reply.protocol) {
            (Value::String(text), ..) => reply.bulk(text.as_bytes()),
            (Value::Boolean(false), Protocol::Resp2, _) => reply.null(),
            (Value::Boolean(flag), Protocol::Resp3, Protocol::Resp3) => {
                reply.encode(|out, _| encode::line(out, b'#', if *flag { b"t" } else { b"f" }))
            }
            (Value::Boolean(flag), ..) => reply.flag(*flag),
            (Value::Table(_), ..) if depth == MAX_DEPTH => {
                self.delivery.error(b"ERR reached lua stack limit", false)
            }
            (Value::Table(table), ..) => self.table(table, depth + 1),
            _ => match as_number(value) {
                Some(number) => reply.integer(truncated(number)),
                None => reply.null(),
            },
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<(), Error> {
        if let Some(outcome) = self.scalar(table)? {
            return outcome;
        }
        let opening = self.delivery.reply.open();
        let mut len = 0;
        for (key, is_map) in [(&self.fields.map, true), (&self.fields.set, false)] {
            let Value::Table(members) = field(table, key)? else { continue };
            for member in members.pairs::<Value, Value>() {
                let (key, value) = member.map_err(unreadable)?;
                [key, value][..1 + usize::from(is_map)]
                    .iter()
                    .try_for_each(|part| self.value(part, depth))?;
                len += 1;
            }
            return self
                .delivery
                .reply
                .close(opening, |reply| if is_map { reply.map(len) } else { reply.set(len) });
        }
        for item in table.sequence_values() {
            self.value(&item.map_err(unreadable)?, depth)?;
            len += 1;
        }
        self.delivery.reply.close(opening, |reply| reply.array(len))
    }

    /// Writes the table if it stands for a single value.
    fn scalar(&mut self, table: &Table) -> Result<Option<Result<(), Error>>, Error> {
        let (fields, reply) = (self.fields, &mut self.delivery.reply);
        Ok(Some(if let Value::String(message) = field(table, &fields.err)? {
            self.delivery
                .error(&message.as_bytes(), field(table, &fields.is_counted)? == Value::Boolean(true))
        } else if let Value::String(status) = field(table, &fields.ok)? {
            reply.simple(status.as_bytes())
        } else if let Some(number) = as_number(&field(table, &fields.double)?) {
            reply.double(number)
        } else if let Value::String(digits) = field(table, &fields.big_number)? {
            let line = encode::frame(|out| encode::line(out, b'(', &digits.as_bytes()));
            reply.encode(|out, protocol| match protocol {
                Protocol::Resp2 => encode::bulk(out, &line[1..line.len() - 2]),
                Protocol::Resp3 => out.extend(&line),
            })
        } else if let Value::Table(parts) = field(table, &fields.verbatim)?
            && let (Value::String(format), Value::String(text)) =
                (field(&parts, "format")?, field(&parts, "string")?)
        {
            verbatim(reply, &format.as_bytes(), &text.as_bytes())
        } else {
            return Ok(None);
        }))
    }
}

fn verbatim(reply: &mut Reply, format: &[u8], text: &[u8]) -> Result<(), Error> {
    if reply.protocol == Protocol::Resp2 {
        return reply.bulk(text);
    }
    reply.encode(|out, _| {
        encode::header(out, b'=', text.len() + 4);
        out.extend(format.iter().chain(b"   ").take(3));
        out.extend([b":", text, b"\r\n"].concat());
    })
}
