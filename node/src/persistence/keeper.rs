//! The threads that see to the files.

use std::time::{Duration, Instant};

use super::log::SyncPolicy;
use crate::node::Node;

const PERIOD: Duration = Duration::from_millis(100);
const SYNC_PERIOD: Duration = Duration::from_secs(1);

/// Called once the data has been loaded.
pub(crate) fn start(node: &'static Node) -> std::io::Result<()> {
    let spawn = |name: &str, work: fn(&'static Node)| {
        std::thread::Builder::new().name(name.into()).spawn(move || work(node))
    };
    let writer = spawn("log-writer", |node| {
        loop {
            std::thread::park_timeout(PERIOD);
            let _ = node.log.flush(node, false);
        }
    })?;
    node.log.set_writer(writer.thread().clone());
    spawn("log-syncer", sync_every_second)?;
    spawn("keeper", begin_due_jobs).map(drop)
}

/// On a thread of its own, so that a slow sync holds up no write.
fn sync_every_second(node: &'static Node) {
    loop {
        let began = Instant::now();
        if node.settings.load().appendfsync != SyncPolicy::Never {
            node.log.sync_aside();
        }
        std::thread::sleep(SYNC_PERIOD.saturating_sub(began.elapsed()));
    }
}

fn begin_due_jobs(node: &'static Node) {
    loop {
        std::thread::sleep(PERIOD);
        let settings = node.settings.load_full();
        if node.keyspace.is_loading() {
            continue;
        }
        node.log.follow_settings(node, &settings);
        if node.saves.is_due(node, &settings) {
            node.saves.begin(node, &mut node.keyspace.locks(), drop);
        }
    }
}
