//! CLIENT PAUSE: a time during which commands are held back.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Longer pauses are cut to this, which no clock overflows on.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// What a pause holds back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Paused {
    Writes,
    All,
}

#[derive(Default)]
pub(crate) struct Pause {
    /// Spares requests the lock and the clock. Written under the lock.
    may_be_on: AtomicBool,
    state: Mutex<Option<(Paused, Instant)>>,
    lifted: Notify,
}

impl Pause {
    #[inline]
    pub(crate) fn may_be_on(&self) -> bool {
        self.may_be_on.load(Relaxed)
    }

    /// What is held back now, and until when.
    pub(crate) fn current(&self) -> Option<(Paused, Instant)> {
        if !self.may_be_on() {
            return None;
        }
        let mut state = self.state.lock();
        if state.take_if(|(_, end)| *end <= Instant::now()).is_some() {
            self.may_be_on.store(false, Relaxed);
        }
        *state
    }

    /// A pause that is already on is never made shorter or milder.
    pub(crate) fn begin(&self, paused: Paused, duration: Duration) {
        let now = Instant::now();
        let end = now + duration.min(LONGEST);
        let mut state = self.state.lock();
        let (was_paused, old_end) = state.filter(|(_, end)| *end > now).unwrap_or((paused, end));
        *state = Some((paused.max(was_paused), end.max(old_end)));
        self.may_be_on.store(true, Relaxed);
    }

    pub(crate) fn lift(&self) {
        let mut state = self.state.lock();
        *state = None;
        self.may_be_on.store(false, Relaxed);
        self.lifted.notify_waiters();
    }

    /// Resolves when the present pause is over. Another may have begun by then.
    pub(crate) async fn ended(&self) {
        let lifted = self.lifted.notified();
        if let Some((_, end)) = self.current() {
            let _ = tokio::time::timeout_at(end.into(), lifted).await;
        }
    }
}
