//! Plain clients on two proxies, while slots move and processes and links fail. `scripts/campaign` makes a long run.
//!
//! A seed fixes the faults, the moves and each client's choices, but not their timing.

mod clients;
mod history;
mod network;
mod site;
mod trouble;

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use slotwise_tests::{Kind, Server, wait_until};

use self::clients::{Flaw, Workload};
use self::site::Site;
use crate::proxy::rig::RaiseOnDrop;

/// Settings, and what docs/replication.md and docs/transactions.md promise under them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Durability {
    /// Nothing acknowledged is lost when nodes fail over.
    Replicated,
    /// Nothing acknowledged is lost when nodes restart.
    Logged,
    /// Writes may be lost, but none is invented, repeated or reordered.
    Asynchronous,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn campaign(durability: Durability) {
    let mut site = Site::start(durability);
    let (first, at_start) = (setting("CAMPAIGN_SEED", 1) * 3 + durability as u64, site.usage());
    for seed in (first..).step_by(3).take(setting("CAMPAIGN_SEEDS", 1) as usize) {
        let (workload, stop) = (Workload::prepare(site.proxies(), seed, Flaw::None), AtomicBool::new(false));
        let (nodes, mut random, mut faults) = (site.nodes(), fastrand::Rng::with_seed(seed), Vec::new());
        let (history, moves) = std::thread::scope(|scope| {
            let (clients, mover) = (
                scope.spawn(|| workload.run(&stop)),
                scope.spawn(|| trouble::keep_moving(&nodes, seed, &stop)),
            );
            let (stopper, end) =
                (RaiseOnDrop(&stop), Instant::now() + Duration::from_secs(setting("CAMPAIGN_SECONDS", 12)));
            while Instant::now() < end {
                let began = workload.clock.elapsed();
                faults.push(format!("{began:.1?}: {}", trouble::strike(&mut site, &mut random)));
                site.wait_until_whole();
                workload.wait_for_progress();
            }
            drop(stopper);
            (clients.join().unwrap(), mover.join().unwrap())
        });
        wait_until("the slots to be put in order", || site::tool(&nodes[0], "fix --yes").is_ok());
        let history = workload.close(history);
        let violations = history.violations(durability != Durability::Asynchronous);
        assert!(
            violations.is_empty(),
            "{durability:?}, seed {seed}:\n{}\n{}",
            violations[..violations.len().min(5)].join("\n"),
            faults.join("\n")
        );
        site.assert_none_has_crashed();
        println!(
            "{durability:?}, seed {seed}: {} faults, {moves:?} moves by SETSLOT and atomically, {history}",
            faults.len()
        );
    }
    site.wait_until_back_at(&at_start);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn under_acknowledgement_by_replicas() {
    campaign(Durability::Replicated);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn under_a_synced_log() {
    campaign(Durability::Logged);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn under_asynchronous_replication() {
    campaign(Durability::Asynchronous);
}

#[test]
fn a_planted_lost_write_and_a_planted_reordering_are_caught() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let proxy = Server::proxy(node.port, "");
    let address = SocketAddr::from(([127, 0, 0, 1], proxy.port));
    for (flaw, expected) in [
        (Flaw::None, &[][..]),
        (Flaw::LosesWrites, &["not linearizable", "has lost", "the total"]),
        (Flaw::Reorders, &["out of order"]),
    ] {
        let (workload, stop) = (Workload::prepare([address; 2], 1, flaw), AtomicBool::new(false));
        let history = std::thread::scope(|scope| {
            let (clients, stopper) = (scope.spawn(|| workload.run(&stop)), RaiseOnDrop(&stop));
            (0..40).for_each(|_| workload.wait_for_progress());
            drop(stopper);
            clients.join().unwrap()
        });
        let violations = workload.close(history).violations(true).join("\n");
        assert!(
            expected.iter().all(|kind| violations.contains(kind))
                && violations.is_empty() == expected.is_empty(),
            "{flaw:?}: {violations}"
        );
    }
}
