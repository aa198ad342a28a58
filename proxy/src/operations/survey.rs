//! Reading whole slots while they may be moving.
//!
//! The proxy's map can be out of date, and a node's keys prove nothing about a slot that it does not
//! wholly own. So each question goes in one transaction with CLUSTER NODES, which says what the node
//! owned at that very moment.

use std::time::Instant;

use futures_util::future::try_join_all;
use hashbrown::{HashMap, HashSet};
use slotwise_common::address::Address;
use slotwise_common::resp::{Element, elements};
use slotwise_common::slot::Slot;

use super::fan_out::Scope;
use super::{Task, checked};
use crate::backend::{Attempts, Fault, Refusal};
use crate::topology::{Claim, View};
use crate::worker::Outbound;

/// More keys than any slot can hold.
const ALL_KEYS: usize = i32::MAX as usize;

/// A node's replies, and what it owned as it gave them.
pub(super) struct Report {
    pub(super) node: Address,
    pub(super) view: View,
    pub(super) replies: Vec<Vec<u8>>,
}

/// Why a round of questions has to be repeated, or cannot be.
pub(super) enum Setback {
    Retry(Refusal, Option<Address>),
    Error(String),
}

impl From<String> for Setback {
    fn from(error: String) -> Self {
        Self::Error(error)
    }
}

/// Repeats `round`, which must do no harm when repeated, until it succeeds or the time is up.
pub(super) async fn persist<T>(
    task: &Task<'_>,
    mut round: impl AsyncFnMut() -> Result<T, Setback>,
) -> Result<T, String> {
    let mut attempts = Attempts::since(Instant::now());
    loop {
        match round().await {
            Ok(result) => return Ok(result),
            Err(Setback::Error(error)) => return Err(error),
            Err(Setback::Retry(refusal, node)) => {
                task.worker.pause(&mut attempts, refusal, node.as_ref()).await?
            }
        }
    }
}

/// One reply of a node. Not being reached, and loading, are reasons to try again.
pub(super) fn received(node: &Address, reply: Result<Vec<u8>, Fault>) -> Result<Vec<u8>, Setback> {
    let reply = reply.map_err(|fault| Setback::Retry(Refusal::Undelivered(fault), Some(node.clone())))?;
    match Refusal::of_reply(&reply, None, node) {
        Some(refusal) => Err(Setback::Retry(refusal, Some(node.clone()))),
        None => Ok(checked(reply)?),
    }
}

pub(super) fn view_in(reply: &[u8], node: &Address) -> Result<View, String> {
    Element::text_of(reply)
        .and_then(|text| View::parse(text, node))
        .ok_or_else(|| format!("ERR node {node} gave an unreadable CLUSTER NODES"))
}

pub(super) async fn report(
    task: &Task<'_>,
    node: &Address,
    questions: Vec<Outbound>,
) -> Result<Report, Setback> {
    let request = Outbound::transaction([Outbound::new(&["CLUSTER", "NODES"])].into_iter().chain(questions));
    let reply = received(node, task.worker.ask(node, task.dialect.plain(), &request).await)?;
    let mut replies = elements(&reply);
    let view = view_in(replies.next().unwrap_or_default(), node)?;
    Ok(Report {
        node: node.clone(),
        view,
        replies: replies.map(|reply| checked(reply.to_vec())).collect::<Result<_, _>>()?,
    })
}

/// Asks every shard the same.
pub(super) async fn reports(task: &Task<'_>, questions: &[Outbound]) -> Result<Vec<Report>, String> {
    persist(task, async || {
        let nodes = task.worker.nodes(Scope::Shards).await?;
        try_join_all(nodes.iter().map(|node| report(task, node, questions.to_vec()))).await
    })
    .await
}

/// Asks each slot's owner about it. A slot that the node turns out not to hold whole gets `None`.
pub(super) async fn by_slot(
    task: &Task<'_>,
    slots: &[Slot],
    question: impl Fn(Slot) -> Outbound,
) -> Result<Vec<Option<Vec<u8>>>, String> {
    persist(task, async || {
        let topology = task.worker.shared.atlas.load();
        let mut places_by_node: HashMap<_, Vec<_>> = HashMap::new();
        for (place, slot) in slots.iter().enumerate() {
            let owner = topology.owner(*slot).ok_or(Setback::Retry(Refusal::NoRoute, None))?;
            places_by_node.entry(&owner.address).or_default().push(place);
        }
        let ask = |(node, places): (&&Address, &Vec<usize>)| {
            let (node, questions) =
                (Address::clone(node), places.iter().map(|place| question(slots[*place])).collect());
            async move { report(task, &node, questions).await }
        };
        let mut answers = vec![None; slots.len()];
        for (report, places) in
            try_join_all(places_by_node.iter().map(ask)).await?.into_iter().zip(places_by_node.values())
        {
            for (place, reply) in places.iter().zip(report.replies) {
                answers[*place] = (report.view.claim(slots[*place]) == Claim::Whole).then_some(reply);
            }
        }
        Ok(answers)
    })
    .await
}

pub(super) fn keys_question(slot: Slot, limit: usize) -> Outbound {
    Outbound::new(&["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), &limit.to_string()])
}

pub(super) fn texts(reply: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    elements(reply).filter_map(Element::text_of).map(<[u8]>::to_vec)
}

/// Asks the nodes that hold a slot, a migration's source before its target: the way the keys go.
pub(super) async fn follow(
    task: &Task<'_>,
    slot: Slot,
    questions: &[Outbound],
) -> Result<Vec<Report>, String> {
    let atlas = &task.worker.shared.atlas;
    persist(task, async || {
        let owner = atlas.load().owner(slot).ok_or(Setback::Retry(Refusal::NoRoute, None))?.address.clone();
        let source = report(task, &owner, questions.to_vec()).await?;
        match source.view.claim(slot) {
            Claim::Whole => return Ok(vec![source]),
            Claim::Migrating(Some(target)) => {
                let target = report(task, &target, questions.to_vec()).await?;
                if matches!(target.view.claim(slot), Claim::Importing | Claim::Whole) {
                    return Ok(vec![source, target]);
                }
            }
            _ => source.view.owner(slot).into_iter().for_each(|owner| atlas.patch(slot, owner)),
        }
        Err(Setback::Retry(Refusal::TryAgain, Some(owner)))
    })
    .await
}

/// One slot's keys, wherever they are, up to `limit` from each node.
pub(super) async fn listing(task: &Task<'_>, slot: Slot, limit: usize) -> Result<HashSet<Vec<u8>>, String> {
    let reports = follow(task, slot, &[keys_question(slot, limit)]).await?;
    Ok(reports.iter().flat_map(|report| &report.replies).flat_map(|reply| texts(reply)).collect())
}

pub(super) async fn whole_slot(task: &Task<'_>, slot: Slot) -> Result<HashSet<Vec<u8>>, String> {
    listing(task, slot, ALL_KEYS).await
}

/// The slots that none of these reports holds whole.
pub(super) fn unsettled(reports: &[Report]) -> impl Iterator<Item = Slot> {
    Slot::all().filter(|slot| reports.iter().all(|report| report.view.claim(*slot) != Claim::Whole))
}

/// The nodes that have keys of these slots now.
pub(super) async fn holders(task: &Task<'_>, slots: &[Slot]) -> Result<Vec<Address>, String> {
    let topology = task.worker.shared.atlas.load();
    let owners: HashSet<_> =
        slots.iter().filter_map(|slot| topology.owner(*slot)).map(|owner| &owner.address).collect();
    let reports =
        futures_util::future::join_all(owners.into_iter().map(|node| report(task, node, Vec::new()))).await;
    let mut holders = HashSet::new();
    for slot in slots {
        match reports.iter().flatten().find(|report| report.view.claim(*slot) == Claim::Whole) {
            Some(report) => drop(holders.insert(report.node.clone())),
            None => holders.extend(follow(task, *slot, &[]).await?.into_iter().map(|report| report.node)),
        }
    }
    Ok(holders.into_iter().collect())
}
