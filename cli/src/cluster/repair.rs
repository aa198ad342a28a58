//! `fix`, and the part of it that every move begins with.

use std::collections::BTreeMap;

use slotwise_common::control::Frame;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::failure::{Failure, Outcome};
use super::handoff::{self, set_slots};
use super::moves::summary;
use super::peer::{request, wait_until};
use super::survey::{Node, Survey};
use super::terminal::Terminal;
use super::{atomic, health, reports};

pub(super) async fn fix(survey: Survey, terminal: &Terminal) -> Outcome {
    // It may have the only copy of a slot that seems to have no owner.
    if let Some(node) = survey.nodes.iter().find(|node| node.fault.is_some() && !node.slots.is_empty()) {
        return Err(Failure::Unreachable(format!(
            "{node} has slots and does not answer; bring it back, fail it over, or remove it with --force"
        )));
    }
    let (moving, mut steps) = (survey.moving(), Vec::new());
    let unowned = health::unowned(&survey).without(&moving);
    steps.extend((!moving.is_empty()).then(|| format!("Finish moving {}", summary(&moving))));
    steps.extend((!unowned.is_empty()).then(|| {
        format!("Give {} to whoever has the most keys there, or the fewest slots", summary(&unowned))
    }));
    for node in survey.primaries() {
        let strays = health::strays(&survey, node).await?.without(&unowned);
        let step = || {
            format!(
                "Move {node}'s keys in {} to their owners, and delete those that the owners have too",
                summary(&strays)
            )
        };
        steps.extend((!strays.is_empty()).then(step));
    }
    terminal.propose(&steps)?;
    // No key can be moved while the cluster is down for want of an owner.
    let survey = cover(survey, &unowned).await?;
    let survey = finish_migrations(survey, terminal).await?.agreed().await?;
    for node in survey.primaries() {
        return_keys(&survey, node, &health::strays(&survey, node).await?).await?;
    }
    reports::check(&survey.again().await?, terminal).await
}

/// Waits for atomic migrations, and completes those that SETSLOT has opened.
pub(super) async fn finish_migrations(mut survey: Survey, terminal: &Terminal) -> Outcome<Survey> {
    if survey.moving().is_empty() {
        return Ok(survey);
    }
    for source in survey.primaries() {
        for job in source.exports().filter(|job| job.is_active()) {
            let progress = terminal.progress(format!("{source} ->"), job.slots.len());
            let report = |share: f64| progress.reach((share * job.slots.len() as f64) as usize);
            match atomic::follow(source, |other| other.name == job.name, report).await {
                Ok(()) => _ = progress.finish(),
                Err(failure) => terminal.say(failure),
            }
        }
    }
    // What the interrupted tool had sent may still be running, and its last handovers may still be news.
    wait_until("the nodes to come to rest", async || {
        let before = survey.moving();
        survey = survey.again().await?;
        let is_contested = |slot| survey.primaries().filter(|node| node.slots.contains(slot)).count() > 1;
        let is_importing =
            survey.primaries().flat_map(|node| node.jobs.iter().flatten()).any(atomic::Job::is_active);
        Ok(survey.moving() == before && !before.iter().any(is_contested) && !is_importing)
    })
    .await?;
    let abandoned = survey.moving().iter().filter(|slot| survey.owner(*slot).is_none()).collect();
    let survey = cover(survey, &abandoned).await?;
    for source in survey.primaries() {
        let mut by_target: BTreeMap<_, SlotSet> = BTreeMap::new();
        for (slot, target) in source.migrating.iter().filter(|(slot, _)| source.slots.contains(*slot)) {
            by_target.entry(target).or_default().insert(*slot);
        }
        for (target, slots) in by_target {
            let target = survey
                .head(target)
                .ok_or_else(|| Failure::Failed(format!("{source} is migrating to an unknown node")))?;
            handoff::move_slots(&survey, source, target, &slots, drop).await?;
        }
    }

    let survey = survey.again().await?;
    for node in survey.primaries() {
        let marked: Vec<_> = node.migrating.iter().chain(&node.importing).map(|(slot, _)| *slot).collect();
        return_keys(&survey, node, &marked.iter().copied().collect::<SlotSet>().without(&node.slots)).await?;
        set_slots(node, &marked, "STABLE").await?;
    }
    survey.again().await
}

/// Gives slots that nobody claims an owner.
async fn cover(survey: Survey, slots: &SlotSet) -> Outcome<Survey> {
    if slots.is_empty() {
        return Ok(survey);
    }
    let (slots, mut candidates): (Vec<_>, _) = (slots.iter().collect(), Vec::new());
    for node in survey.primaries() {
        candidates.push((
            node,
            node.peer.count_keys(&slots, &node.peer.databases().await?).await?,
            Vec::new(),
        ));
    }
    for (place, slot) in slots.iter().enumerate() {
        let best = candidates.iter_mut().max_by_key(|(node, keys, _)| {
            (
                keys[place],
                node.importing.iter().any(|(open, _)| open == slot),
                std::cmp::Reverse(node.slots.len()),
            )
        });
        best.ok_or(Failure::Failed("no primary can be reached".to_owned()))?.2.push(*slot);
    }
    for (owner, _, slots) in candidates.iter().filter(|(.., slots)| !slots.is_empty()) {
        set_slots(owner, slots, &format!("NODE {}", owner.id)).await?;
        owner.peer.call("CLUSTER BUMPEPOCH").await?;
        handoff::announce_owner(&survey, owner, slots).await?;
    }
    let survey = survey.again().await?;
    for node in survey.primaries().filter(|_| health::unowned(&survey).is_empty()) {
        wait_until("the cluster to be up", async || {
            Ok(node.peer.info("CLUSTER INFO").await?.get("cluster_state") == "ok")
        })
        .await?;
    }
    Ok(survey)
}

/// Moves a node's keys in slots that are not its own to their owners, whose copies win.
async fn return_keys(survey: &Survey, holder: &Node, slots: &SlotSet) -> Outcome {
    let (slots, databases): (Vec<_>, _) = (slots.iter().collect(), holder.peer.databases().await?);
    let counts = holder.peer.count_keys(&slots, &databases).await?;
    for (slot, _) in slots.into_iter().zip(counts).filter(|(_, keys)| *keys > 0) {
        let Some(owner) = survey.owner(slot) else { continue };
        // Only in an open slot does it take commands on them.
        set_slots(holder, &[slot], &format!("IMPORTING {}", owner.id)).await?;
        for db in &databases {
            return_keys_of(holder, owner, slot, *db).await?;
        }
        set_slots(holder, &[slot], "STABLE").await?;
    }
    Ok(())
}

async fn return_keys_of(holder: &Node, owner: &Node, slot: Slot, db: u32) -> Outcome {
    while let Some((_, keys)) = handoff::some_keys(holder, &[slot], db).await?.pop() {
        let moves = keys.chunks(1).map(|key| handoff::migrate(owner, db, false, key));
        let requests: Vec<_> = [request(&format!("SELECT {db}"))].into_iter().chain(moves).collect();
        for (key, reply) in keys.into_iter().zip(&holder.peer.exchange(&requests).await?[1..]) {
            match reply {
                Frame::Error(error) if error.contains("BUSYKEY") => {
                    _ = holder.peer.pipeline_in(db, [request("ASKING"), vec![b"DEL".to_vec(), key]]).await?
                }
                Frame::Error(error) => {
                    return Err(Failure::Failed(format!(
                        "{holder} cannot move a key of slot {slot}: {error}"
                    )));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
