//! Frees large values on a thread of their own.

use std::sync::LazyLock;
use std::sync::mpsc::{SyncSender, sync_channel};

use super::entry::Entry;
use super::value::Value;

/// Enough for a flush of every slot. When the queue is full, the caller frees the value itself.
const QUEUE_LEN: usize = 32 * 1024;

static QUEUE: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
    let (queue, garbage) = sync_channel(QUEUE_LEN);
    // Without the thread the queue is closed, and callers free values themselves.
    if let Err(error) =
        std::thread::Builder::new().name("reclaim".into()).spawn(|| garbage.into_iter().for_each(drop))
    {
        tracing::warn!(%error, "large values will be freed on the request path");
    }
    queue
});

pub(super) fn drop_later(garbage: impl Send + 'static) {
    let _ = QUEUE.try_send(Box::new(garbage));
}

#[inline]
pub(super) fn discard(entry: Entry) {
    if entry.value().is_some_and(Value::is_heavy) {
        drop_later(entry);
    }
}
