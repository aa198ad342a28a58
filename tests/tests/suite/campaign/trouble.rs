//! What is done to the cluster under the clients.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value as Json;

use super::clients::{SLOTS, busy_slot};
use super::site::{HOSTS, NODES, Site, tool};

/// Causes one fault, ends it, and says what it was. About half of them outlast the node timeout.
pub fn strike(site: &mut Site, random: &mut Rng) -> String {
    let (host, length) = (random.usize(..HOSTS), Duration::from_millis(random.u64(200..5000)));
    let linger = || std::thread::sleep(length);
    match random.u8(..6) {
        0 => {
            site.processes[host].kill();
            site.processes[host] = site.launch(host);
            format!("host {host} is killed and restarted")
        }
        1 => {
            site.processes[host].kill();
            linger();
            site.processes[host] = site.launch(host);
            format!("host {host} is killed for {length:?}")
        }
        2 => {
            site.processes[host].freeze();
            linger();
            site.processes[host].thaw();
            format!("host {host} is frozen for {length:?}")
        }
        kind => {
            // Some partitions leave a node with its clients, or with some of its peers.
            let others: Vec<_> = (0..if random.bool() { HOSTS } else { NODES })
                .filter(|other| *other != host && random.u8(..8) > 0)
                .collect();
            let (outward, inward) =
                (others.iter().map(|other| (host, *other)), others.iter().map(|other| (*other, host)));
            let links: Vec<_> = outward.filter(|_| kind != 3).chain(inward.filter(|_| kind != 4)).collect();
            links.iter().for_each(|(from, to)| site.network.cut(*from, *to));
            linger();
            links.iter().for_each(|(from, to)| site.network.mend(*from, *to));
            format!("the links {links:?} are cut for {length:?}")
        }
    }
}

/// Moves the clients' slots, and repairs the moves that faults have interrupted. Counts those that succeed, by method.
pub fn keep_moving(nodes: &[SocketAddr], seed: u64, stop: &AtomicBool) -> [usize; 2] {
    let (mut random, mut moves) = (Rng::with_seed(!seed), [0; 2]);
    while !stop.load(Relaxed) {
        let (seed, method, slot, shard) = (
            &nodes[random.usize(..NODES)],
            random.usize(..2),
            busy_slot(random.usize(..SLOTS)),
            random.usize(..3),
        );
        let status = tool(seed, "status --json")
            .ok()
            .and_then(|text| serde_json::from_str::<Json>(&text).ok())
            .unwrap_or_default();
        let mut primaries =
            status["nodes"].as_array().into_iter().flatten().filter(|node| node["role"] == "primary");
        let target = primaries.nth(shard).and_then(|node| node["id"].as_str());
        match target.map(|target| {
            tool(
                seed,
                &format!(
                    "move --slots {slot} --to {target} --method {} --json --yes",
                    ["setslot", "atomic"][method]
                ),
            )
        }) {
            Some(Ok(report)) => moves[method] += usize::from(report.contains("\"moves\"")),
            _ => _ = tool(seed, "fix --yes"),
        }
        std::thread::sleep(Duration::from_millis(random.u64(..200)));
    }
    moves
}
