//! `bit`: LuaBitOp's operations on 32-bit integers.

use mlua::{Lua, Table};

use super::args::{Args, define};

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;

const UNARY: [(&str, Unary); 3] =
    [("tobit", |bits| bits), ("bnot", |bits| !bits), ("bswap", i32::swap_bytes)];
const FOLDS: [(&str, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
/// Only the low five bits of a count matter.
const SHIFTS: [(&str, Binary); 5] = [
    ("lshift", |bits, count| bits << (count & 31)),
    ("rshift", |bits, count| (bits.cast_unsigned() >> (count & 31)).cast_signed()),
    ("arshift", |bits, count| bits >> (count & 31)),
    ("rol", |bits, count| bits.rotate_left(count.cast_unsigned())),
    ("ror", |bits, count| bits.rotate_right(count.cast_unsigned())),
];

pub(super) fn library(lua: &Lua) -> mlua::Result<Table> {
    let bit = lua.create_table()?;
    for (name, apply) in UNARY {
        define(lua, &bit, name, move |args| bits(args, 1).map(apply))?;
    }
    for (name, apply) in FOLDS {
        define(lua, &bit, name, move |args| {
            (2..=args.len())
                .try_fold(bits(args, 1)?, |result, position| Ok(apply(result, bits(args, position)?)))
        })?;
    }
    for (name, apply) in SHIFTS {
        define(lua, &bit, name, move |args| Ok(apply(bits(args, 1)?, bits(args, 2)?)))?;
    }
    define(lua, &bit, "tohex", |args| {
        let (value, width) = (bits(args, 1)?, if args.len() < 2 { 8 } else { bits(args, 2)? });
        let mut digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
        Ok(digits.split_off(8 - width.unsigned_abs().min(8) as usize))
    })?;
    Ok(bit)
}

/// The number, rounded and modulo 2^32: adding 2^52 + 2^51 leaves just that in the low bits.
fn bits(args: &Args, position: usize) -> mlua::Result<i32> {
    Ok((args.number(position)? + (3u64 << 51) as f64).to_bits() as i32)
}
