//! Frees large values on a thread of their own.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};

use super::entry::Entry;
use super::value::Value;

/// Enough for a flush of every slot. When the queue is full, the caller frees the value itself.
const QUEUE_LEN: usize = 32 * 1024;

const NICENESS: i32 = 10;

static PENDING: AtomicUsize = AtomicUsize::new(0);

static QUEUE: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
    let (queue, garbage) = sync_channel(QUEUE_LEN);
    // Without the thread the queue is closed, and callers free values themselves.
    if let Err(error) = std::thread::Builder::new().name("reclaim".into()).spawn(|| {
        // On Linux this is about the calling thread. Where cores are short, requests come first.
        let _ = rustix::process::nice(NICENESS);
        garbage.into_iter().for_each(free)
    }) {
        tracing::warn!(%error, "large values will be freed on the request path");
    }
    queue
});

pub(super) fn drop_later(garbage: impl Send + 'static) {
    PENDING.fetch_add(1, Ordering::Relaxed);
    if let Err(TrySendError::Full(garbage) | TrySendError::Disconnected(garbage)) =
        QUEUE.try_send(Box::new(garbage))
    {
        free(garbage);
    }
}

/// Values that go to the thread together when it is dropped.
pub(crate) struct Batch<T: Send + 'static>(pub(super) Vec<T>);

impl<T: Send + 'static> Drop for Batch<T> {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            drop_later(std::mem::take(&mut self.0));
        }
    }
}

fn free(garbage: Box<dyn Send>) {
    drop(garbage);
    PENDING.fetch_sub(1, Ordering::Release);
}

/// How many values have left the keyspace and still take memory.
pub(crate) fn pending_frees() -> usize {
    PENDING.load(Ordering::Acquire)
}

#[inline]
pub(super) fn discard(entry: Entry) {
    if entry.value().is_some_and(Value::is_heavy) {
        drop_later(entry);
    }
}
