//! Each worker's periodic work: expiry, eviction, and the limits on its clients.

use std::time::{Duration, Instant};

use slotwise_common::slot::Slot;

use crate::clients::{Client, Dismissal, Modes};
use crate::commands::{Executor, Room};
use crate::migration;
use crate::node::Node;
use crate::scripting::Interpreter;
use crate::settings::NodeSettings;
use crate::store::{Wake, unix_millis};

const PERIOD: Duration = Duration::from_millis(100);
/// Limits on clients are in whole seconds, and a look at them costs as many as there are.
const PERIODS_PER_CLIENT_CHECK: u64 = 5;
/// How many keys are removed under one hold of a slot's lock.
const KEYS_PER_STEP: usize = 128;
/// How long removal goes on before the worker's clients have their turn.
const TURN: Duration = Duration::from_micros(500);

/// Removes the keys that nobody asks for: those that have expired, and those that there is no room for.
pub(super) async fn tend_keys(node: &'static Node, worker: usize) {
    let mut executor = Executor::new(node, &node.stats.workers()[worker]);
    let share = Slot::COUNT.div_ceil(node.stats.workers().len());
    loop {
        tokio::time::sleep(PERIOD).await;
        let (now, mut turn_began) = (unix_millis(), Instant::now());
        for slot in Slot::all().skip(worker * share).take(share) {
            let mut is_due = node.keyspace.is_due(slot, now);
            while is_due && node.pause.current().is_none() && node.keyspace.may_discard() {
                is_due = executor.in_background(|db| db.expire_due(slot, KEYS_PER_STEP));
                if turn_began.elapsed() >= TURN {
                    tokio::task::yield_now().await;
                    turn_began = Instant::now();
                }
            }
        }
        while matches!(executor.make_room(), Room::Growing { .. }) {
            tokio::task::yield_now().await;
        }
    }
}

pub(super) async fn tend_connections(node: &'static Node, worker: usize) {
    for period in 1.. {
        tokio::time::sleep(PERIOD).await;
        migration::keys::close_idle_links();
        Interpreter::tidy();
        crate::commands::close_idle_links();
        if worker == 0 {
            node.stats.sample_rates();
        }
        if !node.cluster.is_up() && node.stats.workers()[worker].blocked_clients.get() > 0 {
            for client in node.clients.of_worker(worker, |client| client.modes().contains(Modes::WAITING)) {
                client.unblock(&mut node.keyspace.locks(), Wake::Failed("CLUSTERDOWN The cluster is down"));
            }
        }
        // A busy script's client, and any that waits for its locks, would be taken for idle.
        if period % PERIODS_PER_CLIENT_CHECK == 0 && !node.keyspace.is_busy() {
            let (settings, now) = (node.settings.load(), Instant::now());
            let fault = |client: &Client| fault(client, &settings, now);
            for client in node.clients.of_worker(worker, |client| fault(client).is_some()) {
                fault(&client).into_iter().for_each(|reason| client.mailbox.dismiss(reason));
            }
        }
    }
}

/// This runs on the client's own thread, so none of its commands is under way.
fn fault(client: &Client, settings: &NodeSettings, now: Instant) -> Option<Dismissal> {
    // Replication links have limits of their own.
    if client.modes().intersects(Modes::REPLICA | Modes::PRIMARY) {
        return None;
    }
    if client.is_over(settings.client_output_buffer_limit.of(client.class()), now) {
        return Some(Dismissal::OutputLimit);
    }
    let may_be_silent = client.modes().intersects(Modes::MONITOR | Modes::SUBSCRIBED | Modes::WAITING);
    let is_overdue = settings.timeout.0 != 0 && i64::from(client.idle_seconds(now)) > settings.timeout.0;
    (is_overdue && !may_be_silent).then_some(Dismissal::Idle)
}
