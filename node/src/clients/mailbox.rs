//! How other threads reach a connection.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

/// Something for a client that answers none of its requests.
#[derive(Clone)]
pub(crate) enum Letter {
    /// A published message, as an array. Its connection knows whether to make a push of it.
    Message(Arc<[u8]>),
    /// A frame of MONITOR's.
    Trace(Arc<[u8]>),
    /// The subscription to this shard channel has ended, as its slot has left the node.
    ShardLeft(Arc<[u8]>),
}

/// Why the node closes a connection without another word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dismissal {
    Killed,
    Idle,
    InputLimit,
    OutputLimit,
}

impl fmt::Display for Dismissal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Killed => "CLIENT KILL named it",
            Self::Idle => "it was idle for longer than timeout",
            Self::InputLimit => "it went over client-query-buffer-limit",
            Self::OutputLimit => "it went over client-output-buffer-limit",
        })
    }
}

/// The connection empties it between two replies, so that a letter never lands inside one.
pub(crate) struct Mailbox {
    /// Spares the connection the lock while there is nothing to take. Written under the lock.
    is_flagged: AtomicBool,
    contents: Mutex<Contents>,
    /// The connection's task.
    waker: Waker,
}

#[derive(Default)]
struct Contents {
    letters: Vec<Letter>,
    bytes: usize,
    dismissal: Option<Dismissal>,
}

impl Mailbox {
    pub(super) fn new(waker: Waker) -> Self {
        Self { is_flagged: AtomicBool::new(false), contents: Mutex::default(), waker }
    }

    #[inline]
    pub(crate) fn is_flagged(&self) -> bool {
        self.is_flagged.load(Relaxed)
    }

    /// For the connection's own task, which is woken by whoever posts.
    pub(crate) async fn flagged(&self) {
        std::future::poll_fn(|_| if self.is_flagged() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// If the waiting letters then take more than `room` bytes, the client is dismissed instead.
    pub(super) fn post(&self, letter: Letter, room: usize) {
        self.update(|contents| {
            let (Letter::Message(bytes) | Letter::Trace(bytes) | Letter::ShardLeft(bytes)) = &letter;
            contents.bytes += bytes.len();
            contents.letters.push(letter);
            if contents.bytes > room {
                *contents = Contents { dismissal: Some(Dismissal::OutputLimit), ..Contents::default() };
            }
        });
    }

    pub(crate) fn dismiss(&self, reason: Dismissal) {
        self.update(|contents| *contents = Contents { dismissal: Some(reason), ..Contents::default() });
    }

    fn update(&self, change: impl FnOnce(&mut Contents)) {
        let mut contents = self.contents.lock();
        if contents.dismissal.is_none() {
            change(&mut contents);
        }
        if !self.is_flagged() {
            self.is_flagged.store(true, Relaxed);
            drop(contents);
            self.waker.wake_by_ref();
        }
    }

    /// The letters in the order of their posting. A dismissal stays, and is given each time.
    pub(crate) fn take(&self) -> Result<Vec<Letter>, Dismissal> {
        let mut contents = self.contents.lock();
        if let Some(reason) = contents.dismissal {
            return Err(reason);
        }
        self.is_flagged.store(false, Relaxed);
        Ok(std::mem::take(&mut *contents).letters)
    }

    /// How many letters are waiting, and their bytes.
    pub(super) fn backlog(&self) -> (usize, usize) {
        let contents = self.contents.lock();
        (contents.letters.len(), contents.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mailbox_that_nobody_empties_is_bounded() {
        let mailbox = Mailbox::new(Waker::noop().clone());
        let post = || mailbox.post(Letter::Message([0; 10].into()), 25);
        (0..2).for_each(|_| post());
        assert_eq!(mailbox.take().map(|letters| letters.len()), Ok(2));
        assert!(!mailbox.is_flagged());
        (0..4).for_each(|_| post());
        assert_eq!(mailbox.backlog(), (0, 0));
        assert_eq!(mailbox.take().err(), Some(Dismissal::OutputLimit));
        assert!(mailbox.is_flagged());
    }
}
