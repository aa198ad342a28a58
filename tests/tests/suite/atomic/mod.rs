//! Atomic slot migration.

mod data;
mod faults;
mod relay;
mod replies;

use slotwise_tests::{Cluster, Kind, Server, wait_until};

/// A range of node 0's with the keys `{b}...` in it, and enough slots after theirs for the rate limit to hold a job.
const RANGE: &str = "3300 3500";

fn two_nodes(flags: &str) -> Cluster {
    Cluster::start(&[Kind::Slotwise; 2], flags)
}

fn limit_rate(source: &Server, bytes: &str) {
    source.client().ok(&format!("CONFIG SET cluster-slot-migration-rate-limit {bytes}"));
}

fn fill(source: &Server, keys: usize) {
    source
        .client()
        .call_words(&(0..keys).fold("MSET".to_owned(), |words, key| words + &format!(" {{b}}{key} {key}")));
}

/// Begins to move `RANGE` to node 1, and keeps that from ending once the target has some keys.
fn stall_export(cluster: &Cluster) {
    limit_rate(&cluster.nodes[0], "1");
    cluster.begin_export(RANGE, 0, 1);
    let target = &cluster.nodes[1];
    wait_until("keys to arrive", || {
        let job = target.job().filter(|job| *job.field("state") == "receiving");
        job.is_some_and(|job| figure(target, &job, "bytes") > 0)
    });
}

fn figure(node: &Server, job: &slotwise_tests::Value, name: &str) -> u64 {
    let figures = node.client().field("INFO migrations", &format!("migration_{}", job.field("name")));
    figures
        .split(',')
        .find_map(|figure| figure.strip_prefix(name)?.strip_prefix('='))
        .unwrap()
        .parse()
        .unwrap()
}
