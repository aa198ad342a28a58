//! `math.random`, on POSIX's 48-bit generator, so that a seed gives the numbers that it gives in Valkey.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mlua::{Lua, Table};

use super::args::{Args, complaint, define};

/// One for all workers, as a seed outlasts its script. The wide lock orders its uses.
static STATE: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(fastrand::u64(..)));

pub(super) fn add_to(lua: &Lua, library: &Table) -> mlua::Result<()> {
    define(lua, library, "random", random)?;
    define(lua, library, "randomseed", |args| {
        STATE.store(u64::from(args.integer(1)? as u32) << 16 | 0x330E, Relaxed);
        Ok(())
    })
}

fn random(args: &Args) -> mlua::Result<f64> {
    const RANGE: u64 = i32::MAX as u64;
    let state = STATE.load(Relaxed).wrapping_mul(0x5_DEEC_E66D).wrapping_add(11) & ((1 << 48) - 1);
    STATE.store(state, Relaxed);
    let fraction = ((state >> 17) % RANGE) as f64 / RANGE as f64;
    let bound = |position| args.integer(position).map(|bound| f64::from(bound as i32));
    let (least, most) = match args.len() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return complaint("wrong number of arguments"),
    };
    if least > most {
        return args.bad(args.len(), "interval is empty");
    }
    Ok((fraction * (most - least + 1.0)).floor() + least)
}
