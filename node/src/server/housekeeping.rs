//! Each worker's periodic work, above all removing the expired keys that nobody asks for.

use std::time::{Duration, Instant};

use slotwise_common::slot::Slot;

use crate::commands::Executor;
use crate::migration;
use crate::node::Node;
use crate::store::unix_millis;

const PERIOD: Duration = Duration::from_millis(100);
/// How many keys are removed under one hold of a slot's lock.
const KEYS_PER_STEP: usize = 128;
/// How long removal goes on before the worker's clients have their turn.
const TURN: Duration = Duration::from_micros(500);

pub(super) async fn run(node: &'static Node, worker: usize) {
    let mut executor = Executor::new(node, &node.stats.workers()[worker]);
    let share = Slot::COUNT.div_ceil(node.stats.workers().len());
    loop {
        tokio::time::sleep(PERIOD).await;
        migration::close_idle_links();
        let (now, mut turn_began) = (unix_millis(), Instant::now());
        for slot in Slot::all().skip(worker * share).take(share) {
            let mut is_due = node.keyspace.is_due(slot, now);
            while is_due {
                is_due = executor.in_background(|db| db.expire_due(slot, KEYS_PER_STEP));
                if turn_began.elapsed() >= TURN {
                    tokio::task::yield_now().await;
                    turn_began = Instant::now();
                }
            }
        }
    }
}
