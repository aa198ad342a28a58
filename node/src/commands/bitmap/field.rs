//! BITFIELD: integers of any width at any offset.

use std::ops::RangeInclusive;

use slotwise_common::number::parse_i64;

use super::{grow, parse_offset};
use crate::commands::prelude::*;
use crate::request::Reply;

/// Where an integer lies, and how it is read.
#[derive(Clone, Copy, Debug)]
struct Field {
    offset: usize,
    width: usize,
    is_signed: bool,
}

/// What becomes of a value that does not fit.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

impl Field {
    fn parse(call: &Call, kind: &[u8], offset: &[u8]) -> Result<Self, Error> {
        let (is_signed, width) = match kind.split_first().map(|(sign, width)| (sign, parse_i64(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return Err("ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                            supported but i64 is."
                    .into());
            }
        };
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => parse_offset(call, index, width)?,
            None => parse_offset(call, offset, 1)?,
        };
        Ok(Self { offset, width, is_signed })
    }

    fn values(self) -> RangeInclusive<i128> {
        let least = if self.is_signed { -1 << (self.width - 1) } else { 0 };
        least..=least + (1 << self.width) - 1
    }

    fn wrap(self, value: i128) -> i64 {
        let least = *self.values().start();
        (least + (value.wrapping_sub(least) & ((1 << self.width) - 1))) as i64
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let values = self.values();
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(*values.start(), *values.end()) as i64),
            Overflow::Fail => values.contains(&value).then_some(value as i64),
        }
    }

    /// The sixteen bytes from the field's first on, and how many of their bits come after it.
    fn window(self, text: &[u8]) -> (i128, usize) {
        let mut window = [0; 16];
        let bytes = text.get(self.offset / 8..).unwrap_or_default();
        window.iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
        (i128::from_be_bytes(window), 128 - self.offset % 8 - self.width)
    }

    fn read(self, text: &[u8]) -> i64 {
        let (window, after) = self.window(text);
        self.wrap(window >> after)
    }

    fn write(self, text: &mut [u8], value: i64) {
        let (window, after) = self.window(text);
        let mask = ((1 << self.width) - 1) << after;
        let window = window & !mask | i128::from(value) << after & mask;
        text[self.offset / 8..].iter_mut().zip(window.to_be_bytes()).for_each(|(place, byte)| *place = byte);
    }

    /// The value to store and the one to reply with, unless it overflows and that is to fail.
    fn apply(self, operation: Operation, old: i64) -> Option<(i64, i64)> {
        match operation {
            Operation::Get => Some((old, old)),
            Operation::Set(value, overflow) => {
                // To an unsigned field, a negative number is a very large one.
                let value = if self.is_signed { value.into() } else { value.cast_unsigned().into() };
                self.fit(value, overflow).map(|new| (new, old))
            }
            Operation::Increment(amount, overflow) => {
                self.fit(i128::from(old) + i128::from(amount), overflow).map(|new| (new, new))
            }
        }
    }
}

fn parse_steps(call: &Call) -> Result<Vec<(Field, Operation)>, Error> {
    let ([_key], mut options) = call.leading()?;
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(option) = options.next() {
        if option.is("overflow") {
            overflow = match options.value()? {
                name if name.is("wrap") => Overflow::Wrap,
                name if name.is("sat") => Overflow::Saturate,
                name if name.is("fail") => Overflow::Fail,
                _ => return Err("ERR Invalid OVERFLOW type specified".into()),
            };
        } else if option.is("get") {
            steps.push((Field::parse(call, options.value()?, options.value()?)?, Operation::Get));
        } else if option.is("set") || option.is("incrby") {
            let [kind, offset, value] = [options.value()?, options.value()?, options.value()?];
            let operation = if option.is("set") { Operation::Set } else { Operation::Increment };
            steps.push((Field::parse(call, kind, offset)?, operation(parse::integer(value)?, overflow)));
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(steps)
}

/// How many bits the string needs, if any step writes.
fn written_extent(steps: &[(Field, Operation)]) -> Option<usize> {
    let writes = steps.iter().filter(|(_, operation)| !matches!(operation, Operation::Get));
    writes.map(|(field, _)| field.offset + field.width).max()
}

fn answer(reply: &mut Reply, mut results: impl ExactSizeIterator<Item = Option<i64>>) -> Outcome {
    reply.array(results.len())?;
    results.try_for_each(|result| match result {
        Some(value) => reply.integer(value),
        None => reply.null(),
    })
}

fn read_fields(call: &mut Call, steps: &[(Field, Operation)]) -> Outcome {
    let text = call.db.read_string(call.args[0])?.unwrap_or_default();
    answer(&mut call.reply, steps.iter().map(|(field, _)| Some(field.read(text))))
}

pub(super) fn bitfield_ro(call: &mut Call) -> Outcome {
    let steps = parse_steps(call)?;
    if written_extent(&steps).is_some() {
        return Err("ERR BITFIELD_RO only supports the GET subcommand".into());
    }
    read_fields(call, &steps)
}

pub(super) fn bitfield(call: &mut Call) -> Outcome {
    let (key, steps) = (call.args[0], parse_steps(call)?);
    let Some(extent) = written_extent(&steps) else { return read_fields(call, &steps) };
    let text = call.db.write_or_create_string(key)?;
    let (has_grown, mut has_written) = (grow(text, extent), false);
    let run = |(field, operation): (Field, Operation)| {
        let old = field.read(text);
        let (new, shown) = field.apply(operation, old)?;
        if new != old || has_grown && !matches!(operation, Operation::Get) {
            field.write(text, new);
            has_written = true;
        }
        Some(shown)
    };
    let results: Vec<_> = steps.into_iter().map(run).collect();
    if has_grown || has_written {
        // Padding for writes that all failed is a change, but no event.
        call.db.changed(key, if has_written { EventClass::STRING } else { EventClass::empty() }, "setbit");
    }
    answer(&mut call.reply, results.into_iter())
}

#[cfg(test)]
mod tests {
    use super::super::bits;
    use super::*;

    #[test]
    fn a_write_sets_its_own_bits_and_no_others() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let (is_signed, offset) = (random.bool(), random.usize(..40));
            let field = Field { offset, width: random.usize(1..64) + usize::from(is_signed), is_signed };
            let before: Vec<_> = (0..13).map(|_| random.u8(..)).collect();
            let (mut after, value) = (before.clone(), random.i128(field.values()) as i64);
            field.write(&mut after, value);
            assert_eq!(field.read(&after), value);
            for position in 0..13 * 8 {
                let expected = match (offset + field.width).checked_sub(position + 1) {
                    Some(shift) if position >= offset => value >> shift & 1 == 1,
                    _ => bits::get(&before, position),
                };
                assert_eq!(bits::get(&after, position), expected, "{field:?}");
            }
        }
    }
}
