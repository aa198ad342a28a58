//! HyperLogLogs, which are strings in Redis's format.

mod dense;
mod estimate;
mod sketch;
mod sparse;

use estimate::Histogram;
use sketch::{Invalid, Sketch};

use super::prelude::*;
use crate::store::Db;

pub(super) const HANDLERS: Handlers = &[("pfadd", pfadd), ("pfcount", pfcount), ("pfmerge", pfmerge)];

/// So many bits of an element's hash choose its register.
const INDEX_BITS: u32 = 14;
const REGISTER_COUNT: usize = 1 << INDEX_BITS;

/// For each register, the greatest rank among the elements that chose it.
type Registers = [u8; REGISTER_COUNT];

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::fixed(match invalid {
            Invalid::Header => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Invalid::Registers => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

/// The sketch to change, and whether it had to be created.
fn open<'a>(db: &'a mut Db, key: &[u8]) -> Result<(Sketch<&'a mut Vec<u8>>, bool), Error> {
    let is_new = !db.contains(key);
    let text = db.write_or_create_string(key)?;
    if is_new {
        *text = sketch::empty();
    }
    Ok((Sketch::new(text)?, is_new))
}

fn pfadd(call: &mut Call) -> Outcome {
    let ([key], mut elements) = call.leading()?;
    let (mut sketch, mut has_changed) = open(call.db, key)?;
    // Damage in a sparse sketch shows only when an element reaches it.
    let outcome = elements.try_for_each(|element| {
        let (index, rank) = estimate::observe(element);
        sketch.raise(index, rank, call.settings.hll_sparse_max_bytes.0).map(|raised| has_changed |= raised)
    });
    if has_changed {
        if outcome.is_ok() {
            sketch.forget_count();
        }
        call.db.changed(key, EventClass::STRING, "pfadd");
        if outcome.is_err() {
            super::dump::describe_by_value(call.db, key);
        }
    }
    outcome?;
    call.reply.flag(has_changed)
}

/// The registers of the union, and whether any of the sketches is dense.
fn union(db: &mut Db, keys: &[&[u8]]) -> Result<(Registers, bool), Error> {
    let (mut registers, mut any_dense) = ([0; REGISTER_COUNT], false);
    for key in keys {
        if let Some(sketch) = db.read_string(key)?.map(Sketch::new).transpose()? {
            sketch.merge_into(&mut registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

fn pfcount(call: &mut Call) -> Outcome {
    let [key] = *call.args else {
        return call.reply.integer(Histogram::of(&union(call.db, call.args)?.0).cardinality());
    };
    let Some(sketch) = call.db.read_string(key)?.map(Sketch::new).transpose()? else {
        return call.reply.count(0);
    };
    if let Some(count) = sketch.remembered_count() {
        return call.reply.integer(count);
    }
    if !call.db.is_replaying && !call.node.keyspace.may_discard() {
        // A replica changes nothing of its own accord.
        return call.reply.integer(Histogram::of(&union(call.db, call.args)?.0).cardinality());
    }
    let count = open(call.db, key)?.0.recount()?;
    // The count is kept in the string, which is a change but no event.
    call.db.changed(key, EventClass::empty(), "pfcount");
    call.reply.integer(count)
}

fn pfmerge(call: &mut Call) -> Outcome {
    let key = call.args[0];
    let (registers, any_dense) = union(call.db, call.args)?;
    let (mut sketch, _) = open(call.db, key)?;
    if any_dense {
        sketch.make_dense()?;
    }
    for (index, &rank) in registers.iter().enumerate().filter(|(_, rank)| **rank > 0) {
        sketch.raise(index, rank, call.settings.hll_sparse_max_bytes.0)?;
    }
    sketch.forget_count();
    call.db.changed(key, EventClass::STRING, "pfadd");
    call.reply.ok()
}
