//! Why a node may refuse a write whose keys it has.

use crate::node::Node;
use crate::request::{Error, Outcome};
use crate::settings::NodeSettings;

pub(super) const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
pub(super) const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");

#[inline]
fn lacks_replicas(node: &Node, settings: &NodeSettings) -> bool {
    // As in Valkey, a lag of 0 turns `min-replicas-to-write` off.
    let to_write = if settings.min_replicas_max_lag.0 > 0 { settings.min_replicas_to_write.0 } else { 0 };
    let wanted = to_write.max(settings.min_replicas_to_ack.0) as usize;
    wanted > 0 && node.replication.replicas.good() < wanted
}

#[inline]
pub(super) fn refuses_writes(node: &Node, settings: &NodeSettings) -> bool {
    node.journal.is_relaying()
        || node.log.has_trouble()
        || node.saves.objects(settings)
        || lacks_replicas(node, settings)
}

pub(super) fn check_write(node: &Node, settings: &NodeSettings) -> Outcome {
    if !refuses_writes(node, settings) {
        Ok(())
    } else if node.journal.is_relaying() {
        Err(READ_ONLY)
    } else if let Some((_, reason)) = &node.log.progress().trouble {
        Err(format!("MISCONF Errors writing to the AOF file: {reason}").into())
    } else if node.saves.objects(settings) {
        Err("MISCONF The last snapshot could not be saved, so writes are refused (stop-writes-on-bgsave-error). \
             The node's log has the cause."
            .into())
    } else if lacks_replicas(node, settings) {
        Err(TOO_FEW_REPLICAS)
    } else {
        Ok(())
    }
}
