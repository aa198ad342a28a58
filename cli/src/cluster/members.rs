//! `create`, `add-node`, `grow`, `remove-node` and `failover`.

use std::path::Path;

use slotwise_common::address::Address;
use slotwise_common::control::Frame;

use super::balance::Goal;
use super::failure::{Failure, Outcome};
use super::formation::{self, Seat, has_reached_primary, is_blank};
use super::moves::{self, summary};
use super::options::{Measure, Method};
use super::peer::{Peer, request, wait_until};
use super::survey::{Node, Survey};
use super::terminal::Terminal;
use crate::up;

pub(super) async fn create(addresses: &[Address], replicas: u8, terminal: &Terminal) -> Outcome {
    let shards = addresses.len() / (1 + usize::from(replicas));
    if shards == 0 || !addresses.len().is_multiple_of(1 + usize::from(replicas)) {
        return Err(Failure::Misuse(format!(
            "{} nodes do not make shards of {}",
            addresses.len(),
            1 + usize::from(replicas)
        )));
    }
    let seat = |(place, address)| Seat {
        peer: Peer::at(address),
        shard: place % shards,
        is_founder: place < shards,
    };
    let (seats, mut views): (Vec<_>, _) = (addresses.iter().enumerate().map(seat).collect(), Vec::new());
    for seat in &seats {
        views.push(seat.peer.view().await?);
    }
    let (is_formed, mut steps) = (views.iter().any(|view| view.len() > 1), Vec::new());
    for (place, (Seat { peer: Peer { address, .. }, shard, is_founder }, view)) in
        seats.iter().zip(&views).enumerate()
    {
        let share = Some(formation::share(*shard, shards)).filter(|_| *is_founder).unwrap_or_default();
        let knows_the_others = view[1..].iter().any(|line| views.iter().any(|other| other[0].id == line.id));
        let objection = match &view[..] {
            [own, ..] if views[..place].iter().any(|other| other[0].id == own.id) => "is named twice",
            [_, _, ..] if !knows_the_others && seats.len() > 1 => "is in another cluster",
            [own] if !own.slots.is_empty() && own.slots != share => "has slots of its own",
            [own] if own.slots.is_empty() && *is_founder && is_formed => {
                "is empty, while the others are a cluster; use add-node"
            }
            [own] if own.slots.is_empty() || seats.len() > 1 => {
                steps.push(match is_founder {
                    true => format!("Make {address} a primary with {}", summary(&share)),
                    false => format!("Make {address} a replica of {}", addresses[*shard]),
                });
                continue;
            }
            _ => continue,
        };
        return Err(Failure::Misuse(format!("{address} {objection}")));
    }
    terminal.propose(&steps)?;
    formation::form(&seats).await?;
    Survey::take(&addresses[0]).await?.agreed().await?;
    terminal.say("The cluster is up.");
    Ok(())
}

/// `rebalance` has the method, if slots are to be moved.
pub(super) async fn add(
    survey: Survey,
    addresses: &[Address],
    primary: Option<&str>,
    rebalance: Option<Option<Method>>,
    terminal: &Terminal,
) -> Outcome {
    let primary = match primary {
        Some(name) => Some(survey.primary_named(name).await?),
        None => None,
    };
    let (newcomers, mut steps): (Vec<_>, _) = (addresses.iter().map(Peer::at).collect(), Vec::new());
    for newcomer in &newcomers {
        let (view, address) = (newcomer.view().await?, &newcomer.address);
        if !view.iter().any(|line| survey.get(&line.id).is_some()) && !is_blank(&view) {
            return Err(Failure::Misuse(format!("{address} has slots, or is in another cluster")));
        }
        steps.extend(survey.get(&view[0].id).is_none().then(|| format!("Join {address} to the cluster")));
        steps.extend(
            primary
                .filter(|primary| primary.id != view[0].follows)
                .map(|primary| format!("Make {address} a replica of {primary}")),
        );
    }
    steps.extend(rebalance.map(|_| "Even out the slots".to_owned()));
    terminal.propose(&steps)?;
    join(&survey, &newcomers, primary).await?;
    settle_in(&survey, rebalance, terminal).await
}

async fn join(survey: &Survey, newcomers: &[Peer], primary: Option<&Node>) -> Outcome {
    // Cluster clients expect every primary to have the functions.
    if let (None, Some(model)) = (primary, survey.primaries().max_by_key(|node| node.slots.len()))
        && let Frame::BulkString(libraries) = model.peer.call("FUNCTION DUMP").await?
        && model.peer.call("FUNCTION LIST").await? != Frame::Array(Vec::new())
    {
        for newcomer in newcomers {
            if is_blank(&newcomer.view().await?) {
                newcomer
                    .pipeline([
                        [request("FUNCTION RESTORE"), vec![libraries.clone()], request("REPLACE")].concat()
                    ])
                    .await?;
            }
        }
    }
    formation::introduce(
        &newcomers.iter().chain(survey.reachable().map(|node| &node.peer)).collect::<Vec<_>>(),
    )
    .await?;
    for newcomer in newcomers {
        if let Some(primary) = primary {
            follow(newcomer, primary).await?;
        }
        wait_until("a new node to serve", async || {
            let has_slots = survey.nodes.iter().any(|node| !node.slots.is_empty());
            Ok(!has_slots || newcomer.info("CLUSTER INFO").await?.get("cluster_state") == "ok")
        })
        .await?;
    }
    Ok(())
}

async fn follow(replica: &Peer, primary: &Node) -> Outcome {
    if replica.view().await?[0].follows != primary.id {
        replica.call(&format!("CLUSTER REPLICATE {}", primary.id)).await?;
    }
    wait_until("a replica to reach its primary", async || has_reached_primary(replica).await).await
}

async fn settle_in(survey: &Survey, rebalance: Option<Option<Method>>, terminal: &Terminal) -> Outcome {
    let survey = survey.agreed().await?;
    match rebalance {
        Some(method) => {
            _ = moves::pursue(survey, &Goal::Balance(Measure::Slots, Vec::new()), method, terminal).await?
        }
        None => terminal.say("Done."),
    }
    Ok(())
}

pub(super) async fn grow(dir: &Path, shards: u16, method: Option<Method>, terminal: &Terminal) -> Outcome {
    let ask = async |shards| {
        let failure =
            |error| Failure::Unreachable(format!("slotwise up in {} (--dir): {error}", dir.display()));
        up::ask_for_shards(dir, shards).await.map_err(failure)
    };
    let present = ask(0).await?.len();
    if present > shards.into() {
        return Err(Failure::Misuse(format!(
            "there are {present} shards already; remove-node takes nodes out"
        )));
    }
    let start = match usize::from(shards) - present {
        0 => None,
        1 => Some("Start a shard, and join it to the cluster".to_owned()),
        more => Some(format!("Start {more} shards, and join them to the cluster")),
    };
    terminal.propose(&start.into_iter().chain(["Even out the slots".to_owned()]).collect::<Vec<_>>())?;
    let (all, mut seed) = (ask(shards).await?, None);
    for address in all.iter().flatten() {
        if seed.is_none()
            && Peer::at(address).view().await.is_ok_and(|view| view.iter().any(|line| !line.slots.is_empty()))
        {
            seed = Some(address);
        }
    }
    let mut survey =
        Survey::take(seed.ok_or(Failure::Unreachable("no node of the cluster answers".to_owned()))?).await?;
    for shard in &all {
        for (place, address) in shard.iter().enumerate() {
            // An interrupted run may have left a replica joined, and not yet following.
            let is_idle = |node: &Node| {
                node.fault.is_none()
                    && node.is_primary()
                    && node.slots.is_empty()
                    && survey.replicas_of(node).next().is_none()
            };
            if survey.named(&address.to_string()).await.map_or(true, is_idle) {
                let founder = survey.named(&shard[0].to_string()).await.ok().filter(|_| place > 0);
                join(&survey, &[Peer::at(address)], founder.and_then(|founder| survey.head(&founder.id)))
                    .await?;
                survey = survey.agreed().await?;
            }
        }
    }
    settle_in(&survey, Some(method), terminal).await
}

pub(super) async fn remove(
    survey: Survey,
    names: &[String],
    is_forced: bool,
    method: Option<Method>,
    terminal: &Terminal,
) -> Outcome {
    let (mut ids, mut steps) = (Vec::new(), Vec::new());
    for name in names {
        let node = match (survey.named(name).await, name.parse()) {
            (Err(_), Ok(address)) if Peer::at(&address).view().await.is_ok_and(|view| is_blank(&view)) => {
                continue;
            }
            (node, _) => node?,
        };
        if let Some(fault) = node.fault.as_ref().filter(|_| !node.slots.is_empty()) {
            if !is_forced {
                return Err(Failure::Unreachable(format!("{fault}; --force gives up the keys of its slots")));
            }
            steps.push(format!(
                "Give up the keys of {}, which fix can then give a new owner",
                summary(&node.slots)
            ));
        }
        ids.push(node.id.clone());
        steps.push(format!("Take {node} out of the cluster, and give its replicas other primaries"));
    }
    let goal = Goal::Drain(ids.clone());
    let moves = moves::describe(&survey, &goal, method).await?;
    terminal.propose(&[&moves[..], &steps].concat())?;
    let survey =
        if moves.is_empty() { survey } else { moves::carry_out(survey, &goal, method, terminal).await? };

    let (leaving, staying): (Vec<_>, Vec<_>) =
        survey.nodes.iter().filter(|node| node.fault.is_none()).partition(|node| ids.contains(&node.id));
    let mut homes: Vec<_> = staying
        .iter()
        .filter(|node| node.is_primary())
        .map(|node| (survey.replicas_of(node).count(), *node))
        .collect();
    for node in leaving.iter().filter(|node| node.is_primary()) {
        // Another shard may still have to ask it whether a transaction has committed.
        let is_spent =
            async || Ok(matches!(node.peer.info("INFO stats").await?.get("cross_slot_decisions"), "" | "0"));
        wait_until(&format!("all shards to hear of the transactions that {node} has decided"), is_spent)
            .await?;
    }
    for orphan in staying.iter().filter(|node| ids.contains(&node.follows)) {
        let home = homes
            .iter_mut()
            .min_by_key(|(replicas, _)| *replicas)
            .ok_or(Failure::Misuse(format!("no primary is left for {orphan}")))?;
        home.0 += 1;
        follow(&orphan.peer, home.1).await?;
    }
    // Whenever this is interrupted, the seed still leads to whatever is left to do.
    for node in leaving.iter().filter(|node| node.id != survey.seed_id) {
        node.peer.call("CLUSTER RESET SOFT").await?;
    }
    let forget: Vec<_> = ids.iter().map(|id| request(&format!("CLUSTER FORGET {id}"))).collect();
    for node in &staying {
        // It may have heard from another.
        node.peer.exchange(&forget).await?;
        if node.peer.view().await?.iter().any(|line| ids.contains(&line.id)) {
            node.peer.pipeline(forget.clone()).await?;
        }
    }
    for seed in leaving.iter().filter(|node| node.id == survey.seed_id) {
        seed.peer.call("CLUSTER RESET SOFT").await?;
    }
    terminal.say("Done. The removed nodes are still running.");
    Ok(())
}

pub(super) async fn fail_over(
    survey: Survey,
    name: &str,
    mode: Option<&str>,
    terminal: &Terminal,
) -> Outcome {
    let node = survey.named(name).await?;
    let step = survey.get(&node.follows).map(|primary| format!("Have {node} take the place of {primary}"));
    terminal.propose(step.as_slice())?;
    if !node.is_primary() {
        node.peer.call(format!("CLUSTER FAILOVER {}", mode.unwrap_or_default()).trim_end()).await?;
        wait_until("the replica to be promoted", async || Ok(node.peer.view().await?[0].has_flag("master")))
            .await?;
    }
    survey.agreed().await?;
    terminal.say(format!("{node} is a primary."));
    Ok(())
}
