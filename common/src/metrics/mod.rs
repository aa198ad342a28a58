//! Counters that one thread writes and any thread reads, and their Prometheus endpoint.
//!
//! Each worker has its own counters and a scrape adds them up, so the request path has no atomic
//! read-modify-write, no shared cache line and no allocation.

mod endpoint;
mod exposition;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use endpoint::{Subject, serve};
pub use exposition::{Exposition, Kind};

/// A number that only its owner's thread changes.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    /// One thread's share may wrap below zero; the sum over all threads is still right.
    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// The sum of the threads' shares. Read while they change, it can dip below zero, which reads as zero.
    pub fn total<'a>(shares: impl IntoIterator<Item = &'a Self>) -> u64 {
        shares.into_iter().map(Self::get).fold(0, u64::wrapping_add).cast_signed().max(0).cast_unsigned()
    }
}

/// Bucket `n` ends at 2^n microseconds, the last bounded one at about 17 seconds.
const BOUNDED_BUCKETS: usize = 25;

/// Durations, counted by one thread in buckets that double in width.
#[derive(Debug, Default)]
pub struct Histogram {
    buckets: [Counter; BOUNDED_BUCKETS + 1],
    total_nanos: Counter,
}

impl Histogram {
    #[inline]
    pub fn record(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        let bucket = u64::BITS - (nanos.saturating_sub(1) / 1000).leading_zeros();
        self.buckets[(bucket as usize).min(BOUNDED_BUCKETS)].add(1);
        self.total_nanos.add(nanos);
    }
}
