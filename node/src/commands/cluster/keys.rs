//! The subcommands about the keys in a slot. They see the selected database.

use slotwise_common::slot::Slot;

use crate::commands::prelude::*;
use crate::request::{Suspension, routing};
use crate::store::table::{Keyed, Table};

pub(super) fn keyslot(call: &mut Call) -> Outcome {
    let [key] = call.args()?;
    call.reply.count(Slot::of_key(key).index())
}

pub(super) fn countkeysinslot(call: &mut Call) -> Outcome {
    let [slot] = call.args()?;
    let slot = Slot::new(parse::integer(slot)?).ok_or("ERR Invalid slot")?;
    outwait_transactions(call, slot)?;
    call.reply.count(call.db.locks.slot(slot).visible_entries(call.db.index).map_or(0, Table::len))
}

pub(super) fn getkeysinslot(call: &mut Call) -> Outcome {
    let [slot, count] = call.args()?;
    let (slot, count) = (Slot::new(parse::integer(slot)?), usize::try_from(parse::integer(count)?).ok());
    let (slot, count) = slot.zip(count).ok_or("ERR Invalid slot or number of keys")?;
    outwait_transactions(call, slot)?;
    let data = call.db.locks.slot(slot);
    let (db, entries) = (call.db.index, data.visible_entries(call.db.index));
    // Listing a deleted key that is in doubt keeps tools from handing the slot over with a stale copy in it.
    let deleted = data.observers().into_iter().flat_map(|observers| {
        let is_deleted = move |key: &&[u8]| entries.is_none_or(|entries| entries.get(key).is_none());
        observers.keys(db).filter(move |key| observers.is_in_doubt(db, key)).filter(is_deleted)
    });
    let keys = entries.into_iter().flat_map(|entries| entries.iter()).map(|entry| entry.key()).chain(deleted);
    call.reply.bulks(keys.take(count).collect::<Vec<_>>())
}

/// One may be about to create a key in a slot that would otherwise be taken for empty.
pub(super) fn outwait_transactions(call: &mut Call, slot: Slot) -> Outcome {
    match routing::await_turn(call, std::iter::once(slot)) {
        Some(ahead) => call.suspend(Suspension::Retry(Box::pin(ahead.landed()))),
        None => Ok(()),
    }
}
