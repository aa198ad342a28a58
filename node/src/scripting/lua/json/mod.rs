//! `cjson`: Lua values as JSON.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::args::{Args, define};
use super::{MAX_DEPTH, State};

/// What a script can configure. Switches are 0 or 1.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    /// Whether a sparse array becomes an object, and not an error.
    converts_sparse: i64,
    /// An array is sparse when it is longer than `sparse_safe`, and than this many times its items.
    sparse_ratio: i64,
    sparse_safe: i64,
    encode_depth: i64,
    decode_depth: i64,
    precision: i64,
    /// Only remembered: no buffer outlasts a call.
    keeps_buffer: i64,
    /// Whether infinities and NaN are written; 2 writes them as null.
    encodes_invalid: i64,
    decodes_invalid: i64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            converts_sparse: 0,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: MAX_DEPTH as i64,
            decode_depth: MAX_DEPTH as i64,
            precision: 14,
            keeps_buffer: 1,
            encodes_invalid: 0,
            decodes_invalid: 1,
        }
    }
}

/// The values that a setting takes.
enum Domain {
    Integers(RangeInclusive<i64>),
    /// By their index. The first two are also false and true.
    Words(&'static [&'static str]),
}

type Setting = (fn(&mut Settings) -> &mut i64, Domain);

const SWITCH: Domain = Domain::Words(&["off", "on"]);
const COUNT: Domain = Domain::Integers(0..=i32::MAX as i64);
const DEPTH: Domain = Domain::Integers(1..=i32::MAX as i64);

/// Each function sets the settings that it is given values for, and returns them all.
const CONFIGURATORS: &[(&str, &[Setting])] = &[
    (
        "encode_sparse_array",
        &[
            (|all| &mut all.converts_sparse, SWITCH),
            (|all| &mut all.sparse_ratio, COUNT),
            (|all| &mut all.sparse_safe, COUNT),
        ],
    ),
    ("encode_max_depth", &[(|all| &mut all.encode_depth, DEPTH)]),
    ("decode_max_depth", &[(|all| &mut all.decode_depth, DEPTH)]),
    ("encode_number_precision", &[(|all| &mut all.precision, Domain::Integers(1..=14))]),
    ("encode_keep_buffer", &[(|all| &mut all.keeps_buffer, SWITCH)]),
    ("encode_invalid_numbers", &[(|all| &mut all.encodes_invalid, Domain::Words(&["off", "on", "null"]))]),
    ("decode_invalid_numbers", &[(|all| &mut all.decodes_invalid, SWITCH)]),
];

pub(super) fn library(lua: &Lua, state: &Rc<State>, settings: Rc<Cell<Settings>>) -> mlua::Result<Table> {
    let cjson = lua.create_table()?;
    cjson.raw_set("null", Value::NULL)?;
    for (name, own) in CONFIGURATORS {
        let settings = Rc::clone(&settings);
        define(lua, &cjson, name, move |args| configure(args, own, &settings))?;
    }
    let shared = || (Rc::clone(state), Rc::clone(&settings));
    let (state, settings) = shared();
    define(lua, &cjson, "encode", move |args| {
        encode::to_text(only(args)?, settings.get(), &state).map(LuaString::wrap)
    })?;
    let (state, settings) = shared();
    define(lua, &cjson, "decode", move |args| {
        let text = only(args).and_then(|_| args.bytes(1))?;
        state.build(args.lua, text.len(), || decode::from_text(args.lua, &text, settings.get()))
    })?;
    let (state, _) = shared();
    define(lua, &cjson, "new", move |args| library(args.lua, &state, Rc::default()))?;
    Ok(cjson)
}

fn only<'a>(args: &'a Args) -> mlua::Result<&'a Value> {
    args.values.front().filter(|_| args.len() == 1).map_or_else(|| args.bad(1, "expected 1 argument"), Ok)
}

fn configure(args: &Args, own: &[Setting], settings: &Cell<Settings>) -> mlua::Result<MultiValue> {
    if args.len() > own.len() {
        return args.bad(own.len() + 1, "found too many arguments");
    }
    let (mut all, mut shown) = (settings.get(), MultiValue::new());
    for ((field, domain), position) in own.iter().zip(1..) {
        let value = field(&mut all);
        if args.get(position).is_some() {
            *value = domain.parse(args, position)?;
        }
        shown.push_back(match domain {
            Domain::Integers(_) => Value::Integer(*value),
            Domain::Words(_) if *value < 2 => Value::Boolean(*value == 1),
            Domain::Words(words) => Value::String(args.lua.create_string(words[*value as usize])?),
        });
    }
    settings.set(all);
    Ok(shown)
}

impl Domain {
    fn parse(&self, args: &Args, position: usize) -> mlua::Result<i64> {
        match (self, args.get(position)) {
            (Self::Integers(range), _) => match args.integer(position)? {
                value if range.contains(&value) => Ok(value),
                _ => args.bad(
                    position,
                    format_args!("expected integer between {} and {}", range.start(), range.end()),
                ),
            },
            (Self::Words(_), Some(Value::Boolean(flag))) => Ok((*flag).into()),
            (Self::Words(words), _) => {
                let given = args.bytes(position)?;
                match words.iter().position(|word| word.as_bytes() == &given[..]) {
                    Some(index) => Ok(index as i64),
                    None => args.bad(
                        position,
                        format_args!("invalid option '{}'", slotwise_common::text::excerpt(&given)),
                    ),
                }
            }
        }
    }
}
