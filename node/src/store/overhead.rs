//! Memory that `maxmemory` leaves out, because evicting keys would only add to it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static TOTAL: AtomicUsize = AtomicUsize::new(0);

/// Of snapshots under way, and of the journal.
pub(crate) fn overhead_bytes() -> usize {
    TOTAL.load(Relaxed)
}

/// One holder's share, which ends with it.
#[derive(Debug, Default)]
pub(crate) struct Overhead(AtomicUsize);

impl Overhead {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(crate) fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes, Relaxed);
        TOTAL.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn subtract(&self, bytes: usize) {
        self.0.fetch_sub(bytes, Relaxed);
        TOTAL.fetch_sub(bytes, Relaxed);
    }

    #[inline]
    pub(crate) fn set(&self, bytes: usize) {
        if self.bytes() != bytes {
            TOTAL.fetch_add(bytes.wrapping_sub(self.0.swap(bytes, Relaxed)), Relaxed);
        }
    }
}

impl Drop for Overhead {
    fn drop(&mut self) {
        self.set(0);
    }
}
