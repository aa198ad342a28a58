//! The cluster as its nodes describe it. Each has the last word on itself.

use std::collections::BTreeMap;
use std::fmt;

use futures_util::future::join_all;
use slotwise_common::address::Address;
use slotwise_common::cluster_nodes::NodeLine;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::atomic::{self, Job};
use super::failure::{Failure, Outcome};
use super::peer::{Info, Peer, wait_until};

pub(super) struct Node {
    pub(super) peer: Peer,
    /// What it says of itself, or else what others say of it.
    line: NodeLine,
    /// Why it says nothing.
    pub(super) fault: Option<String>,
    pub(super) view: Vec<NodeLine>,
    pub(super) info: Info,
    /// `None` if it has no atomic migration.
    pub(super) jobs: Option<Vec<Job>>,
}

impl std::ops::Deref for Node {
    type Target = NodeLine;

    fn deref(&self) -> &NodeLine {
        &self.line
    }
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.peer.address.to_string())
    }
}

impl Node {
    async fn visit(peer: Peer, line: NodeLine) -> Self {
        let facts = async {
            // In this order, a job that ends meanwhile is seen as under way, or by its result.
            let (jobs, view) = (atomic::jobs(&peer).await?, peer.view().await?);
            if view[0].id != line.id {
                return Err(Failure::Failed(format!("another node is at {} now", peer.address)));
            }
            Ok((view, peer.info("INFO").await?, jobs))
        };
        match facts.await {
            Ok((view, info, jobs)) => Self { peer, line: view[0].clone(), fault: None, view, info, jobs },
            Err(fault) => Self {
                peer,
                line,
                fault: Some(fault.to_string()),
                view: Vec::new(),
                info: Info::default(),
                jobs: None,
            },
        }
    }

    pub(super) fn is_primary(&self) -> bool {
        self.has_flag("master")
    }

    /// `slotwise`, `valkey` or `redis`; empty if it cannot be reached.
    pub(super) fn kind(&self) -> &str {
        match self.info.get("server_name") {
            "" if self.fault.is_none() => "redis",
            name => name,
        }
    }

    pub(super) fn keys(&self) -> u64 {
        self.info.databases().map(|(_, keys)| keys).sum()
    }

    pub(super) fn exports(&self) -> impl Iterator<Item = &Job> {
        self.jobs.iter().flatten().filter(|job| job.is_export)
    }

    /// It has been reset, and the others have yet to forget it.
    fn has_left(&self) -> bool {
        self.view.len() == 1 && self.slots.is_empty()
    }
}

pub(super) struct Survey {
    seed: Address,
    pub(super) seed_id: String,
    /// In the order of their addresses.
    pub(super) nodes: Vec<Node>,
}

impl Survey {
    pub(super) async fn take(seed: &Address) -> Outcome<Self> {
        let (mut nodes, mut unvisited) = (Vec::<Node>::new(), Peer::at(seed).view().await?);
        let seed_id = unvisited[0].id.clone();
        while !unvisited.is_empty() {
            let visit = |line: NodeLine| {
                Node::visit(
                    Peer::at(line.address.as_ref().unwrap_or(&Address::new("unknown.invalid", 0))),
                    line,
                )
            };
            nodes.extend(join_all(unvisited.drain(..).map(visit)).await);
            let heard_of: BTreeMap<_, _> =
                nodes.iter().flat_map(|node| &node.view).map(|line| (&line.id, line)).collect();
            unvisited.extend(
                heard_of.into_values().filter(|line| nodes.iter().all(|node| node.id != line.id)).cloned(),
            );
        }
        nodes.sort_by(|left, right| left.peer.address.cmp(&right.peer.address));
        Ok(Self { seed: seed.clone(), seed_id, nodes })
    }

    pub(super) async fn again(&self) -> Outcome<Self> {
        Self::take(&self.seed).await
    }

    pub(super) fn reachable(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.fault.is_none() && (self.nodes.len() == 1 || !node.has_left()))
    }

    /// Those that can be given slots.
    pub(super) fn primaries(&self) -> impl Iterator<Item = &Node> {
        self.reachable().filter(|node| node.is_primary())
    }

    pub(super) fn replicas_of<'a>(&'a self, primary: &'a Node) -> impl Iterator<Item = &'a Node> {
        self.nodes.iter().filter(|node| node.follows == primary.id)
    }

    pub(super) fn get(&self, id: &str) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The node with this id, or its primary.
    pub(super) fn head(&self, id: &str) -> Option<&Node> {
        self.get(id).map(|node| self.get(&node.follows).unwrap_or(node))
    }

    /// Of the nodes that claim the slot, the one that wins.
    pub(super) fn owner(&self, slot: Slot) -> Option<&Node> {
        self.nodes
            .iter()
            .filter(|node| node.is_primary() && node.slots.contains(slot))
            .max_by_key(|node| node.epoch)
    }

    /// By address, or by the start of its id.
    pub(super) async fn named(&self, name: &str) -> Outcome<&Node> {
        let mut start = name.to_owned();
        if let Ok(address) = name.parse::<Address>() {
            match self
                .nodes
                .iter()
                .filter(|node| node.peer.address == address)
                .min_by_key(|node| node.fault.is_some())
            {
                Some(node) => return Ok(node),
                // It may be known under another name.
                None => start = Peer::at(&address).view().await.map_or(start, |view| view[0].id.clone()),
            }
        }
        match self.nodes.iter().filter(|node| node.id.starts_with(&start)).collect::<Vec<_>>()[..] {
            [node] if !name.is_empty() => Ok(node),
            [] => Err(Failure::Misuse(format!("the cluster has no node {name:?}"))),
            _ => Err(Failure::Misuse(format!("the ids of several nodes start with {name:?}"))),
        }
    }

    pub(super) async fn primary_named(&self, name: &str) -> Outcome<&Node> {
        let node = self.named(name).await?;
        if let Some(fault) = &node.fault {
            return Err(Failure::Unreachable(fault.clone()));
        }
        node.is_primary().then_some(node).ok_or_else(|| Failure::Misuse(format!("{node} is a replica")))
    }

    /// The slots that are on their way to another node, by either method.
    pub(super) fn moving(&self) -> SlotSet {
        let open = self
            .primaries()
            .flat_map(|node| node.migrating.iter().chain(&node.importing))
            .map(|(slot, _)| *slot);
        let jobs =
            self.nodes.iter().flat_map(|node| node.jobs.iter().flatten()).filter(|job| job.is_active());
        open.chain(jobs.flat_map(|job| job.slots.iter())).collect()
    }

    /// The nodes that do not know another, or have it wrong.
    pub(super) fn dissenters(&self) -> impl Iterator<Item = &Node> {
        self.reachable().filter(|node| {
            !self.reachable().all(|other| {
                let is_right = |line: &NodeLine| {
                    line.id == other.id && line.slots == other.slots && line.follows == other.follows
                };
                node.view.iter().any(is_right)
            })
        })
    }

    /// Two nodes that take new epochs unaware of each other could undo each other's moves, so each change waits for this.
    pub(super) async fn agreed(&self) -> Outcome<Self> {
        let mut survey = self.again().await?;
        wait_until("the nodes to agree", async || {
            let is_agreed = survey.dissenters().next().is_none();
            if !is_agreed {
                survey = survey.again().await?;
            }
            Ok(is_agreed)
        })
        .await?;
        Ok(survey)
    }
}
