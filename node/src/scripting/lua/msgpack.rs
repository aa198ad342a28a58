//! `cmsgpack`: Lua values as MessagePack.

use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::args::{Args, as_number, complaint, define, truncated};
use super::{MAX_DEPTH, State, errors};

/// Tables deeper than this are packed as nil, which is also what ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xC0;

pub(super) fn library(lua: &Lua, state: &Rc<State>) -> mlua::Result<Table> {
    let (library, state) = (lua.create_table()?, Rc::clone(state));
    define(lua, &library, "pack", move |args| {
        if args.len() == 0 {
            return args.bad(0, "MessagePack pack needs input.");
        }
        let mut packer = Packer { out: Vec::new(), state: &state };
        args.values.iter().try_for_each(|value| packer.value(value, 0))?;
        Ok(LuaString::wrap(packer.out))
    })?;
    define(lua, &library, "unpack", |args| unpack(args, 0, 0))?;
    define(lua, &library, "unpack_one", |args| unpack(args, 1, args.integer_or(2, 0)?))?;
    define(lua, &library, "unpack_limit", |args| unpack(args, args.integer(2)?, args.integer_or(3, 0)?))?;
    Ok(library)
}

struct Packer<'a> {
    out: Vec<u8>,
    state: &'a State,
}

impl Packer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number),
            (Value::Boolean(flag), _) => self.out.push(0xC2 + u8::from(*flag)),
            (Value::String(text), _) => {
                let text = text.as_bytes();
                match text.len() as u64 {
                    len @ ..32 => self.out.push(0xA0 | len as u8),
                    len => self.sized(0xD9, len, unsigned_size(len)),
                }
                self.out.extend_from_slice(&text);
            }
            (Value::Table(table), _) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1)?,
            _ => self.out.push(NIL),
        }
        self.state.check_size(self.out.len())
    }

    /// The tag `size` after `first_tag`, then the number in 2^`size` bytes.
    fn sized(&mut self, first_tag: u8, number: u64, size: u8) {
        self.out.push(first_tag + size);
        self.out.extend_from_slice(&number.to_be_bytes()[8 - (1 << size)..]);
    }

    fn number(&mut self, number: f64) {
        match Some(truncated(number)).filter(|integer| *integer as f64 == number) {
            Some(integer @ -32..128) => self.out.push(integer as u8),
            Some(integer @ 0..) => self.sized(0xCC, integer as u64, unsigned_size(integer as u64)),
            Some(integer) => self.sized(0xD0, integer as u64, unsigned_size((!integer as u64) << 1)),
            None if f64::from(number as f32) == number => {
                self.sized(0xC8, (number as f32).to_bits().into(), 2)
            }
            None => self.sized(0xC8, number.to_bits(), 3),
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        errors::tick()?;
        let (mut len, mut highest) = (0, Some(0));
        table.for_each(|key: Value, _: Value| {
            len += 1;
            highest = highest.zip(key.as_u64().filter(|index| *index > 0)).map(|(a, b)| b.max(a));
            Ok(())
        })?;
        let is_array = highest == Some(len);
        match len {
            ..16 => self.out.push(if is_array { 0x90 } else { 0x80 } | len as u8),
            _ => self.sized(if is_array { 0xDB } else { 0xDD }, len, unsigned_size(len).max(1)),
        }
        if is_array {
            return (1..=len).try_for_each(|index| self.value(&table.raw_get(index)?, depth));
        }
        table.for_each(|key: Value, value: Value| {
            self.value(&key, depth).and_then(|()| self.value(&value, depth))
        })
    }
}

/// The logarithm of the number of bytes that hold the number.
fn unsigned_size(number: u64) -> u8 {
    [0xFF, 0xFFFF, 0xFFFF_FFFF].into_iter().filter(|most| number > *most).count() as u8
}

/// With a limit or an offset, the values come after the offset to go on from, which is -1 at the end.
fn unpack(args: &Args, limit: i64, offset: i64) -> mlua::Result<MultiValue> {
    let input = args.bytes(1)?;
    let (Ok(count), Ok(start)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return complaint(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        ));
    };
    let Some(rest) = input.get(start..) else {
        return complaint(format_args!("Start offset {offset} greater than input length {}.", input.len()));
    };
    let wants_all = count == 0 && start == 0;
    let (mut unpacker, mut values) = (Unpacker { lua: args.lua, rest }, MultiValue::new());
    while !unpacker.rest.is_empty() && (wants_all || values.len() < count) {
        if values.len() == super::MAX_RESULTS {
            return complaint("too many return values at once; use unpack_one or unpack_limit instead.");
        }
        values.push_back(unpacker.value(0)?);
    }
    if !wants_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Integer(if left == 0 { -1 } else { (input.len() - left) as i64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: u64) -> mlua::Result<&'a [u8]> {
        let taken = usize::try_from(len).ok().and_then(|len| self.rest.split_off(..len));
        taken.map_or_else(|| complaint("Missing bytes in input."), Ok)
    }

    /// A number of 2^`size` bytes.
    fn unsigned(&mut self, size: u8) -> mlua::Result<u64> {
        Ok(self.take(1 << size)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn value(&mut self, depth: usize) -> mlua::Result<Value> {
        let tag = self.unsigned(0)? as u8;
        let number = match tag {
            ..0x80 | 0xE0.. => tag.cast_signed().into(),
            0xCA => f32::from_bits(self.unsigned(2)? as u32).into(),
            0xCB => f64::from_bits(self.unsigned(3)?),
            0xCC..=0xCF => self.unsigned(tag - 0xCC)? as f64,
            0xD0..=0xD3 => {
                let spare_bits = 64 - (8 << (tag - 0xD0));
                ((self.unsigned(tag - 0xD0)? << spare_bits).cast_signed() >> spare_bits) as f64
            }
            NIL => return Ok(Value::Nil),
            0xC2 | 0xC3 => return Ok(Value::Boolean(tag == 0xC3)),
            _ => return self.collection(tag, depth),
        };
        Ok(Value::Number(number))
    }

    fn collection(&mut self, tag: u8, depth: usize) -> mlua::Result<Value> {
        let len = match tag {
            0x80..0xA0 => (tag & 0x0F).into(),
            0xA0..0xC0 => (tag & 0x1F).into(),
            0xD9..=0xDB => self.unsigned(tag - 0xD9)?,
            0xDC..=0xDF => self.unsigned(1 + (tag & 1))?,
            _ => return complaint("Bad data format in input."),
        };
        if matches!(tag, 0xA0..0xC0 | 0xD9..=0xDB) {
            return self.lua.create_string(self.take(len)?).map(Value::String);
        }
        if depth == MAX_DEPTH {
            return complaint("Too many nested data structures in input.");
        }
        let (table, is_array) = (self.lua.create_table()?, matches!(tag, 0x90..0xA0 | 0xDC | 0xDD));
        for index in 1..=len {
            let key = if is_array { Value::Number(index as f64) } else { self.value(depth + 1)? };
            match key {
                Value::Nil => return complaint("table index is nil"),
                Value::Number(number) if number.is_nan() => return complaint("table index is NaN"),
                _ => table.raw_set(key, self.value(depth + 1)?)?,
            }
        }
        Ok(Value::Table(table))
    }
}
