//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod bits;
mod field;

use slotwise_common::number::parse_i64;

use super::prelude::*;
use crate::request::parse::Options;
use crate::store::{Entry, Value};

pub(super) const HANDLERS: Handlers = &[
    ("bitcount", bitcount),
    ("bitfield", field::bitfield),
    ("bitfield_ro", field::bitfield_ro),
    ("bitop", bitop),
    ("bitpos", bitpos),
    ("getbit", getbit),
    ("setbit", setbit),
];

/// The position of a bit that a string can have, given in steps of `stride` bits.
fn parse_offset(call: &Call, arg: &[u8], stride: usize) -> Result<usize, Error> {
    parse_i64(arg)
        .and_then(|steps| usize::try_from(steps).ok()?.checked_mul(stride))
        .filter(|offset| offset / 8 < call.settings.proto_max_bulk_len.0)
        .ok_or("ERR bit offset is not an integer or out of range".into())
}

/// Pads a string to hold `bits`, and returns whether it had to.
fn grow(text: &mut Vec<u8>, bits: usize) -> bool {
    let is_short = text.len() < bits.div_ceil(8);
    if is_short {
        text.resize(bits.div_ceil(8), 0);
    }
    is_short
}

fn getbit(call: &mut Call) -> Outcome {
    let [key, offset] = call.args()?;
    let offset = parse_offset(call, offset, 1)?;
    call.reply.flag(bits::get(call.db.read_string(key)?.unwrap_or_default(), offset))
}

fn setbit(call: &mut Call) -> Outcome {
    let [key, offset, bit] = call.args()?;
    let offset = parse_offset(call, offset, 1)?;
    let bit = match bit {
        b"0" | b"1" => bit == b"1",
        _ => return Err("ERR bit is not an integer or out of range".into()),
    };
    let text = call.db.write_or_create_string(key)?;
    let (has_grown, old) = (grow(text, offset + 1), bits::get(text, offset));
    text[offset / 8] ^= u8::from(old != bit) << (7 - offset % 8);
    if has_grown || old != bit {
        call.db.changed(key, EventClass::STRING, "setbit");
    }
    call.reply.flag(old)
}

/// The part of a string that BITCOUNT or BITPOS looks at. Negative ends count from the back.
struct Span {
    start: i64,
    end: Option<i64>,
    bits_per_step: usize,
}

impl Span {
    fn parse(args: &[&[u8]]) -> Result<Self, Error> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let integer = |index: usize| args.get(index).copied().map(parse::integer).transpose();
        let start = integer(0)?.unwrap_or(0);
        let bits_per_step = match args.get(2) {
            Some(unit) if unit.is("bit") => 1,
            Some(unit) if !unit.is("byte") => return Err(Error::SYNTAX),
            _ => 8,
        };
        Ok(Self { start, end: integer(1)?, bits_per_step })
    }

    /// As in GETRANGE, an end before the first step counts as the first step.
    fn bits_of(&self, text: &[u8]) -> std::ops::Range<usize> {
        let steps = text.len() * 8 / self.bits_per_step;
        let place =
            |index: i64| usize::try_from(index).unwrap_or(steps.saturating_add_signed(index as isize));
        let (start, end) = (place(self.start), place(self.end.unwrap_or(-1)) + 1);
        start.min(steps) * self.bits_per_step..end.min(steps) * self.bits_per_step
    }
}

fn bitcount(call: &mut Call) -> Outcome {
    let ([key], Options(span)) = call.leading()?;
    let span = Span::parse(span)?;
    let text = call.db.read_string(key)?.unwrap_or_default();
    let is_reversed = span.start < 0 && span.end.is_some_and(|end| span.start > end);
    call.reply.count(if is_reversed { 0 } else { bits::count(text, span.bits_of(text)) })
}

fn bitpos(call: &mut Call) -> Outcome {
    let ([key, bit], Options(span)) = call.leading()?;
    let bit = match parse::integer(bit)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err("ERR The bit argument must be 1 or 0.".into()),
    };
    let span = Span::parse(span)?;
    let Some(text) = call.db.read_string(key)? else { return call.reply.integer(-i64::from(bit)) };
    let range = span.bits_of(text);
    // Without an end, the string counts as followed by zeros.
    let padding = (!bit && span.end.is_none() && !range.is_empty()).then_some(range.end);
    call.reply.integer(bits::find(text, range, bit).or(padding).map_or(-1, |position| position as i64))
}

fn bitop(call: &mut Call) -> Outcome {
    let ([operator, destination], Options(keys)) = call.leading()?;
    let combine: fn(&[&[u8]]) -> Vec<u8> = match operator {
        _ if operator.is("and") => |texts| bits::combine(texts, |left, right| left & right),
        _ if operator.is("or") => |texts| bits::combine(texts, |left, right| left | right),
        _ if operator.is("xor") => |texts| bits::combine(texts, |left, right| left ^ right),
        _ if !operator.is("not") => return Err(Error::SYNTAX),
        _ if keys.len() == 1 => |texts| texts[0].iter().map(|byte| !byte).collect(),
        _ => return Err("ERR BITOP NOT must be called with a single source key.".into()),
    };
    let sources = call.db.read_entries(keys).into_iter();
    let texts = sources.map(|entry| entry.map_or(Ok(&[][..]), Entry::expect_string));
    let result = combine(&texts.collect::<Result<Vec<_>, _>>()?);
    let len = result.len();
    if len == 0 {
        call.db.delete(destination);
    } else {
        call.db.store(destination, Value::String(result), EventClass::STRING, "set");
    }
    call.reply.count(len)
}
