//! Waiting for a lock that a script may never give back.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

/// How long a thread blocks on a lock before it looks at the hold again.
const PATIENCE: Duration = Duration::from_millis(5);

/// How long the holder of the wide lock has had it. Only scripts announce more than `Brief`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hold {
    Brief,
    /// Too long for the cluster bus to wait.
    Long,
    /// Too long for clients, who get BUSY. The holder's thread runs other tasks now and then.
    Busy,
}

#[derive(Default)]
pub(super) struct HoldNotice {
    hold: AtomicU8,
    /// Lets the thread's other tasks run for a moment, the holder among them.
    pub(super) busy_wait: OnceLock<fn()>,
}

impl HoldNotice {
    #[inline]
    pub(super) fn has_reached(&self, hold: Hold) -> bool {
        self.hold.load(Relaxed) >= hold as u8
    }

    pub(super) fn announce(&self, hold: Hold) {
        self.hold.store(hold as u8, Relaxed);
    }

    #[inline]
    pub(super) fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        self.lock_unless(mutex, Hold::Busy).unwrap_or_else(|| self.outlast(mutex))
    }

    /// Gives up if the lock is taken and the hold has reached `limit`.
    #[inline]
    pub(super) fn lock_unless<'a, T>(&self, mutex: &'a Mutex<T>, limit: Hold) -> Option<MutexGuard<'a, T>> {
        loop {
            match mutex.try_lock_for(PATIENCE) {
                None if !self.has_reached(limit) => {}
                outcome => return outcome,
            }
        }
    }

    #[cold]
    fn outlast<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        loop {
            let guard = match self.busy_wait.get().filter(|_| self.has_reached(Hold::Busy)) {
                Some(wait) => {
                    wait();
                    mutex.try_lock()
                }
                None => mutex.try_lock_for(PATIENCE),
            };
            if let Some(guard) = guard {
                return guard;
            }
        }
    }
}
