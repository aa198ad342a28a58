//! Writes JSON.

use std::io::Write;

use mlua::{Table, Value};

use super::Settings;
use crate::scripting::lua::args::{as_number, complaint, type_name};
use crate::scripting::lua::{MAX_DEPTH, State, errors};

/// A few tables that refer to each other can make a text that takes long to write.
const BYTES_PER_TICK: usize = 64 * 1024;

pub(super) fn to_text(value: &Value, settings: Settings, state: &State) -> mlua::Result<Vec<u8>> {
    let mut encoder = Encoder { out: Vec::new(), settings, state, next_tick: BYTES_PER_TICK };
    encoder.value(value, 0)?;
    Ok(encoder.out)
}

struct Encoder<'a> {
    out: Vec<u8>,
    settings: Settings,
    state: &'a State,
    next_tick: usize,
}

fn refuse<T>(value: &Value, why: &str) -> mlua::Result<T> {
    complaint(format_args!("Cannot serialise {}: {why}", type_name(value)))
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Boolean(flag), _) => self.out.extend(if *flag { "true" } else { "false" }.bytes()),
            (Value::Table(table), _) => self.table(table, depth + 1)?,
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            _ => return refuse(value, "type not supported"),
        }
        self.check_progress()
    }

    fn check_progress(&mut self) -> mlua::Result<()> {
        if self.out.len() < self.next_tick {
            return Ok(());
        }
        self.next_tick = self.out.len() + BYTES_PER_TICK;
        self.state.check_size(self.out.len()).and_then(|()| errors::tick())
    }

    fn number(&mut self, number: f64) -> mlua::Result<()> {
        match self.settings.encodes_invalid {
            _ if number.is_finite() => write_general(&mut self.out, number, self.settings.precision as usize),
            0 => return refuse(&Value::Number(number), "must not be NaN or Inf"),
            1 => self.out.extend(number.to_string().to_lowercase().bytes()),
            _ => self.out.extend(b"null"),
        }
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> mlua::Result<()> {
        self.out.push(b'"');
        for part in text.chunks(BYTES_PER_TICK) {
            for &byte in part {
                match byte {
                    b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                    0x08..=0x0A | 0x0C | 0x0D => {
                        self.out.extend([b'\\', b"btn fr"[usize::from(byte - 0x08)]])
                    }
                    ..0x20 | 0x7F => _ = write!(self.out, "\\u{byte:04x}"),
                    _ => self.out.push(byte),
                }
            }
            self.check_progress()?;
        }
        self.out.push(b'"');
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        if depth > MAX_DEPTH.min(self.settings.encode_depth as usize) {
            return complaint(format_args!("Cannot serialise, excessive nesting ({depth})"));
        }
        if let Some(len) = self.array_len(table)? {
            for index in 1..=len {
                self.out.push(if index == 1 { b'[' } else { b',' });
                self.value(&table.raw_get(index)?, depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        let start = self.out.len();
        // Not `for_each`, each level of which counts against Lua's 200 nested C calls.
        for pair in table.pairs() {
            let (key, value) = pair?;
            self.out.extend((self.out.len() > start).then_some(b','));
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn key(&mut self, key: &Value) -> mlua::Result<()> {
        match (key, as_number(key)) {
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (_, Some(number)) => {
                self.out.push(b'"');
                self.number(number)?;
                self.out.push(b'"');
            }
            _ => return refuse(key, "table key must be a number or string"),
        }
        self.out.push(b':');
        Ok(())
    }

    /// `None` for a table that is written as an object, as an empty one is.
    fn array_len(&self, table: &Table) -> mlua::Result<Option<i64>> {
        let (mut items, mut len) = (0i64, 0);
        for pair in table.pairs::<Value, Value>() {
            let Some(index @ 1..) = pair?.0.as_i64() else { return Ok(None) };
            (items, len) = (items + 1, len.max(index));
        }
        let Settings { converts_sparse, sparse_ratio, sparse_safe, .. } = self.settings;
        match sparse_ratio > 0 && len > items * sparse_ratio && len > sparse_safe {
            true if converts_sparse == 0 => complaint("Cannot serialise table: excessively sparse array"),
            is_sparse => Ok((!is_sparse && len > 0).then_some(len)),
        }
    }
}

/// As C's `%g` writes a finite number.
fn write_general(out: &mut Vec<u8>, number: f64, precision: usize) {
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10u64.pow(precision as u32) as f64 {
        return out.extend(itoa::Buffer::new().format(number as i64).bytes());
    }
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    let scientific = format!("{number:.*e}", precision - 1);
    let (digits, exponent) = scientific.split_once('e').unwrap_or_default();
    let text = match exponent.parse::<isize>().unwrap_or(0) {
        exponent if (-4..precision as isize).contains(&exponent) => {
            trimmed(&format!("{number:.*}", (precision as isize - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", trimmed(digits)),
    };
    out.extend(text.bytes());
}
