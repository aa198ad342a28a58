//! From a goal to its moves, and through them one at a time.

use serde_json::json;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::balance::{Goal, Move, Shard};
use super::failure::{Failure, Outcome};
use super::options::{Measure, Method};
use super::survey::{Node, Survey};
use super::terminal::Terminal;
use super::{atomic, handoff, repair};

/// A plan names at most this many runs of a move.
const SHOWN_RUNS: usize = 6;

struct Step<'a> {
    source: &'a Node,
    target: &'a Node,
    slots: SlotSet,
    method: Method,
}

pub(super) fn summary(slots: &SlotSet) -> String {
    let runs: Vec<_> = slots.runs().take(SHOWN_RUNS).map(|run| run.to_string()).collect();
    let (noun, more) = (
        if slots.len() == 1 { "slot" } else { "slots" },
        if slots.runs().len() > SHOWN_RUNS { ", ..." } else { "" },
    );
    format!("{} {noun} ({}{more})", slots.len(), runs.join(", "))
}

impl Step<'_> {
    fn describe(&self) -> String {
        let method = if self.method == Method::Atomic { "atomically" } else { "with SETSLOT" };
        format!("Move {} from {} to {} {method}", summary(&self.slots), self.source, self.target)
    }

    async fn take(&self, survey: &Survey, terminal: &Terminal) -> Outcome {
        let Self { source, target, slots, method } = self;
        let progress = terminal.progress(format!("{source} -> {target}"), slots.len());
        match method {
            Method::Atomic => atomic::move_slots(source, target, slots, &progress).await?,
            Method::Setslot => {
                handoff::move_slots(survey, source, target, slots, |done| progress.reach(done)).await?
            }
        }
        let (seconds, method) = (progress.finish(), format!("{method:?}").to_lowercase());
        terminal.record("moves", [json!({"from": source.id, "to": target.id, "slots": slots.to_string(), "method": method, "seconds": seconds})]);
        Ok(())
    }
}

/// The primaries' slots as they will be when the migrations under way have ended.
fn shards(survey: &Survey) -> Vec<Shard> {
    let mut bound_for = vec![None; Slot::COUNT];
    for node in survey.primaries() {
        let exported = node
            .exports()
            .filter(|job| job.is_active())
            .flat_map(|job| job.slots.iter().map(|slot| (slot, &job.target)));
        for (slot, target) in node.migrating.iter().map(|(slot, target)| (*slot, target)).chain(exported) {
            bound_for[slot.index()] = survey.head(target);
        }
    }
    let owners: Vec<_> =
        Slot::all().map(|slot| bound_for[slot.index()].or_else(|| survey.owner(slot))).collect();
    let slots = |node: &Node| {
        Slot::all().filter(|slot| owners[slot.index()].is_some_and(|owner| owner.id == node.id)).collect()
    };
    survey.primaries().map(|node| Shard { id: node.id.clone(), slots: slots(node) }).collect()
}

async fn plan<'a>(survey: &'a Survey, goal: &Goal, method: Option<Method>) -> Outcome<Vec<Step<'a>>> {
    let (primaries, mut keys): (Vec<_>, _) = (survey.primaries().collect(), vec![0; Slot::COUNT]);
    let silent_owner =
        survey.nodes.iter().filter(|node| !node.slots.is_empty()).find_map(|node| node.fault.clone());
    if let (Goal::Balance(..), Some(fault)) = (goal, silent_owner) {
        return Err(Failure::Unreachable(fault));
    }
    for node in primaries.iter().filter(|_| matches!(goal, Goal::Balance(Measure::Keys, _))) {
        let slots: Vec<_> = node.slots.iter().collect();
        let counts = node.peer.count_keys(&slots, &node.peer.databases().await?).await?;
        slots.iter().zip(counts).for_each(|(slot, count)| keys[slot.index()] = count);
    }
    let step = |Move { from, to, slots }| {
        let (source, target) = (primaries[from], primaries[to]);
        if source.kind() == "valkey" && source.jobs.is_some() && target.kind() == "redis" {
            return Err(Failure::Misuse(format!(
                "{target} cannot read the keys that Valkey 9 sends; move the slots by way of a Slotwise node"
            )));
        }
        let method = match (method, atomic::objection(source, target)) {
            (Some(Method::Atomic), Some(objection)) => return Err(Failure::Misuse(objection)),
            (None, Some(_)) => Method::Setslot,
            (method, _) => method.unwrap_or(Method::Atomic),
        };
        Ok(Step { source, target, slots, method })
    };
    goal.plan(&shards(survey), &keys)
        .map_err(|reason| Failure::Misuse(reason.to_owned()))?
        .into_iter()
        .map(step)
        .collect()
}

/// What reaching the goal takes, in words.
pub(super) async fn describe(survey: &Survey, goal: &Goal, method: Option<Method>) -> Outcome<Vec<String>> {
    let unfinished = Some(survey.moving()).filter(|moving| !moving.is_empty());
    let unfinished = unfinished.map(|moving| format!("Finish moving {}", summary(&moving)));
    Ok(unfinished.into_iter().chain(plan(survey, goal, method).await?.iter().map(Step::describe)).collect())
}

pub(super) async fn pursue(
    survey: Survey,
    goal: &Goal,
    method: Option<Method>,
    terminal: &Terminal,
) -> Outcome<Survey> {
    let steps = describe(&survey, goal, method).await?;
    terminal.propose(&steps)?;
    let survey = if steps.is_empty() { survey } else { carry_out(survey, goal, method, terminal).await? };
    terminal.say(if steps.is_empty() { "No slot has to move." } else { "Done." });
    Ok(survey)
}

/// What an interrupted run has left is finished first, and the plan is made again from there.
pub(super) async fn carry_out(
    survey: Survey,
    goal: &Goal,
    method: Option<Method>,
    terminal: &Terminal,
) -> Outcome<Survey> {
    let survey = repair::finish_migrations(survey, terminal).await?.agreed().await?;
    for step in plan(&survey, goal, method).await? {
        step.take(&survey, terminal).await?;
        survey.agreed().await?;
    }
    survey.again().await
}
