//! What each worker counts, for INFO and for `/metrics`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_common::command::{Command, table};
use slotwise_common::metrics::{Counter, Histogram};

use crate::store::Activity;
use slotwise_common::slot::Slot;

/// Scripts can invent error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;
/// Rates are taken over this many of the latest samples.
const RATE_SAMPLES: usize = 16;

/// Written by one worker alone.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct WorkerStats {
    commands: Box<[CommandStats]>,
    pub(crate) latency: Histogram,
    pub(crate) connections_accepted: Counter,
    pub(crate) connections_rejected: Counter,
    pub(crate) closed_at_input_limit: Counter,
    pub(crate) closed_at_output_limit: Counter,
    pub(crate) bytes_received: Counter,
    pub(crate) bytes_sent: Counter,
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) expired_keys: Counter,
    pub(crate) evicted_keys: Counter,
    pub(crate) changes: Counter,
    pub(crate) keys_migrated_out: Counter,
    pub(crate) keys_migrated_in: Counter,
    pub(crate) error_replies: Counter,
    pub(crate) spans: SpanStats,
    /// A gauge, which a reset leaves alone.
    pub(crate) blocked_clients: Counter,
    errors_by_code: Mutex<BTreeMap<String, u64>>,
}

/// About transactions across slots.
#[derive(Default)]
pub(crate) struct SpanStats {
    pub(crate) committed: Counter,
    /// Nothing was changed.
    pub(crate) aborted: Counter,
    pub(crate) interrupted: Counter,
    pub(crate) lock_waits: Histogram,
    /// Ordinary requests that found a transaction in their way.
    pub(crate) delayed_requests: Counter,
    pub(crate) recovered_commits: Counter,
    pub(crate) recovered_aborts: Counter,
}

#[derive(Default)]
pub(crate) struct CommandStats {
    pub(crate) calls: Counter,
    pub(crate) nanos: Counter,
    /// Refused before it ran.
    pub(crate) rejected: Counter,
    pub(crate) failed: Counter,
}

impl WorkerStats {
    #[inline]
    pub(crate) fn command(&self, command: &Command) -> &CommandStats {
        &self.commands[command.id.index()]
    }

    #[inline]
    pub(crate) fn count_call(&self, command: &Command, duration: Duration) {
        let stats = self.command(command);
        stats.calls.add(1);
        stats.nanos.add(duration.as_nanos() as u64);
    }

    #[inline]
    pub(crate) fn count_activity(&self, activity: Activity) {
        self.hits.add(activity.hits);
        self.misses.add(activity.misses);
        self.expired_keys.add(activity.expired);
        self.evicted_keys.add(activity.evicted);
        self.changes.add(activity.changes);
    }

    pub(crate) fn count_error(&self, message: &str) {
        self.error_replies.add(1);
        let is_code = |word: &&str| {
            word.len() <= MAX_ERROR_CODE_BYTES
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let code = message.split_once(' ').map(|(word, _)| word).filter(is_code).unwrap_or("ERR");
        let mut codes = self.errors_by_code.lock();
        if let Some(count) = codes.get_mut(code) {
            *count += 1;
        } else if codes.len() < MAX_ERROR_CODES {
            codes.insert(code.to_owned(), 1);
        }
    }

    /// Racing with its worker, a reset may leave a counter as it was; no count is ever invented.
    fn reset(&self) {
        let per_command = self
            .commands
            .iter()
            .flat_map(|stats| [&stats.calls, &stats.nanos, &stats.rejected, &stats.failed]);
        let totals = [
            &self.connections_accepted,
            &self.connections_rejected,
            &self.bytes_received,
            &self.bytes_sent,
            &self.hits,
            &self.misses,
            &self.expired_keys,
            &self.evicted_keys,
            &self.closed_at_input_limit,
            &self.closed_at_output_limit,
            &self.error_replies,
        ];
        per_command.chain(totals).for_each(Counter::reset);
        self.errors_by_code.lock().clear();
    }
}

/// For each slot: the nanoseconds that its commands took, and their bytes in and out. It takes no memory until it is used.
#[derive(Default)]
pub(crate) struct SlotLoad(OnceLock<Box<[[AtomicU64; 3]]>>);

impl SlotLoad {
    #[cold]
    pub(crate) fn count(&self, slot: Slot, duration: Duration, request: &[&[u8]], reply_bytes: usize) {
        let line = |number: usize| 4 + number.checked_ilog10().unwrap_or(0) as usize;
        let request_bytes =
            line(request.len()) + request.iter().map(|arg| line(arg.len()) + arg.len() + 2).sum::<usize>();
        let counters =
            &self.0.get_or_init(|| Slot::all().map(|_| Default::default()).collect())[slot.index()];
        for (counter, amount) in
            counters.iter().zip([duration.as_nanos() as usize, request_bytes, reply_bytes])
        {
            counter.fetch_add(amount as u64, Relaxed);
        }
    }

    pub(crate) fn read(&self, slot: Slot) -> [u64; 3] {
        self.0.get().map_or([0; 3], |all| all[slot.index()].each_ref().map(|counter| counter.load(Relaxed)))
    }

    pub(crate) fn reset(&self, slot: Slot) {
        self.0.get().iter().flat_map(|all| &all[slot.index()]).for_each(|counter| counter.store(0, Relaxed));
    }
}

/// All workers' statistics.
pub(crate) struct Stats {
    /// And last those of the thread that replays the log and follows a primary.
    workers: Box<[WorkerStats]>,
    pub(crate) slots: SlotLoad,
    /// Commands run, bytes received and bytes sent by each of the latest moments.
    samples: Mutex<VecDeque<(Instant, [u64; 3])>>,
}

impl Stats {
    pub(crate) fn new(workers: usize) -> Self {
        let commands = || table().all().iter().map(|_| CommandStats::default()).collect();
        let workers = (0..=workers).map(|_| WorkerStats { commands: commands(), ..WorkerStats::default() });
        Self { workers: workers.collect(), slots: SlotLoad::default(), samples: Mutex::default() }
    }

    pub(crate) fn workers(&self) -> &[WorkerStats] {
        &self.workers[..self.workers.len() - 1]
    }

    pub(crate) fn follower(&self) -> &WorkerStats {
        &self.workers[self.workers.len() - 1]
    }

    pub(crate) fn total(&self, counter: impl Fn(&WorkerStats) -> &Counter) -> u64 {
        Counter::total(self.workers.iter().map(counter))
    }

    pub(crate) fn calls(&self, command: &Command) -> u64 {
        self.total(|stats| &stats.command(command).calls)
    }

    pub(crate) fn all_calls(&self) -> u64 {
        table().all().iter().map(|command| self.calls(command)).sum()
    }

    pub(crate) fn sample_rates(&self) {
        let totals = [
            self.all_calls(),
            self.total(|stats| &stats.bytes_received),
            self.total(|stats| &stats.bytes_sent),
        ];
        let mut samples = self.samples.lock();
        samples.push_front((Instant::now(), totals));
        samples.truncate(RATE_SAMPLES);
    }

    /// Commands run, bytes received and bytes sent per second, lately.
    pub(crate) fn rates(&self) -> [f64; 3] {
        let samples = self.samples.lock();
        match (samples.back(), samples.front()) {
            (Some((from, earlier)), Some((to, later))) if from < to => std::array::from_fn(|index| {
                later[index].saturating_sub(earlier[index]) as f64 / (*to - *from).as_secs_f64()
            }),
            _ => [0.0; 3],
        }
    }

    pub(crate) fn errors_by_code(&self) -> BTreeMap<String, u64> {
        let mut totals = BTreeMap::new();
        for (code, count) in self.workers.iter().flat_map(|stats| stats.errors_by_code.lock().clone()) {
            *totals.entry(code).or_default() += count;
        }
        totals
    }

    pub(crate) fn reset(&self) {
        self.workers.iter().for_each(WorkerStats::reset);
        Slot::all().for_each(|slot| self.slots.reset(slot));
        self.samples.lock().clear();
    }
}
