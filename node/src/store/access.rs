//! What an entry remembers about its use, in 32 bits.
//!
//! ```text
//! recency:    0 | ticks at the last use (31)
//! frequency:  1 | minutes at the last use (23) | counter (8)
//! ```
//!
//! Either kind of mark can be read as the other, so the eviction policy can change at any time.

use super::UnixMillis;

/// The clock ticks about 16 times a second.
const MILLIS_PER_TICK_LOG2: u32 = 6;
const TICK_BITS: u32 = 31;
const MILLIS_PER_MINUTE: i64 = 60_000;
const MINUTE_BITS: u32 = 23;
const IS_FREQUENCY: u32 = 1 << 31;
/// New keys start above zero, so that they get a chance to be used before they are evicted.
const INITIAL_COUNTER: u8 = 5;

/// How a lookup marks the entry that it finds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tracking {
    #[default]
    Recency,
    /// A counter that grows with the logarithm of the uses, and loses one for every `decay_minutes` unused.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

impl Tracking {
    /// The mark of a key created at `now`.
    #[inline]
    pub(crate) fn initial(self, now: UnixMillis) -> u32 {
        match self {
            Self::Recency => recency_mark(now),
            Self::Frequency { .. } => frequency_mark(INITIAL_COUNTER, now),
        }
    }

    /// The mark after one more use.
    #[inline]
    pub(crate) fn used(self, previous: u32, now: UnixMillis) -> u32 {
        let Self::Frequency { log_factor, .. } = self else { return recency_mark(now) };
        let counter = self.frequency(previous, now).unwrap_or(INITIAL_COUNTER);
        let odds_against = u64::from(counter.saturating_sub(INITIAL_COUNTER)) * u64::from(log_factor);
        frequency_mark(counter.saturating_add((fastrand::u64(..=odds_against) == 0).into()), now)
    }

    /// The mark that RESTORE's IDLETIME or FREQ asks for. Only the one that is tracked counts.
    pub(crate) fn restored(self, idle_seconds: Option<i64>, frequency: Option<u8>, now: UnixMillis) -> u32 {
        if self != Self::Recency {
            return frequency_mark(frequency.unwrap_or(INITIAL_COUNTER), now);
        }
        let longest = 1 << (TICK_BITS - 2 + MILLIS_PER_TICK_LOG2);
        // A tick more, so that the time never reads back as less.
        let idle = idle_seconds
            .map_or(0, |seconds| seconds.saturating_mul(1000).min(longest) + (1 << MILLIS_PER_TICK_LOG2));
        recency_mark(now - idle)
    }

    /// The counter as it has decayed by `now`, if frequency is tracked.
    pub(crate) fn frequency(self, mark: u32, now: UnixMillis) -> Option<u8> {
        let Self::Frequency { decay_minutes, .. } = self else { return None };
        let counter = if mark & IS_FREQUENCY == 0 { INITIAL_COUNTER } else { mark as u8 };
        let lost =
            (idle_millis(mark, now) / MILLIS_PER_MINUTE).checked_div(decay_minutes.into()).unwrap_or(0);
        Some(counter.saturating_sub(lost.try_into().unwrap_or(u8::MAX)))
    }
}

/// How long ago an entry with this mark was last used.
pub(crate) fn idle_millis(mark: u32, now: UnixMillis) -> i64 {
    if mark & IS_FREQUENCY == 0 {
        elapsed(mark, recency_mark(now), TICK_BITS) << MILLIS_PER_TICK_LOG2
    } else {
        elapsed(mark >> u8::BITS, (now / MILLIS_PER_MINUTE) as u32, MINUTE_BITS) * MILLIS_PER_MINUTE
    }
}

/// On a clock of `bits` bits that wraps. Another thread's reading may be slightly ahead of `now`.
fn elapsed(then: u32, now: u32, bits: u32) -> i64 {
    let unused = u32::BITS - bits;
    ((now.wrapping_sub(then) << unused).cast_signed() >> unused).max(0).into()
}

#[inline]
fn recency_mark(now: UnixMillis) -> u32 {
    (now >> MILLIS_PER_TICK_LOG2) as u32 & !IS_FREQUENCY
}

fn frequency_mark(counter: u8, now: UnixMillis) -> u32 {
    IS_FREQUENCY | ((now / MILLIS_PER_MINUTE) as u32) << u8::BITS | u32::from(counter)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LFU: Tracking = Tracking::Frequency { log_factor: 10, decay_minutes: 2 };

    #[test]
    fn marks_of_either_kind_tell_the_idle_time_across_a_wrap() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (then, idle) = (random.i64(1 << 20..1 << 42), random.i64(0..1 << 35));
            for (tracking, precision) in [(Tracking::Recency, 64), (LFU, MILLIS_PER_MINUTE)] {
                let mark = tracking.initial(then);
                assert!((idle_millis(mark, then + idle) - idle).abs() < precision);
                assert_eq!(idle_millis(mark, then - 100_000), 0);
                assert_eq!(LFU.frequency(mark, then), Some(INITIAL_COUNTER));
            }
        }
    }

    #[test]
    fn the_counter_grows_slowly_and_decays() {
        fastrand::seed(1);
        let after = |uses| (0..uses).fold(LFU.initial(0), |mark, _| LFU.used(mark, 0));
        let counter = |uses| LFU.frequency(after(uses), 0).unwrap();
        assert_eq!(counter(1), 6);
        assert!((14..26).contains(&counter(1000)));
        assert_eq!(counter(500_000), 255);
        let mark = LFU.restored(None, Some(100), 0);
        assert_eq!(LFU.frequency(mark, 7 * MILLIS_PER_MINUTE), Some(97));
        assert_eq!(LFU.frequency(mark, 9000 * MILLIS_PER_MINUTE), Some(0));
    }
}
