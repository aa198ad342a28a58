//! The connected clients, as other connections and other threads see them.

mod client;
mod limits;
mod mailbox;
mod pause;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub(crate) use client::{Client, Modes, Report};
pub(crate) use limits::{Class, OutputLimits};
pub(crate) use mailbox::{Dismissal, Letter};
use parking_lot::Mutex;
pub(crate) use pause::{Pause, PauseHold, Paused};
use tokio::runtime::Handle;

/// Every connection, listed under the worker that serves it.
pub(crate) struct Clients {
    workers: Box<[Worker]>,
    last_id: AtomicU64,
    count: AtomicUsize,
}

#[derive(Default)]
struct Worker {
    clients: Mutex<BTreeMap<u64, Arc<Client>>>,
    runtime: OnceLock<Handle>,
}

impl Clients {
    pub(crate) fn new(workers: usize) -> Self {
        let workers = std::iter::repeat_with(Worker::default).take(workers).collect();
        Self { workers, last_id: AtomicU64::new(0), count: AtomicUsize::new(0) }
    }

    pub(crate) fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    /// Called on the worker's own thread. Returns how many other clients there are.
    pub(crate) fn add(&self, worker: usize, client: &Arc<Client>) -> usize {
        let worker = &self.workers[worker];
        worker.runtime.get_or_init(Handle::current);
        let others = self.count.fetch_add(1, Relaxed);
        worker.clients.lock().insert(client.id, Arc::clone(client));
        others
    }

    /// Lists a connection that no worker serves.
    pub(crate) fn add_apart(&self, client: &Arc<Client>) {
        self.count.fetch_add(1, Relaxed);
        self.workers[0].clients.lock().insert(client.id, Arc::clone(client));
    }

    /// Returns whether the client was still listed.
    pub(crate) fn remove(&self, client: &Client) -> bool {
        let was_listed = self.workers.iter().any(|worker| worker.clients.lock().remove(&client.id).is_some());
        self.count.fetch_sub(was_listed.into(), Relaxed);
        was_listed
    }

    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub(crate) fn find(&self, id: u64) -> Option<Arc<Client>> {
        self.workers.iter().find_map(|worker| worker.clients.lock().get(&id).cloned())
    }

    /// One worker's clients that `is_wanted` picks. It must not wait for anything.
    pub(crate) fn of_worker(&self, worker: usize, is_wanted: impl Fn(&Client) -> bool) -> Vec<Arc<Client>> {
        self.workers[worker].clients.lock().values().filter(|client| is_wanted(client)).cloned().collect()
    }

    /// The oldest first.
    pub(crate) fn all(&self) -> Vec<Arc<Client>> {
        let workers = 0..self.workers.len();
        let mut clients: Vec<_> = workers.flat_map(|worker| self.of_worker(worker, |_| true)).collect();
        clients.sort_by_key(|client| client.id);
        clients
    }

    pub(crate) fn total(&self, amount: impl Fn(&Client) -> usize) -> usize {
        let of_worker =
            |worker: &Worker| worker.clients.lock().values().map(|client| amount(client)).sum::<usize>();
        self.workers.iter().map(of_worker).sum()
    }

    /// Resolves once every command that is running now has ended. No command spans an await, so a
    /// worker that gets to run a task is between two of them.
    pub(crate) async fn running_commands_ended(&self) {
        for runtime in self.workers.iter().filter_map(|worker| worker.runtime.get()) {
            // It fails only if the worker has stopped.
            let _ = runtime.spawn(async {}).await;
        }
    }
}
