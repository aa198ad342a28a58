//! Moving slots key by key, in the six steps of CLUSTER SETSLOT.

use futures_util::future::join_all;
use slotwise_common::control::{Access, Frame};
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::failure::{Failure, Outcome};
use super::peer::{ACCESS, Request, request};
use super::survey::{Node, Survey};

/// Slots share the syncs of nodes.conf, as long as that does not keep them half moved for long.
const BATCH_SLOTS: usize = 64;
const BATCH_KEYS: u64 = 2000;
const KEYS_PER_MIGRATE: usize = 100;
const MIGRATE_TIMEOUT_MILLIS: &str = "60000";

/// `report` is given the number of slots that have moved.
pub(super) async fn move_slots(
    survey: &Survey,
    source: &Node,
    target: &Node,
    slots: &SlotSet,
    report: impl Fn(usize),
) -> Outcome {
    let (slots, databases): (Vec<_>, _) = (slots.iter().collect(), source.peer.databases().await?);
    for db in &databases {
        if let Err(refusal @ Failure::Failed(_)) = target.peer.pipeline_in(*db, []).await
            && source.peer.count_keys(&slots, &[*db]).await?.iter().any(|keys| *keys > 0)
        {
            return Err(Failure::Failed(format!("the slots have keys in database {db}, and {refusal}")));
        }
    }
    let (counts, mut done) = (source.peer.count_keys(&slots, &databases).await?, 0);
    while done < slots.len() {
        let totals =
            counts[done..].iter().scan(0, |total, keys| Some(*total + keys).inspect(|sum| *total = *sum));
        let batch = &slots[done..]
            [..totals.take(BATCH_SLOTS).take_while(|total| *total <= BATCH_KEYS).count().max(1)];
        set_slots(target, batch, &format!("IMPORTING {}", source.id)).await?;
        set_slots(source, batch, &format!("MIGRATING {}", target.id)).await?;
        // From here on the source takes no new key in these slots.
        for db in source.peer.databases().await? {
            carry_keys(source, target, batch, db).await?;
        }
        announce_owner(survey, target, batch).await?;
        done += batch.len();
        report(done);
    }
    Ok(())
}

pub(super) async fn set_slots(node: &Node, slots: &[Slot], change: &str) -> Outcome {
    node.peer
        .pipeline(slots.iter().map(|slot| request(&format!("CLUSTER SETSLOT {slot} {change}"))))
        .await
        .map(drop)
}

/// Only the owner has to agree. Others hear it from the bus too, and a source may have become a replica by now.
pub(super) async fn announce_owner(survey: &Survey, owner: &Node, slots: &[Slot]) -> Outcome {
    let change = format!("NODE {}", owner.id);
    set_slots(owner, slots, &change).await?;
    join_all(
        survey.primaries().filter(|node| node.id != owner.id).map(|node| set_slots(node, slots, &change)),
    )
    .await;
    Ok(())
}

/// Some of each slot's keys, for the slots that have any.
pub(super) async fn some_keys(node: &Node, slots: &[Slot], db: u32) -> Outcome<Vec<(Slot, Vec<Vec<u8>>)>> {
    let questions =
        slots.iter().map(|slot| request(&format!("CLUSTER GETKEYSINSLOT {slot} {KEYS_PER_MIGRATE}")));
    let bytes = |key| if let Frame::BulkString(key) = key { Some(key) } else { None };
    let keys = |reply| {
        if let Frame::Array(keys) = reply { keys.into_iter().filter_map(bytes).collect() } else { Vec::new() }
    };
    let found = slots.iter().copied().zip(node.peer.pipeline_in(db, questions).await?.into_iter().map(keys));
    Ok(found.filter(|(_, keys)| !keys.is_empty()).collect())
}

pub(super) fn migrate(target: &Node, db: u32, replaces: bool, keys: &[Vec<u8>]) -> Request {
    let (address, db) = (&target.peer.address, db.to_string());
    let heading =
        ["MIGRATE", &address.host, &address.port.to_string(), "", &db, MIGRATE_TIMEOUT_MILLIS].map(Vec::from);
    let login = ACCESS.get().map(Access::login).unwrap_or_default();
    let login = [None, Some("AUTH"), Some("AUTH2")][login.len()].into_iter().chain(login).map(Vec::from);
    heading
        .into_iter()
        .chain(login)
        .chain(replaces.then(|| b"REPLACE".to_vec()))
        .chain([b"KEYS".to_vec()])
        .chain(keys.iter().cloned())
        .collect()
}

/// A key that is on both sides is served by the source, so that copy wins.
async fn carry_keys(source: &Node, target: &Node, slots: &[Slot], db: u32) -> Outcome {
    let mut slots = slots.to_vec();
    while !slots.is_empty() {
        let found = some_keys(source, &slots, db).await?;
        source.peer.pipeline_in(db, found.iter().map(|(_, keys)| migrate(target, db, true, keys))).await?;
        slots = found.into_iter().map(|(slot, _)| slot).collect();
    }
    Ok(())
}
