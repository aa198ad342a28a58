//! The slots that are migrating or importing, as Valkey notes them in a full sync: `SLOT<ID,` or `SLOT>ID,`.

use slotwise_common::number::parse_i64;
use slotwise_common::slot::Slot;

use crate::cluster::{Machine, SlotChange};

pub(super) fn encode(machine: &Machine) -> String {
    let item = |(slot, change)| match change {
        SlotChange::Importing(source) => Some(format!("{slot}<{source},")),
        SlotChange::Migrating(target) => Some(format!("{slot}>{target},")),
        _ => None,
    };
    machine.open_slots().filter_map(item).collect()
}

pub(crate) fn decode(text: &[u8]) -> impl Iterator<Item = (Slot, SlotChange<&[u8]>)> {
    text.split(|byte| *byte == b',').filter_map(|item| {
        let sign = memchr::memchr2(b'<', b'>', item)?;
        let change = if item[sign] == b'<' { SlotChange::Importing } else { SlotChange::Migrating };
        Some((parse_i64(&item[..sign]).and_then(Slot::new)?, change(&item[sign + 1..])))
    })
}
