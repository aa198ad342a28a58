//! Makes a cluster of given nodes, or goes on from wherever an earlier run got to.

use slotwise_common::cluster_nodes::NodeLine;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::{Run, SlotSet};

use super::failure::{Failure, Outcome};
use super::peer::{POLL_PERIOD, Peer, wait_until};

/// A node, and its place in a new cluster.
pub(crate) struct Seat {
    pub(crate) peer: Peer,
    pub(crate) shard: usize,
    /// Each shard has one, which begins as its primary.
    pub(crate) is_founder: bool,
}

pub(super) fn share(shard: usize, shards: usize) -> SlotSet {
    (shard * Slot::COUNT / shards..(shard + 1) * Slot::COUNT / shards)
        .map(|index| Slot::from_low_bits(index as u64))
        .collect()
}

pub(super) fn is_blank(view: &[NodeLine]) -> bool {
    view.len() == 1 && view[0].slots.is_empty()
}

/// Returns whether any node was given its slots just now.
pub(crate) async fn form(seats: &[Seat]) -> Outcome<bool> {
    let (shards, mut views) = (seats.iter().filter(|seat| seat.is_founder).count(), Vec::new());
    for Seat { peer, .. } in seats {
        while peer.info("INFO persistence").await?.get("loading") == "1" {
            tokio::time::sleep(POLL_PERIOD).await;
        }
        views.push(peer.view().await?);
    }
    // All get their slots before any meet. So beside a node that has met others, a blank founder has been removed.
    let is_unformed = views.iter().all(|view| view.len() == 1 && view[0].slots.len() < Slot::COUNT);
    let founder_of = |seat: &Seat| {
        seats.iter().position(|other| other.is_founder && other.shard == seat.shard).unwrap_or(0)
    };
    let mut members = Vec::new();
    for (seat, view) in seats.iter().zip(&views) {
        if !is_unformed && is_blank(view) && is_blank(&views[founder_of(seat)]) {
            continue;
        } else if is_unformed && seat.is_founder && is_blank(view) {
            if view[0].epoch == 0 {
                seat.peer.call(&format!("CLUSTER SET-CONFIG-EPOCH {}", seat.shard + 1)).await?;
            }
            for Run { first, last } in share(seat.shard, shards).runs() {
                seat.peer.call(&format!("CLUSTER ADDSLOTSRANGE {first} {last}")).await?;
            }
        }
        members.push(seat);
    }
    introduce(&members.iter().map(|seat| &seat.peer).collect::<Vec<_>>()).await?;
    for seat in members.iter().filter(|seat| !seat.is_founder) {
        let (view, founder) = (seat.peer.view().await?, &views[founder_of(seat)][0].id);
        let is_idle = view[0].has_flag("master")
            && view[0].slots.is_empty()
            && view.iter().all(|line| line.follows != view[0].id);
        if let Some(founder) = view.iter().find(|line| line.id == *founder).filter(|_| is_idle) {
            seat.peer
                .call(&format!(
                    "CLUSTER REPLICATE {}",
                    if founder.has_flag("master") { &founder.id } else { &founder.follows }
                ))
                .await?;
        }
    }
    for Seat { peer, .. } in members {
        let what = format!("{} to see a working cluster", peer.address);
        wait_until(&what, async || {
            Ok(peer.info("CLUSTER INFO").await?.get("cluster_state") == "ok"
                && has_reached_primary(peer).await?)
        })
        .await?;
    }
    Ok(is_unformed)
}

/// A full sync may take long, and is not waited for.
pub(super) async fn has_reached_primary(peer: &Peer) -> Outcome<bool> {
    let replication = peer.info("INFO replication").await?;
    Ok(replication.get("master_link_status") != "down" || replication.get("master_sync_in_progress") == "1")
}

/// Has each know all the others. That also tells a resumed cluster of changed addresses.
pub(super) async fn introduce(peers: &[&Peer]) -> Outcome {
    let mut ids = Vec::new();
    for peer in peers {
        ids.push(peer.view().await?.swap_remove(0).id);
    }
    for peer in peers {
        let view = peer.view().await?;
        for (other, id) in peers.iter().zip(&ids).filter(|(_, id)| **id != view[0].id) {
            // CLUSTER MEET takes no host name.
            let address = other.address.resolve().await.map_err(|error| {
                Failure::Unreachable(format!("cannot resolve {}: {error}", other.address))
            })?;
            if !view.iter().any(|line| {
                line.id == *id && line.address.iter().any(|known| [&address, &other.address].contains(&known))
            }) {
                peer.call(&format!("CLUSTER MEET {} {}", address.host, address.port)).await?;
            }
        }
    }
    for peer in peers {
        wait_until(&format!("{} to know the others", peer.address), async || {
            let view = peer.view().await?;
            Ok(ids.iter().all(|id| view.iter().any(|line| line.id == *id && line.address.is_some())))
        })
        .await?;
    }
    Ok(())
}
