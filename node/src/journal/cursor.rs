//! A replica's place in the backlog.

use std::future::poll_fn;
use std::task::Poll;

use super::{HistoryId, Journal, Offset, State};
use crate::store::Locks;

/// About as much as is copied under the journal's lock at a time.
const READ_BYTES: usize = 128 * 1024;

/// The backlog keeps whatever follows it. It ends when the stream takes another name.
pub(crate) struct Cursor {
    journal: &'static Journal,
    id: u64,
    pub(crate) history: HistoryId,
    pub(crate) start: Offset,
}

impl Journal {
    /// For a replica that has `history` up to `offset`, if the rest is in the backlog.
    pub(crate) fn resume_reading(&'static self, history: HistoryId, offset: Offset) -> Option<Cursor> {
        let mut state = self.state.lock();
        let is_ancestor = state.parent.is_some_and(|(parent, fork)| parent == history && offset <= fork);
        (state.end.history == history || is_ancestor).then(|| self.cursor(&mut state, offset))?
    }

    /// For a replica that is sent the data as it is now. It locks every slot.
    pub(crate) fn begin_reading(&'static self, locks: &mut Locks) -> Cursor {
        self.open_backlog(locks);
        let mut state = self.state.lock();
        if !self.is_relaying() {
            state.end.db = None;
        }
        let offset = state.end.offset;
        self.cursor(&mut state, offset).expect("the backlog has just been opened")
    }

    fn cursor(&'static self, state: &mut State, start: Offset) -> Option<Cursor> {
        state.cursors += 1;
        let (id, history) = (state.cursors, state.end.history);
        state.backlog.as_mut()?.add_reader(id, start).then(|| Cursor { journal: self, id, history, start })
    }
}

impl Cursor {
    /// Waits for the next bytes, which replace those in `out`. `None` is the end.
    pub(crate) async fn read(&self, out: &mut Vec<u8>) -> Option<()> {
        out.clear();
        poll_fn(|context| {
            let mut state = self.journal.state.lock();
            match state
                .backlog
                .as_mut()
                .and_then(|backlog| backlog.read(self.id, READ_BYTES, out, context.waker()))
            {
                Some(()) if out.is_empty() => Poll::Pending,
                outcome => Poll::Ready(outcome),
            }
        })
        .await
    }

    pub(crate) fn unread(&self) -> Option<u64> {
        self.journal.state.lock().backlog.as_ref()?.unread(self.id)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.journal.state.lock().backlog.iter_mut().for_each(|backlog| backlog.remove_reader(self.id));
    }
}
