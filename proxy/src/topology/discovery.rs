//! Keeps the snapshot current by asking nodes, on the main thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use hashbrown::{HashMap, HashSet};
use slotwise_common::address::Address;
use slotwise_common::control::ControlConnection;

use super::view::View;
use super::{Atlas, Topology};
use crate::settings::{ReadFrom, Setup};

/// The least time between two refreshes, however many redirects call for one.
const DEBOUNCE: Duration = Duration::from_millis(50);

/// Runs for the life of the proxy. Until a seed answers with slots, it goes on asking.
pub(crate) async fn discover(atlas: &Atlas, settings: &Setup) {
    let mut discovery = Discovery {
        atlas,
        settings,
        links: HashMap::new(),
        unreachable: Vec::new(),
        ids: HashSet::new(),
        spans: HashMap::new(),
        turn: 0,
    };
    let mut last_problem = None;
    loop {
        let problem = discovery.refresh().await.err();
        atlas.refreshes[usize::from(problem.is_some())].add(1);
        if problem != last_problem {
            match &problem {
                Some(problem) => tracing::warn!(?problem, "waiting for the cluster"),
                None => tracing::info!("the cluster answers"),
            }
        }
        tokio::time::sleep(DEBOUNCE).await;
        let pause = if problem.is_some() {
            DEBOUNCE * 4
        } else {
            settings.refresh_interval.0.saturating_sub(DEBOUNCE)
        };
        let _ = tokio::time::timeout(pause, atlas.outdated.notified()).await;
        last_problem = problem;
    }
}

struct Discovery<'a> {
    atlas: &'a Atlas,
    settings: &'a Setup,
    links: HashMap<Address, ControlConnection>,
    unreachable: Vec<Address>,
    /// The ids of the cluster's nodes. An address can pass to a node of another cluster.
    ids: HashSet<String>,
    /// Whether a node runs transactions across slots, for those that have been asked since they were last out of reach.
    spans: HashMap<Address, bool>,
    /// Members take turns at being asked first.
    turn: usize,
}

impl Discovery<'_> {
    /// A quiet cluster costs one request. More nodes are asked only where they have something to settle.
    async fn refresh(&mut self) -> Result<(), String> {
        let doubted =
            [std::mem::take(&mut self.unreachable), std::mem::take(&mut self.atlas.suspects.lock())].concat();
        let first = self.first_view(&doubted).await?;
        let mut witnesses = [self.atlas.load().witnesses(&first), doubted].concat();
        if self.settings.read_from == ReadFrom::Replica {
            let replicas = first.nodes.iter().filter(|node| !node.is_primary && !node.has_failed);
            witnesses.extend(replicas.map(|node| node.address.clone()));
        }
        witnesses.sort();
        witnesses.dedup();
        witnesses.retain(|node| *node != first.myself().address && !self.unreachable.contains(node));
        self.ids = first.nodes.iter().map(|node| node.id.clone()).collect();
        let mut views = vec![first];
        let answers = self.ask(witnesses).await;
        views.extend(answers.into_iter().flatten().filter(|view| self.is_ours(view)));

        let (old, new) = (self.atlas.load(), self.atlas.load().merged(&views, &self.unreachable));
        self.ask_about_spans(&new).await;
        if old.members != new.members {
            let down: Vec<_> = new
                .members
                .iter()
                .filter(|member| !member.is_healthy)
                .map(|member| member.address.to_string())
                .collect();
            tracing::info!(nodes = new.members.len(), ?down, "the cluster's members changed");
        }
        self.links.retain(|address, _| new.member(address).is_some());
        self.unreachable.retain(|address| new.member(address).is_some());
        if *old != new {
            // A patch that this overwrites has asked for another refresh.
            self.atlas.current.store(Arc::new(new));
        }
        Ok(())
    }

    async fn ask_about_spans(&mut self, topology: &Topology) {
        let (settings, shards) = (self.settings, topology.shards());
        let is_healthy = |node: &Address| topology.member(node).is_some_and(|member| member.is_healthy);
        self.spans.retain(|node, _| is_healthy(node));
        let new =
            shards.iter().filter(|member| member.is_healthy && !self.spans.contains_key(&member.address));
        let ask = async |node: &Address| {
            let mut link =
                ControlConnection::open(node, &settings.to_nodes, settings.connect_timeout.0).await.ok()?;
            link.send_request(&["SPAN", "HELLO"]).await.ok()?;
            Some((node.clone(), link.receive_bytes().await.ok()?.starts_with(b":")))
        };
        let answers = join_all(new.map(|member| ask(&member.address))).await;
        self.spans.extend(answers.into_iter().flatten());
        let known: Vec<_> = shards.iter().filter_map(|member| self.spans.get(&member.address)).collect();
        if !known.is_empty() {
            self.atlas.has_foreign_shard.store(known.contains(&&false), Relaxed);
            self.atlas.has_slotwise_shard.store(known.contains(&&true), Relaxed);
        }
    }

    fn is_ours(&self, view: &View) -> bool {
        view.knows_slots() && view.nodes.iter().any(|node| self.ids.contains(&node.id))
    }

    /// Asks the members one by one, the trustworthy first, and then the seeds.
    async fn first_view(&mut self, doubted: &[Address]) -> Result<View, String> {
        let topology = self.atlas.load();
        let mut members = topology.shards();
        self.turn += 1;
        let start = self.turn % members.len().max(1);
        members.rotate_left(start);
        members.extend(topology.members.iter().filter(|member| !member.is_primary));
        members.sort_by_key(|member| !member.is_healthy || doubted.contains(&member.address));
        let mut problem = String::new();
        let seeds = self.settings.seeds.iter().map(|seed| (&seed.address, true));
        for (node, is_seed) in members.into_iter().map(|member| (&member.address, false)).chain(seeds) {
            match self.ask(vec![node.clone()]).await.pop() {
                Some(Ok(view)) if self.is_ours(&view) || is_seed && view.knows_slots() => return Ok(view),
                Some(Err(error)) => problem = format!("{node}: {error}"),
                _ => problem = format!("{node} knows no slots of this cluster"),
            }
        }
        Err(problem)
    }

    async fn ask(&mut self, nodes: Vec<Address>) -> Vec<std::io::Result<View>> {
        let (patience, reads_from_replicas) =
            (self.settings.connect_timeout.0, self.settings.read_from == ReadFrom::Replica);
        let access = &self.settings.to_nodes;
        let asks = nodes.iter().map(|node| (node, self.links.remove(node))).map(|(node, link)| async move {
            let mut link = match link.filter(ControlConnection::is_reusable) {
                Some(link) => link,
                None => ControlConnection::open(node, access, patience).await?,
            };
            let text = link.call_text(&["CLUSTER", "NODES"]).await?;
            let mut view = View::parse(text.as_bytes(), node)
                .ok_or_else(|| std::io::Error::other("CLUSTER NODES is unreadable"))?;
            if reads_from_replicas && !view.myself().is_primary {
                view.is_in_step =
                    link.call_text(&["INFO", "replication"]).await?.contains("master_link_status:up");
            }
            Ok((link, view))
        });
        let answers = join_all(asks.collect::<Vec<_>>()).await;
        let record = |(node, answer): (Address, std::io::Result<_>)| match answer {
            Ok((link, view)) => {
                self.links.insert(node, link);
                Ok(view)
            }
            Err(error) => {
                self.unreachable.push(node);
                Err(error)
            }
        };
        nodes.into_iter().zip(answers).map(record).collect()
    }
}
