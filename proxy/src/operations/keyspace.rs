//! KEYS, DBSIZE, RANDOMKEY and the flushes, which are exact even while keys are changing nodes.

use futures_util::future::join_all;
use hashbrown::HashSet;
use slotwise_common::address::Address;
use slotwise_common::glob;
use slotwise_common::resp::{Element, encode};
use slotwise_common::slot::Slot;

use super::fan_out::Scope;
use super::survey::{self, Setback};
use super::{Answer, Task, integer};
use crate::backend::Refusal;
use crate::routing::{Plan, Traits};
use crate::topology::{Claim, View};
use crate::worker::Outbound;

fn count_in(reply: &[u8]) -> usize {
    Element::integer_of(reply).map_or(0, |count| count.max(0) as usize)
}

pub(super) async fn keys(task: &Task<'_>) -> Answer {
    let reports = survey::reports(task, &[Outbound::new(task.request)]).await?;
    let mut keys = HashSet::new();
    for report in &reports {
        let listed = report.replies.iter().flat_map(|reply| survey::texts(reply));
        keys.extend(listed.filter(|key| report.view.claim(Slot::of_key(key)) == Claim::Whole));
    }
    for slot in survey::unsettled(&reports) {
        let matching = survey::whole_slot(task, slot)
            .await?
            .into_iter()
            .filter(|key| glob::matches(task.request[1], key));
        keys.extend(super::scan::live_keys(task, matching.collect(), None).await?);
    }
    Ok(encode::frame(|out| encode::request(out, &keys.into_iter().collect::<Vec<_>>())))
}

pub(super) async fn size(task: &Task<'_>) -> Answer {
    let reports = survey::reports(task, &[Outbound::new(&["DBSIZE"])]).await?;
    let has_one_holder = |slot| {
        let mut claims =
            reports.iter().map(|report| report.view.claim(slot)).filter(|claim| *claim != Claim::None);
        (claims.next(), claims.next()) == (Some(Claim::Whole), None)
    };
    if Slot::all().all(has_one_holder) {
        return integer(reports.iter().flat_map(|report| &report.replies).map(|reply| count_in(reply)).sum());
    }
    // A key on the move may have been counted twice or not at all.
    let slots: Vec<_> = Slot::all().collect();
    let counts = survey::by_slot(task, &slots, |slot| {
        Outbound::new(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()])
    })
    .await?;
    let mut total = 0;
    for (slot, count) in slots.into_iter().zip(counts) {
        total += match count {
            Some(count) => count_in(&count),
            None => survey::whole_slot(task, slot).await?.len(),
        };
    }
    integer(total)
}

pub(super) async fn random_key(task: &Task<'_>) -> Answer {
    let reports = survey::reports(task, &[Outbound::new(&["DBSIZE"]), Outbound::new(&["RANDOMKEY"])]).await?;
    let (mut chosen, mut weight) = (None, 0);
    for report in &reports {
        if let [size, key] = &report.replies[..]
            && Element::text_of(key).is_some()
        {
            weight += count_in(size).max(1);
            chosen = if fastrand::usize(..weight) < count_in(size).max(1) { Some(key) } else { chosen };
        }
    }
    if let Some(key) = chosen {
        return Ok(key.clone());
    }
    for slot in survey::unsettled(&reports) {
        if let Some(key) = survey::whole_slot(task, slot).await?.into_iter().next() {
            return Ok(encode::frame(|out| encode::bulk(out, key)));
        }
    }
    task.null()
}

/// A key can move from a node that is yet to be flushed to one that has been. So the flush is repeated
/// until each slot has been flushed either whole, or on its source and afterwards on its target.
pub(super) async fn flush(task: &Task<'_>) -> Answer {
    task.note_writes(Plan { slot: None, traits: Traits::WRITE });
    let mut doubtful: Vec<(Slot, Option<Address>)> = Slot::all().map(|slot| (slot, None)).collect();
    let mut is_first_round = true;
    survey::persist(task, async || {
        // Any other node would only lose what has been written since.
        let topology = task.worker.shared.atlas.load();
        let holders = doubtful
            .iter()
            .flat_map(|(slot, target)| [topology.owner(*slot).map(|owner| &owner.address), target.as_ref()]);
        let mut nodes: HashSet<_> = holders.flatten().cloned().collect();
        if is_first_round {
            nodes.extend(task.worker.nodes(Scope::Shards).await?);
        }
        is_first_round = false;
        let (mut flushes, mut setback) = (Vec::new(), Setback::Retry(Refusal::TryAgain, None));
        for (node, outcome) in
            nodes.iter().zip(join_all(nodes.iter().map(|node| flush_node(task, node))).await)
        {
            match outcome {
                Ok(views) => flushes.push((node, views)),
                Err(error @ Setback::Error(_)) => return Err(error),
                Err(retry) => setback = retry,
            }
        }
        doubtful.retain_mut(|(slot, target)| is_still_doubtful(*slot, target, &flushes));
        if doubtful.is_empty() { Ok(encode::OK.to_vec()) } else { Err(setback) }
    })
    .await
    .map_err(|error| error.replace("was not run", "was run on some nodes only"))
}

/// `target` is where the slot's keys were going when its source was last flushed.
fn is_still_doubtful(slot: Slot, target: &mut Option<Address>, flushes: &[(&Address, [View; 2])]) -> bool {
    let mut next_target = None;
    for (node, [before, after]) in flushes {
        match (before.claim(slot), after.claim(slot)) {
            (Claim::Whole, Claim::Whole) => return false,
            (Claim::Importing, Claim::Importing | Claim::Whole) if target.as_ref() == Some(node) => {
                return false;
            }
            (Claim::Migrating(to), _) => next_target = to,
            _ => {}
        }
    }
    *target = next_target;
    true
}

/// The node's view just before and just after. Outside a transaction, a flush waits for keys in flight.
async fn flush_node(task: &Task<'_>, node: &Address) -> Result<[View; 2], Setback> {
    let ask = |request: &Outbound| task.worker.ask(node, task.dialect.plain(), request);
    let nodes = Outbound::new(&["CLUSTER", "NODES"]);
    let (before, flushed, after) = (ask(&nodes), ask(&Outbound::new(task.request)), ask(&nodes));
    let before = survey::view_in(&survey::received(node, before.await)?, node)?;
    survey::received(node, flushed.await)?;
    Ok([before, survey::view_in(&survey::received(node, after.await)?, node)?])
}
