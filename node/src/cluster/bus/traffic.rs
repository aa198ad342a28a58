//! Counts of what has gone over the bus.

use slotwise_common::info::InfoText;

use super::wire::{Prefix, TYPE_NAMES};

#[derive(Clone, Default)]
pub(crate) struct Traffic {
    pub(super) sent: Tally,
    pub(super) received: Tally,
    /// Links closed for having too much unsent.
    pub(super) overflows: u64,
}

/// Messages and bytes by type. A type that has no name is not counted.
#[derive(Clone, Default)]
pub(super) struct Tally {
    messages: [u64; TYPE_NAMES.len()],
    bytes: [u64; TYPE_NAMES.len()],
}

impl Tally {
    pub(super) fn count(&mut self, frame: Prefix) {
        let index = frame.type_index();
        if let (Some(messages), Some(bytes)) = (self.messages.get_mut(index), self.bytes.get_mut(index)) {
            *messages += 1;
            *bytes += frame.len as u64;
        }
    }
}

impl Traffic {
    /// Adds its fields of CLUSTER INFO.
    pub(crate) fn describe(&self, info: &mut InfoText) {
        let directions = [("sent", &self.sent), ("received", &self.received)];
        for (direction, tally) in directions {
            for (name, count) in TYPE_NAMES.iter().zip(tally.messages).filter(|(_, count)| *count > 0) {
                info.field(format_args!("cluster_stats_messages_{name}_{direction}"), count);
            }
            info.field(
                format_args!("cluster_stats_messages_{direction}"),
                tally.messages.iter().sum::<u64>(),
            );
        }
        for (group, type_prefix) in [("", ""), ("pubsub_", "publish"), ("module_", "module")] {
            for (direction, tally) in directions {
                let in_group =
                    TYPE_NAMES.iter().zip(tally.bytes).filter(|(name, _)| name.starts_with(type_prefix));
                let bytes: u64 = in_group.map(|(_, bytes)| bytes).sum();
                info.field(format_args!("cluster_stats_{group}bytes_{direction}"), bytes);
            }
        }
        info.field("total_cluster_links_buffer_limit_exceeded", self.overflows);
    }
}
