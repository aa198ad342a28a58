//! Makes a cluster of the nodes, or goes on from wherever an earlier run got to.

use std::io;
use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::control::ControlConnection;
use slotwise_common::info;
use slotwise_common::slot::Slot;

use super::child::POLL_PERIOD;
use super::layout::Layout;

const AGREEMENT_TIMEOUT: Duration = Duration::from_secs(60);

/// What CLUSTER INFO says.
struct Status(String);

impl Status {
    async fn of(node: &mut ControlConnection) -> io::Result<Self> {
        node.call_text(&["CLUSTER", "INFO"]).await.map(Self)
    }

    fn says(&self, name: &str, value: &str) -> bool {
        info::fields(&self.0).any(|field| field == (name, value))
    }

    fn is_alone(&self) -> bool {
        self.says("cluster_known_nodes", "1")
    }

    fn is_blank(&self) -> bool {
        self.is_alone() && self.says("cluster_slots_assigned", "0")
    }
}

/// Returns whether any node was given its slots just now.
pub(super) async fn form(layout: &Layout, nodes: &mut [ControlConnection]) -> io::Result<bool> {
    let (members, shards, mut statuses) = (&layout.nodes, layout.shards, Vec::new());
    for node in nodes.iter_mut() {
        while node.call_text(&["INFO", "persistence"]).await?.contains("\nloading:1") {
            tokio::time::sleep(POLL_PERIOD).await;
        }
        statuses.push(Status::of(node).await?);
    }
    // All get their slots before any meet. So beside a node that has met others, a blank one has been removed.
    let is_unformed = statuses.iter().all(Status::is_alone)
        && !statuses.iter().any(|status| status.says("cluster_slots_assigned", "16384"));
    let mut cluster = Vec::new();
    for (index, (node, status)) in nodes.iter_mut().zip(&statuses).enumerate() {
        if index >= shards {
            if !is_unformed && status.is_blank() && statuses[index % shards].is_blank() {
                continue;
            }
        } else if is_unformed && status.is_blank() {
            if status.says("cluster_my_epoch", "0") {
                node.call(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]).await?;
            }
            let [first, end] = [index, index + 1].map(|index| index * Slot::COUNT / shards);
            node.call(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &(end - 1).to_string()]).await?;
        } else if status.is_blank() {
            continue;
        }
        cluster.push((&members[index].address, node));
    }
    // Meeting again also tells a resumed cluster of changed ports.
    let addresses: Vec<_> = cluster.iter().map(|(address, _)| *address).collect();
    for (own, node) in &mut cluster {
        let known = node.call_text(&["CLUSTER", "NODES"]).await?;
        for other in addresses.iter().filter(|other| other != &own && !known.contains(&format!(" {other}@")))
        {
            node.call(&["CLUSTER", "MEET", &other.host, &other.port.to_string()]).await?;
        }
    }
    let began = Instant::now();
    for (address, node) in cluster {
        let index = members.iter().position(|member| member.address == *address).unwrap_or(0);
        let founder = (index >= shards).then(|| &members[index % shards].address);
        while !is_ready(node, &addresses).await? || !is_placed(node, founder).await? {
            if began.elapsed() >= AGREEMENT_TIMEOUT {
                return Err(io::Error::other(format!(
                    "{address} does not see a working cluster; try redis-cli --cluster check"
                )));
            }
            tokio::time::sleep(POLL_PERIOD).await;
        }
    }
    Ok(is_unformed)
}

async fn is_ready(node: &mut ControlConnection, members: &[&Address]) -> io::Result<bool> {
    let known = node.call_text(&["CLUSTER", "NODES"]).await?;
    let knows_all = members.len() == 1 || members.iter().all(|member| known.contains(&format!(" {member}@")));
    Ok(knows_all && !known.contains("handshake") && Status::of(node).await?.says("cluster_state", "ok"))
}

/// Has an empty primary follow the shard of `founder`, and returns whether it is a primary or has reached its own.
async fn is_placed(node: &mut ControlConnection, founder: Option<&Address>) -> io::Result<bool> {
    let Some(founder) = founder else { return Ok(true) };
    let known = node.call_text(&["CLUSTER", "NODES"]).await?;
    let lines: Vec<Vec<_>> = known.lines().map(|line| line.split(' ').collect()).collect();
    let line = |mark: &str| {
        lines
            .iter()
            .find(|fields| fields.len() >= 8 && fields[1..3].iter().any(|field| field.starts_with(mark)))
    };
    let (Some(own), Some(founder)) = (line("myself"), line(&format!("{founder}@"))) else { return Ok(true) };
    let has_replicas = lines.iter().any(|fields| fields.get(3) == Some(&own[0]));
    if own[3] == "-" && own.len() == 8 && !has_replicas {
        node.call(&["CLUSTER", "REPLICATE", if founder[3] == "-" { founder[0] } else { founder[3] }]).await?;
    }
    let replication = Status(node.call_text(&["INFO", "replication"]).await?);
    // A full sync may take long, and is not waited for.
    Ok(!replication.says("master_link_status", "down") || replication.says("master_sync_in_progress", "1"))
}
