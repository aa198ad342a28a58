//! What each worker counts, for INFO and for `/metrics`.

use slotwise_common::command::{Command, table};
use slotwise_common::metrics::{Counter, Histogram};

/// Why the proxy answered a request with an error of its own.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Failure {
    GaveUp,
    OutcomeUnknown,
    Overtaken,
}

impl Failure {
    pub(crate) const NAMES: [&str; 3] = ["gave_up", "outcome_unknown", "overtaken"];
}

/// The kinds of `Refusal` that come from a node, in the order of `Refusal::kind`.
pub(crate) const REDIRECT_KINDS: [&str; 5] = ["moved", "ask", "tryagain", "clusterdown", "loading"];

/// Written by one worker alone.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct WorkerStats {
    /// By command id; the last counts all that the table does not know.
    commands: Box<[Counter]>,
    pub(crate) latency: Histogram,
    pub(crate) retried_latency: Histogram,
    pub(crate) retries: Counter,
    pub(crate) node_errors: Counter,
    pub(crate) connections_accepted: Counter,
    pub(crate) connections_rejected: Counter,
    pub(crate) backend_connections: Counter,
    pub(crate) blocked_clients: Counter,
    pub(crate) redirects: [Counter; REDIRECT_KINDS.len()],
    pub(crate) failures: [Counter; Failure::NAMES.len()],
}

impl WorkerStats {
    #[inline]
    pub(crate) fn count_command(&self, command: Option<&Command>) {
        self.commands[command.map_or(self.commands.len() - 1, |command| command.id.index())].add(1);
    }

    pub(crate) fn count_failure(&self, failure: Failure) {
        self.failures[failure as usize].add(1);
    }
}

/// All workers' statistics.
pub(crate) struct Stats(Box<[WorkerStats]>);

impl Stats {
    pub(crate) fn new(workers: usize) -> Self {
        let commands = || (0..=table().all().len()).map(|_| Counter::default()).collect();
        Self((0..workers).map(|_| WorkerStats { commands: commands(), ..WorkerStats::default() }).collect())
    }

    pub(crate) fn workers(&self) -> &[WorkerStats] {
        &self.0
    }

    pub(crate) fn total(&self, counter: impl Fn(&WorkerStats) -> &Counter) -> u64 {
        Counter::total(self.0.iter().map(counter))
    }

    /// The commands that have been received, and how often.
    pub(crate) fn commands(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let names = table().all().iter().map(|command| command.name).chain(["other"]);
        names
            .enumerate()
            .map(|(index, name)| (name, self.total(|stats| &stats.commands[index])))
            .filter(|(_, count)| *count > 0)
    }
}
