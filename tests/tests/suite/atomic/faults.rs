//! Either side dies, or their link is cut, in each state of a job.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotwise_tests::{Client, Cluster, Kind, Server, wait_for, wait_until};

use super::relay::{Moment, Relay};
use super::{RANGE, fill, limit_rate};
use crate::proxy::rig::{RaiseOnDrop, slot};

const KEYS: usize = 2000;
const MOMENTS: [Moment; 6] = [
    ("connecting", true),
    ("snapshotting", false),
    ("catching-up", true),
    ("paused", true),
    ("handing-over", false),
    ("handing-over", true),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Cut,
    /// This node is killed, and comes back from its log.
    Restart(usize),
    /// This node is killed, and comes back once its replica has its place.
    Failover(usize),
}

/// Counts up until it is stopped and has had a last success. No count may come twice, or skip one that nobody doubted.
fn count(mut client: Client, stop: &AtomicBool) {
    let (mut last, mut doubted) = (0, 0);
    loop {
        let is_last = stop.load(Relaxed);
        let reply = client.call("INCR {b}count");
        if reply.is_error() {
            let text = reply.to_string();
            assert!(
                text.contains("outcome of the write is unknown") || text.starts_with("-NOREPLICAS"),
                "{text}"
            );
            doubted += i64::from(!text.contains("Not enough good replicas"));
        } else {
            assert!((last + 1..=last + 1 + doubted).contains(&reply.integer()), "{reply} after {last}");
            (last, doubted) = (reply.integer(), 0);
            if is_last {
                return;
            }
        }
        // Other tests share the machine.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
}

fn survive(fault: Fault, moment: Moment) {
    eprintln!("{fault:?} at {moment:?}");
    let has_replicas = matches!(fault, Fault::Failover(_));
    let flags =
        if has_replicas { "--cluster-node-timeout 2000 --min-replicas-to-ack 1" } else { "--appendonly yes" };
    let mut cluster = Cluster::start(&[Kind::Slotwise; 3], flags);
    (0..2).filter(|_| has_replicas).for_each(|shard| _ = cluster.add_replica(shard, Kind::Slotwise, flags));
    fill(&cluster.nodes[0], KEYS);
    let relay = Relay::start(cluster.nodes[0].port, cluster.nodes[1].port, moment);
    cluster.nodes[1].client().ok(&format!("CONFIG SET cluster-announce-port {}", relay.ports.first));
    let relayed = format!(":{}@", relay.ports.first);
    wait_until("the relay to be known", || {
        cluster.nodes[0].client().call("CLUSTER NODES").to_string().contains(&relayed)
    });
    // The target's replica follows it to its new port.
    let link = format!("{}, connected", relay.ports.first);
    wait_until("a replica to be back", || {
        !has_replicas
            || cluster.nodes[4].client().call("ROLE").to_string().contains(&link)
                && cluster.nodes[1].info("slave0").contains("online")
    });
    let (proxy, stop) =
        (Server::proxy(cluster.nodes[2].port, "--retry-timeout 80000"), AtomicBool::new(false));

    std::thread::scope(|scope| {
        let (_stop, client) = (RaiseOnDrop(&stop), proxy.client());
        scope.spawn(|| count(client, &stop));
        wait_until("writes", || !proxy.client().call("GET {b}count").is_null());
        limit_rate(&cluster.nodes[0], if moment.0 == "snapshotting" { "1" } else { "0" });
        cluster.begin_export(RANGE, 0, 1);
        // The source may hear of the claim on the bus, and yet waits for the answer.
        relay.wait_until_holding();
        if let Fault::Restart(node) | Fault::Failover(node) = fault {
            cluster.nodes[node].process.kill();
            relay.cut();
            if has_replicas {
                cluster.nodes[3 + node].wait_for_info("role", "master");
            }
            cluster.nodes[node].recover();
        }
        relay.cut();
        cluster.nodes.iter().for_each(|node| node.job().iter().for_each(|_| _ = node.job_outcome()));
    });

    cluster.nodes[1].client().ok("CONFIG SET cluster-announce-port 0");
    cluster.wait_until_agreed();
    let shard = wait_for("one owner", || {
        let serves = |node: &usize| !cluster.nodes[*node].client().call("GET {b}1").is_error();
        let owners: Vec<_> = (0..cluster.nodes.len()).filter(serves).collect();
        (owners.len() == 1).then(|| owners[0] % 3)
    });
    // The relay has kept the target from being told, or from answering.
    assert_eq!(shard, usize::from(moment == ("handing-over", true)), "the owner of slot {}", slot("b"));
    for (index, node) in cluster.nodes.iter().enumerate() {
        let expected = if index % 3 == shard { KEYS as i64 + 1 } else { 0 };
        wait_until("each node to have its keys and no others", || node.client().call("DBSIZE") == expected);
        assert!(!node.client().call("CLUSTER NODES").to_string().contains('['));
        assert!(
            node.job().is_none()
                || node.job_outcome() == "success"
                || node.job_outcome().len() > "failed ".len()
        );
    }
}

#[test]
fn the_link_is_cut() {
    MOMENTS.into_iter().for_each(|moment| survive(Fault::Cut, moment));
}

#[test]
fn the_source_restarts() {
    MOMENTS.into_iter().for_each(|moment| survive(Fault::Restart(0), moment));
}

#[test]
fn the_target_restarts() {
    MOMENTS.into_iter().for_each(|moment| survive(Fault::Restart(1), moment));
}

#[test]
fn the_source_fails_over() {
    MOMENTS.into_iter().for_each(|moment| survive(Fault::Failover(0), moment));
}

#[test]
fn the_target_fails_over() {
    MOMENTS.into_iter().for_each(|moment| survive(Fault::Failover(1), moment));
}

#[test]
fn a_source_serves_nothing_that_a_silent_target_may_have_taken() {
    let mut cluster = Cluster::start(&[Kind::Slotwise; 2], "--appendonly yes --cluster-node-timeout 600000");
    let relay = Relay::start(cluster.nodes[0].port, cluster.nodes[1].port, ("handing-over", false));
    cluster.nodes[1].client().ok(&format!("CONFIG SET cluster-announce-port {}", relay.ports.first));
    let relayed = format!(":{}@", relay.ports.first);
    wait_until("the relay to be known", || {
        cluster.nodes[0].client().call("CLUSTER NODES").to_string().contains(&relayed)
    });
    cluster.nodes[0].client().ok("SET b 1");
    cluster.begin_export(RANGE, 0, 1);
    relay.wait_until_holding();
    cluster.nodes[1].process.freeze();
    let unsettled = "-CLUSTERDOWN The cluster is down for this slot until its handover is settled";
    for _ in 0..2 {
        assert_eq!(
            cluster.nodes[0].client().pipeline("INCR b\nGET b\nSET f 1"),
            format!("[{unsettled}, {unsettled}, OK]")
        );
        cluster.nodes[0].recover();
    }
    relay.cut();
    cluster.nodes[1].process.thaw();
    wait_until("the source to serve again", || cluster.nodes[0].client().call("INCR b") == 2);
    assert!(cluster.nodes[0].job_outcome().ends_with("the target has not taken the slots"));
}
