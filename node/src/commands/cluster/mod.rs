//! CLUSTER.

mod keys;
mod membership;
mod migrations;
mod replicas;
mod reports;
mod setslot;
mod slot_stats;
mod slots;

pub(crate) use self::setslot::parse_slot_change;
use super::prelude::*;
use crate::cluster::{Machine, Refusal};
use crate::store::Locks;

pub(super) const HANDLERS: Handlers = &[
    ("cluster|addslots", slots::addslots),
    ("cluster|addslotsrange", slots::addslotsrange),
    ("cluster|bumpepoch", membership::bumpepoch),
    ("cluster|cancelslotmigrations", migrations::cancelslotmigrations),
    ("cluster|count-failure-reports", replicas::count_failure_reports),
    ("cluster|countkeysinslot", keys::countkeysinslot),
    ("cluster|delslots", slots::delslots),
    ("cluster|delslotsrange", slots::delslotsrange),
    ("cluster|failover", replicas::failover),
    ("cluster|flushslot", slots::flushslot),
    ("cluster|flushslots", slots::flushslots),
    ("cluster|forget", membership::forget),
    ("cluster|getkeysinslot", keys::getkeysinslot),
    ("cluster|getslotmigrations", migrations::getslotmigrations),
    ("cluster|info", reports::info),
    ("cluster|keyslot", keys::keyslot),
    ("cluster|links", reports::links),
    ("cluster|meet", membership::meet),
    ("cluster|migrateslots", migrations::migrateslots),
    ("cluster|myid", reports::myid),
    ("cluster|myshardid", reports::myshardid),
    ("cluster|nodes", reports::nodes),
    ("cluster|replicas", replicas::replicas),
    ("cluster|replicate", replicas::replicate),
    ("cluster|reset", membership::reset),
    ("cluster|saveconfig", membership::saveconfig),
    ("cluster|set-config-epoch", membership::set_config_epoch),
    ("cluster|setslot", setslot::setslot),
    ("cluster|shards", reports::shards),
    ("cluster|slaves", replicas::replicas),
    ("cluster|slot-stats", slot_stats::slot_stats),
    ("cluster|slots", reports::slots),
    ("cluster|syncslots", migrations::syncslots),
];

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        format!("ERR {refusal}").into()
    }
}

/// Changes the cluster's state. If that succeeds, the reply waits until nodes.conf holds the change.
fn change<R>(
    call: &mut Call,
    change: impl FnOnce(&mut Machine, &mut Locks) -> Result<R, Error>,
) -> Result<R, Error> {
    let (result, revision) = call.node.cluster.change(&mut call.db.locks, change);
    result.inspect(|_| call.hold_reply_until(call.node.cluster.saved(revision)))
}

/// Locks every slot, so that the answer holds for as long as the command runs.
fn holds_any_key(locks: &mut Locks) -> bool {
    slotwise_common::slot::Slot::all().any(|slot| locks.slot(slot).has_keys())
}
