//! Moving slots with CLUSTER MIGRATESLOTS.

use std::collections::HashSet;

use slotwise_common::control::{self, Frame};
use slotwise_common::slot_set::SlotSet;

use super::failure::{Failure, Outcome};
use super::peer::{POLL_PERIOD, Peer, request, wait_until};
use super::survey::{Node, Survey};
use super::terminal::{Progress, Terminal};

/// Valkey does not say how far a job has come, so it gets several.
const VALKEY_JOB_SLOTS: usize = 1024;

/// An entry of CLUSTER GETSLOTMIGRATIONS.
#[derive(Clone)]
pub(super) struct Job {
    pub(super) name: String,
    pub(super) is_export: bool,
    pub(super) slots: SlotSet,
    pub(super) target: String,
    pub(super) state: String,
    pub(super) message: String,
}

impl Job {
    fn read(entry: &Frame) -> Option<Self> {
        let Frame::Array(fields) = entry else { return None };
        let field = |name: &str| {
            let [_, value] = fields
                .as_chunks()
                .0
                .iter()
                .find(|[found, _]| control::text(found).is_some_and(|found| found == name))?;
            control::text(value)
        };
        Some(Self {
            name: field("name")?,
            is_export: field("operation")? == "EXPORT",
            slots: field("slot_ranges")?.replace(' ', ",").parse().ok()?,
            target: field("target_node").unwrap_or_default(),
            state: field("state")?,
            message: field("message")?,
        })
    }

    pub(super) fn is_active(&self) -> bool {
        !["success", "failed", "cancelled"].contains(&self.state.as_str())
    }

    /// The share of its keys that a Slotwise source has sent.
    pub(super) async fn share_done(&self, source: &Peer) -> Outcome<Option<f64>> {
        let (info, field) = (source.info("INFO migrations").await?, format!("migration_{}", self.name));
        let figures = info.figure(&field, "keys").zip(info.figure(&field, "expected_keys"));
        Ok(figures.map(|(keys, expected)| (keys as f64 / expected.max(1) as f64).min(1.0)))
    }
}

/// The newest first. `None` if the node does not know the command.
pub(super) async fn jobs(peer: &Peer) -> Outcome<Option<Vec<Job>>> {
    Ok(match &peer.exchange(&[request("CLUSTER GETSLOTMIGRATIONS")]).await?[0] {
        Frame::Array(entries) => Some(entries.iter().filter_map(Job::read).collect()),
        _ => None,
    })
}

/// Why slots cannot, or should not, go from the one to the other atomically.
pub(super) fn objection(source: &Node, target: &Node) -> Option<String> {
    if let Some(node) = [source, target].into_iter().find(|node| node.jobs.is_none()) {
        Some(format!("{node} has no atomic migration"))
    } else if source.kind() != target.kind() {
        Some(format!("{source} and {target} are servers of different kinds"))
    } else if source.kind() == "valkey" && source.info.databases().any(|(db, _)| db != 0) {
        Some(format!(
            "{source} has keys outside database 0, with which Valkey's atomic migration loses writes"
        ))
    } else {
        None
    }
}

pub(super) async fn move_slots(
    source: &Node,
    target: &Node,
    slots: &SlotSet,
    progress: &Progress<'_>,
) -> Outcome {
    let (slots, mut done): (Vec<_>, _) = (slots.iter().collect(), 0);
    for batch in slots.chunks(if source.kind() == "valkey" { VALKEY_JOB_SLOTS } else { usize::MAX }) {
        let batch: SlotSet = batch.iter().copied().collect();
        let earlier: HashSet<_> =
            jobs(&source.peer).await?.into_iter().flatten().map(|job| job.name).collect();
        let ranges: String = batch.runs().map(|run| format!(" {} {}", run.first, run.last)).collect();
        source.peer.call(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE{ranges} NODE {}", target.id)).await?;
        let report = |share: f64| progress.reach(done + (share * batch.len() as f64) as usize);
        follow(source, |job| job.slots == batch && !earlier.contains(&job.name), report).await?;
        wait_until("the target to finish its import", async || {
            let mut imports = jobs(&target.peer).await?.into_iter().flatten();
            Ok(!imports.any(|job| job.slots == batch && job.is_active()))
        })
        .await?;
        // A node with a short list may have forgotten how the job ended.
        if !batch.without(&target.peer.view().await?[0].slots).is_empty() {
            return Err(Failure::Failed(format!("{target} has not got the slots {batch}")));
        }
        done += batch.len();
    }
    Ok(())
}

/// Waits for the end of one of a node's exports.
pub(super) async fn follow(source: &Node, is_wanted: impl Fn(&Job) -> bool, report: impl Fn(f64)) -> Outcome {
    while let Some(job) =
        jobs(&source.peer).await?.into_iter().flatten().find(|job| job.is_export && is_wanted(job))
    {
        match job.state.as_str() {
            "success" => break,
            _ if job.is_active() => report(job.share_done(&source.peer).await?.unwrap_or(0.0)),
            state => {
                return Err(Failure::Failed(format!(
                    "the migration from {source} has ended as {state}. {}",
                    job.message
                )));
            }
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
    Ok(())
}

pub(super) async fn cancel(survey: &Survey, only: Option<&str>, terminal: &Terminal) -> Outcome {
    let mut sources: Vec<_> = survey.primaries().collect();
    if let Some(name) = only {
        sources = vec![survey.primary_named(name).await?];
    }
    sources.retain(|source| source.exports().any(Job::is_active));
    terminal.propose(
        &sources.iter().map(|source| format!("Cancel the migrations from {source}")).collect::<Vec<_>>(),
    )?;
    for source in &sources {
        let outcome = source.peer.call("CLUSTER CANCELSLOTMIGRATIONS").await;
        // They may have ended meanwhile.
        if jobs(&source.peer).await?.iter().flatten().any(|job| job.is_export && job.is_active()) {
            outcome?;
        }
    }
    terminal.say(if sources.is_empty() { "No atomic migration is under way." } else { "Done." });
    if survey.primaries().any(|node| !node.migrating.is_empty()) {
        terminal
            .say("Slots that SETSLOT has opened cannot be called off; slotwise cluster fix finishes them.");
    }
    Ok(())
}
