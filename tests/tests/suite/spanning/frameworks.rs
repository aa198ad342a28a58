//! Unmodified job queues and a cache, with their stock settings, while the cluster grows and shrinks.
//!
//! A scenario takes the proxy's port. For each line on its standard input it finishes a batch of jobs, checks that
//! every job so far has run exactly once, and prints their number.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use slotwise_tests::{Kind, Server, wait_until};

use crate::admin;
use crate::proxy::rig::{RaiseOnDrop, Rig, slot};

const SCENARIOS: [&str; 5] =
    ["celery_jobs.py", "rq_jobs.py", "bullmq_jobs.py", "django_cache.py", "sidekiq_jobs.rb"];

fn run(scenario: &str, port: u16, done: &AtomicUsize, wanted: &AtomicUsize, stop: &AtomicBool) {
    let (folder, scenarios) =
        (tempfile::tempdir().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios"));
    let mut command = Command::new(if scenario.ends_with(".py") { "python3" } else { "ruby" });
    command.arg(format!("{scenarios}/{scenario}")).env("PORT", port.to_string()).current_dir(&folder);
    command.env("PYTHONPATH", format!("{scenarios}:{}", std::env::var("PYTHONPATH").unwrap_or_default()));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect(scenario);
    let (mut input, mut output) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    while !stop.load(Relaxed) {
        if done.load(Relaxed) >= wanted.load(Relaxed) {
            std::thread::sleep(std::time::Duration::from_millis(5));
            continue;
        }
        let count = writeln!(input).ok().and_then(|()| output.next()?.ok()?.parse().ok());
        done.store(count.unwrap_or(usize::MAX), Relaxed);
    }
    drop(input);
    assert!(child.wait().unwrap().success(), "{scenario}");
}

#[test]
#[ignore = "needs Celery, RQ, BullMQ, Django and Sidekiq"]
fn each_finishes_its_jobs_exactly_once() {
    let (total, method) = slotwise_tests::effort((250, "atomic"), (1000, "setslot"));
    let (mut rig, extra) = (Rig::start(Kind::Slotwise), Server::node(Kind::Slotwise, ""));
    let (done, wanted, stop) =
        (SCENARIOS.map(|_| AtomicUsize::new(0)), AtomicUsize::new(0), AtomicBool::new(false));
    let (port, address) = (rig.proxy.port, extra.address());
    rig.cluster.nodes.push(extra);
    std::thread::scope(|scope| {
        for (scenario, done) in SCENARIOS.iter().zip(&done) {
            scope.spawn(|| run(scenario, port, done, &wanted, &stop));
        }
        let _stop = RaiseOnDrop(&stop);
        // Each stage of the reshard gets its share of the jobs.
        let during = |jobs: usize, stage: &dyn Fn()| {
            wanted.store(jobs, Relaxed);
            stage();
            for reached in (0..=jobs).step_by(50) {
                wait_until("the jobs to finish", || done.iter().all(|done| done.load(Relaxed) >= reached));
            }
        };
        let (seed, queue) = (&rig.cluster.nodes[0], slot("bull"));
        during(total / 10, &|| {});
        during(total * 3 / 10, &|| {
            _ = admin::run(seed, &format!("add-node {address} --rebalance --method atomic"))
        });
        let owner = rig.cluster.owner(queue);
        during(total * 4 / 10, &|| rig.cluster.open_migration(queue, owner, (owner + 1) % 4));
        during(total * 5 / 10, &|| rig.cluster.finish_migration(queue, owner, (owner + 1) % 4));
        rig.cluster.wait_until_agreed();
        during(total, &|| _ = admin::run(seed, &format!("remove-node {address} --method {method}")));
    });
    assert!(done.iter().all(|done| (total..usize::MAX).contains(&done.load(Relaxed))));
}
