//! Spaces out the turns of a worker that many connections keep waking.
//!
//! Waking costs more than a request does, to the sender too. So, like a network card that moderates its
//! interrupts, such a worker lets requests gather for a moment. One with few senders, or with long turns, never waits.

use std::cell::Cell;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

/// A crowd is so many senders within this time.
const CROWD: u32 = 20;
const WINDOW: Duration = Duration::from_millis(2);

thread_local! {
    /// A bit for each descriptor that has been read in this window. Those that share one count as one.
    static SENDERS: Cell<u64> = const { Cell::new(0) };
}

#[inline]
pub(crate) fn note_sender(descriptor: RawFd) {
    // Workers are dealt connections in turn, so one's descriptors can have a common stride.
    SENDERS.set(SENDERS.get() | 1 << (descriptor % 61));
}

pub(crate) struct Pacer {
    interval: Duration,
    turn_began: Instant,
    window_began: Instant,
    is_crowded: bool,
}

impl Pacer {
    pub(crate) fn new(interval: Duration) -> Self {
        let now = Instant::now();
        Self { interval, turn_began: now, window_began: now, is_crowded: false }
    }

    /// For when the worker has run out of work, and is about to look for more.
    pub(crate) fn end_turn(&mut self) {
        let pause = self.pause_at(Instant::now());
        if !pause.is_zero() {
            std::thread::sleep(pause);
        }
    }

    fn pause_at(&mut self, now: Instant) -> Duration {
        let age = now - self.window_began;
        if age >= WINDOW {
            self.is_crowded = SENDERS.take().count_ones() >= CROWD && age < 2 * WINDOW;
            self.window_began = now;
        }
        let due = self.turn_began + if self.is_crowded { self.interval } else { Duration::ZERO };
        self.turn_began = due.max(now);
        self.turn_began - now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time that a worker waits in 100 turns, each of which takes `micros` and serves five of `senders`.
    fn waited(interval: u64, senders: RawFd, micros: u64) -> Duration {
        SENDERS.take();
        let mut pacer = Pacer::new(Duration::from_micros(interval));
        let (mut now, mut senders) = (pacer.turn_began, (0..senders).map(|sender| 10 + 8 * sender).cycle());
        let turn = |_| {
            senders.by_ref().take(5).for_each(note_sender);
            now += Duration::from_micros(micros);
            let pause = pacer.pause_at(now);
            assert!(pause <= Duration::from_micros(interval));
            now += pause;
            pause
        };
        (0..100).map(turn).sum()
    }

    #[test]
    fn only_short_turns_for_a_crowd_are_spaced_out() {
        // The first window takes 40 turns.
        assert_eq!(waited(200, 50, 50), 61 * Duration::from_micros(150));
        for (interval, senders, micros) in [(0, 50, 50), (200, 19, 50), (200, 50, 250), (200, 50, 5000)] {
            assert_eq!(waited(interval, senders, micros), Duration::ZERO);
        }
    }
}
