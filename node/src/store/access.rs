//! What an entry remembers about its use.

use super::UnixMillis;

/// The access clock ticks 16 times a second and wraps after eight years.
const MILLIS_PER_TICK_LOG2: u32 = 6;

/// How a lookup marks the entry that it finds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tracking {
    #[default]
    Recency,
}

impl Tracking {
    /// The mark of a key created at `now`.
    #[inline]
    pub(crate) fn initial(self, now: UnixMillis) -> u32 {
        (now >> MILLIS_PER_TICK_LOG2) as u32
    }

    /// The mark after one more use.
    #[inline]
    pub(crate) fn used(self, _previous: u32, now: UnixMillis) -> u32 {
        self.initial(now)
    }

    /// The mark that RESTORE's IDLETIME or FREQ asks for. Only the one that is tracked counts.
    pub(crate) fn restored(self, idle_seconds: Option<i64>, _frequency: Option<u8>, now: UnixMillis) -> u32 {
        let longest = i64::from(i32::MAX / 2) << MILLIS_PER_TICK_LOG2;
        // A tick more, so that the time never reads back as less.
        let idle = idle_seconds
            .map_or(0, |seconds| seconds.saturating_mul(1000).min(longest) + (1 << MILLIS_PER_TICK_LOG2));
        self.initial(now - idle)
    }

    pub(crate) fn idle_millis(self, access: u32, now: UnixMillis) -> i64 {
        // Another thread's clock reading may be slightly ahead of this one.
        i64::from(self.initial(now).wrapping_sub(access).cast_signed().max(0)) << MILLIS_PER_TICK_LOG2
    }
}
