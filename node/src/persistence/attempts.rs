//! The record of a job that runs in the background now and then: saving, or rewriting the log.

use std::io;
use std::time::{Duration, Instant};

#[derive(Clone, Default)]
pub(crate) struct Attempts {
    pub(crate) running_since: Option<Instant>,
    pub(crate) last_duration: Option<Duration>,
    pub(crate) successes: u64,
    /// Since the last success.
    pub(crate) failures: u32,
    ended: Option<Instant>,
}

impl Attempts {
    /// Returns false if one is under way.
    pub(super) fn begin(&mut self) -> bool {
        let is_free = self.running_since.is_none();
        self.running_since.get_or_insert_with(Instant::now);
        is_free
    }

    pub(super) fn end<T>(&mut self, outcome: &io::Result<T>) {
        self.last_duration = self.running_since.take().map(|began| began.elapsed());
        self.ended = Some(Instant::now());
        self.successes += u64::from(outcome.is_ok());
        self.failures = if outcome.is_ok() { 0 } else { self.failures.saturating_add(1) };
    }

    /// After failures there is a pause that doubles from a second up to `longest`.
    pub(super) fn may_begin(&self, longest: Duration) -> bool {
        let pause = Duration::from_secs((1 << self.failures.min(16)) / 2).min(longest);
        self.running_since.is_none() && self.ended.is_none_or(|ended| ended.elapsed() >= pause)
    }
}
