//! Makes a cluster of the nodes, or goes on from wherever an earlier run got to.

use std::io;
use std::time::{Duration, Instant};

use slotwise_common::control::ControlConnection;
use slotwise_common::info;
use slotwise_common::slot::Slot;

use super::child::POLL_PERIOD;
use super::layout::Member;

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
pub(super) async fn form(members: &[Member], nodes: &mut [ControlConnection]) -> io::Result<bool> {
    let mut statuses = Vec::new();
    for node in nodes.iter_mut() {
        statuses.push(Status::of(node).await?);
    }
    // All get their slots before any meet. So beside a node that has met others, a blank one has been removed.
    let is_unformed = statuses.iter().all(Status::is_alone)
        && !statuses.iter().any(|status| status.says("cluster_slots_assigned", "16384"));
    let mut cluster = Vec::new();
    for (index, (node, status)) in nodes.iter_mut().zip(&statuses).enumerate() {
        if is_unformed && status.is_blank() {
            if status.says("cluster_my_epoch", "0") {
                node.call(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]).await?;
            }
            let [first, end] = [index, index + 1].map(|index| index * Slot::COUNT / members.len());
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
        while !is_ready(node, &addresses).await? {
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

async fn is_ready(
    node: &mut ControlConnection,
    members: &[&slotwise_common::address::Address],
) -> io::Result<bool> {
    let known = node.call_text(&["CLUSTER", "NODES"]).await?;
    let knows_all = members.len() == 1 || members.iter().all(|member| known.contains(&format!(" {member}@")));
    Ok(knows_all && !known.contains("handshake") && Status::of(node).await?.says("cluster_state", "ok"))
}
