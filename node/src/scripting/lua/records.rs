//! `struct`: Lua values as C's binary records.

use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::args::{Args, as_number, complaint, define, truncated};
use super::{MAX_RESULTS, State};

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub(super) fn library(lua: &Lua, state: &Rc<State>) -> mlua::Result<Table> {
    let (library, state) = (lua.create_table()?, Rc::clone(state));
    define(lua, &library, "pack", move |args| pack(args, &state).map(LuaString::wrap))?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// Of the field's size; with none, of the string's own or the one given before it.
    Characters,
    ZeroTerminated,
}

/// Reads a format's fields, and keeps the byte order and alignment that it has chosen so far.
struct Format<'a> {
    args: &'a Args<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(args: &'a Args, text: &'a [u8]) -> Self {
        Self { args, rest: text, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn count_or(&mut self, default: usize) -> mlua::Result<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        match slotwise_common::number::parse_u64(digits) {
            _ if digits.is_empty() => Ok(default),
            Some(count) if count <= i32::MAX as u64 => Ok(count as usize),
            _ => complaint("integral size overflow"),
        }
    }

    /// The next field's kind and size, and where it starts if the one before ends at `offset`.
    fn next(&mut self, offset: usize) -> mlua::Result<Option<(Kind, usize, usize)>> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count_or(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        return complaint(format_args!("integral size {size} is larger than limit of 32"));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.count_or(1)?),
                b's' => (Kind::ZeroTerminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let alignment = if kind == Kind::Characters { 1 } else { size.clamp(1, self.alignment) };
            // A mask, even for a size that is no power of two: records must match those made in Valkey.
            let mask = alignment - 1;
            return Ok(Some((kind, size, offset + ((alignment - (offset & mask)) & mask))));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> mlua::Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count_or(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => return complaint(format_args!("alignment {alignment} is not a power of 2")),
            },
            _ => return self.args.bad(1, format_args!("invalid format option '{}'", char::from(option))),
        }
        Ok(())
    }

    fn write(&self, out: &mut Vec<u8>, bits: u64, size: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, field: &[u8]) -> u64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { field.iter().fold(0, append) } else { field.iter().rfold(0, append) }
    }
}

/// What does not fit in 64 bits is packed as in Valkey on x86.
fn integer_bits(number: f64) -> u64 {
    match number {
        _ if number >= u64::MAX as f64 => 0,
        0.0.. => number as u64,
        _ => truncated(number).cast_unsigned(),
    }
}

fn pack(args: &Args, state: &State) -> mlua::Result<Vec<u8>> {
    let text = args.bytes(1)?;
    let (mut format, mut out, mut position) = (Format::new(args, &text), Vec::new(), 1);
    while let Some((kind, size, start)) = format.next(out.len())? {
        out.resize(start, 0);
        position += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            _ if position > args.len() => {
                let is_text = matches!(kind, Kind::Characters | Kind::ZeroTerminated);
                return args.bad(
                    position,
                    if is_text { "string expected, got nil" } else { "number expected, got nil" },
                );
            }
            Kind::Signed | Kind::Unsigned => {
                format.write(&mut out, integer_bits(args.number(position)?), size)
            }
            Kind::Float if size == 4 => {
                format.write(&mut out, (args.number(position)? as f32).to_bits().into(), 4)
            }
            Kind::Float => format.write(&mut out, args.number(position)?.to_bits(), 8),
            Kind::Characters | Kind::ZeroTerminated => {
                let string = args.bytes(position)?;
                match string.get(..if size == 0 { string.len() } else { size }) {
                    Some(part) => out.extend_from_slice(part),
                    None => return args.bad(position + 1, "string too short"),
                }
                out.extend((kind == Kind::ZeroTerminated).then_some(0));
            }
        }
        state.check_size(out.len())?;
    }
    Ok(out)
}

/// Gives the values, and then the position after them.
fn unpack(args: &Args) -> mlua::Result<MultiValue> {
    let (text, data) = (args.bytes(1)?, args.bytes(2)?);
    let Ok(mut offset) = usize::try_from(args.integer_or(3, 1)?.saturating_sub(1)) else {
        return args.bad(3, "offset must be 1 or greater");
    };
    let (mut format, mut values) = (Format::new(args, &text), MultiValue::new());
    while let Some((kind, mut size, start)) = format.next(offset)? {
        if values.len() == MAX_RESULTS {
            return complaint("too many results");
        }
        let rest = data.get(start..);
        if kind == Kind::ZeroTerminated {
            let Some(len) = memchr::memchr(0, rest.unwrap_or_default()) else {
                return complaint("unfinished string in data");
            };
            size = len;
        } else if kind == Kind::Characters && size == 0 {
            let Some(len) = values.pop_back().as_ref().and_then(as_number) else {
                return complaint("format 'c0' needs a previous size");
            };
            size = usize::try_from(truncated(len)).unwrap_or(usize::MAX);
        }
        let Some(field) = rest.and_then(|rest| rest.get(..size)) else {
            return args.bad(2, "data string too short");
        };
        offset = start + size + usize::from(kind == Kind::ZeroTerminated);
        values.push_back(match kind {
            Kind::Padding => continue,
            Kind::Unsigned => Value::Number(format.read(field) as f64),
            Kind::Signed => {
                let spare_bits = 64 - 8 * size.clamp(1, 8);
                Value::Number(((format.read(field) << spare_bits).cast_signed() >> spare_bits) as f64)
            }
            Kind::Float if size == 4 => Value::Number(f32::from_bits(format.read(field) as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(format.read(field))),
            Kind::Characters | Kind::ZeroTerminated => Value::String(args.lua.create_string(field)?),
        });
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(args: &Args) -> mlua::Result<usize> {
    let text = args.bytes(1)?;
    let (mut format, mut total) = (Format::new(args, &text), 0);
    while let Some((kind, size, start)) = format.next(total)? {
        total = match (kind, size) {
            (Kind::ZeroTerminated, _) => return args.bad(1, "option 's' has no fixed size"),
            (Kind::Characters, 0) => return args.bad(1, "option 'c0' has no fixed size"),
            _ => start + size,
        };
    }
    Ok(total)
}
