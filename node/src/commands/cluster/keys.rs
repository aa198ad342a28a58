//! The subcommands about the keys in a slot. They see the selected database.

use slotwise_common::slot::Slot;

use crate::commands::prelude::*;
use crate::store::table::Keyed;

pub(super) fn keyslot(call: &mut Call) -> Outcome {
    let [key] = call.args()?;
    call.reply.count(Slot::of_key(key).index())
}

pub(super) fn countkeysinslot(call: &mut Call) -> Outcome {
    let [slot] = call.args()?;
    let slot = Slot::new(parse::integer(slot)?).ok_or("ERR Invalid slot")?;
    call.reply.count(call.db.locks.slot(slot).key_count(call.db.index))
}

pub(super) fn getkeysinslot(call: &mut Call) -> Outcome {
    let [slot, count] = call.args()?;
    let (slot, count) = (Slot::new(parse::integer(slot)?), usize::try_from(parse::integer(count)?).ok());
    let (slot, count) = slot.zip(count).ok_or("ERR Invalid slot or number of keys")?;
    let data = call.db.locks.slot(slot);
    call.reply.array(count.min(data.key_count(call.db.index)))?;
    let entries = data.entries(call.db.index).into_iter().flat_map(|entries| entries.iter());
    entries.take(count).try_for_each(|entry| call.reply.bulk(entry.key()))
}
