//! Times during which commands are held back: for CLIENT PAUSE, a failover or a shutdown.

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
    state: Mutex<State>,
    lifted: Notify,
}

#[derive(Default)]
struct State {
    /// What a client has asked for.
    asked: Option<(Paused, Instant)>,
    holds: usize,
}

/// Writes are paused for as long as it exists, whatever clients ask for.
pub(crate) struct PauseHold(&'static Pause);

impl Drop for PauseHold {
    fn drop(&mut self) {
        self.0.change(|state| state.holds -= 1);
        self.0.lifted.notify_waiters();
    }
}

impl Pause {
    #[inline]
    pub(crate) fn may_be_on(&self) -> bool {
        self.may_be_on.load(Relaxed)
    }

    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        state.asked.take_if(|(_, end)| *end <= Instant::now());
        let result = change(&mut state);
        self.may_be_on.store(state.asked.is_some() || state.holds > 0, Relaxed);
        result
    }

    /// What is held back now, and until when if a client has said.
    pub(crate) fn current(&self) -> Option<(Paused, Option<Instant>)> {
        let current = |state: &mut State| {
            let asked = state.asked.map(|(paused, end)| (paused, Some(end)));
            asked.or((state.holds > 0).then_some((Paused::Writes, None)))
        };
        self.may_be_on().then(|| self.change(current))?
    }

    pub(crate) fn is_held(&self) -> bool {
        self.may_be_on() && self.state.lock().holds > 0
    }

    pub(crate) fn hold(&'static self) -> PauseHold {
        self.change(|state| state.holds += 1);
        PauseHold(self)
    }

    /// A pause that is already on is never made shorter or milder.
    pub(crate) fn begin(&self, paused: Paused, duration: Duration) {
        let end = Instant::now() + duration.min(LONGEST);
        self.change(|state| {
            let (was_paused, old_end) = state.asked.unwrap_or((paused, end));
            state.asked = Some((paused.max(was_paused), end.max(old_end)));
        });
    }

    pub(crate) fn lift(&self) {
        self.change(|state| state.asked = None);
        self.lifted.notify_waiters();
    }

    /// Resolves when the present pause is over. Another may have begun by then.
    pub(crate) async fn ended(&self) {
        let lifted = self.lifted.notified();
        match self.current() {
            Some((_, Some(end))) => _ = tokio::time::timeout_at(end.into(), lifted).await,
            Some((_, None)) => lifted.await,
            None => {}
        }
    }
}
