//! What is wrong with a cluster.

use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::failure::Outcome;
use super::moves::summary;
use super::survey::{Node, Survey};

pub(super) fn unowned(survey: &Survey) -> SlotSet {
    Slot::all().filter(|slot| survey.owner(*slot).is_none()).collect()
}

/// The slots in which a primary has keys that no client is sent to.
pub(super) async fn strays(survey: &Survey, node: &Node) -> Outcome<SlotSet> {
    let slots: Vec<_> =
        Slot::all().collect::<SlotSet>().without(&node.slots).without(&survey.moving()).iter().collect();
    let counts = node.peer.count_keys(&slots, &node.peer.databases().await?).await?;
    Ok(slots.into_iter().zip(counts).filter(|(_, keys)| *keys > 0).map(|(slot, _)| slot).collect())
}

/// Those that show without a look at the keys.
pub(super) fn evident_problems(survey: &Survey) -> Vec<String> {
    let mut problems: Vec<_> = survey
        .nodes
        .iter()
        .filter_map(|node| Some(format!("node {}: {}", node.id, node.fault.as_ref()?)))
        .collect();
    problems.extend(
        Some(unowned(survey))
            .filter(|slots| !slots.is_empty())
            .map(|slots| format!("no node claims {}", summary(&slots))),
    );
    problems.extend(
        survey
            .dissenters()
            .map(|node| format!("{node} disagrees with other nodes about their slots or roles")),
    );
    for node in survey.reachable() {
        if node.is_primary() {
            for (marks, state) in [(&node.migrating, "migrating"), (&node.importing, "importing")]
                .into_iter()
                .filter(|(marks, _)| !marks.is_empty())
            {
                problems.push(format!(
                    "{node} is {state} {}",
                    summary(&marks.iter().map(|(slot, _)| *slot).collect())
                ));
            }
        } else if node.info.get("master_link_status") != "up" {
            problems.push(format!("{node} has no link to its primary"));
        }
        let unsettled = node.exports().filter(|job| job.state == "settling");
        problems.extend(
            unsettled.map(|job| {
                format!("{node} does not know whether the target has taken {}", summary(&job.slots))
            }),
        );
    }
    problems
}

pub(super) async fn problems(survey: &Survey) -> Outcome<Vec<String>> {
    let mut problems = evident_problems(survey);
    for node in survey.primaries() {
        let strays = Some(strays(survey, node).await?).filter(|slots| !slots.is_empty());
        problems.extend(
            strays.map(|slots| format!("{node} has keys in {} that it does not own", summary(&slots))),
        );
    }
    Ok(problems)
}
