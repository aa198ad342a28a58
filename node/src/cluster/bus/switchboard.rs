//! The tasks that serve the bus's connections, and their queues.

use hashbrown::HashMap;
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::AbortHandle;

use super::link::Parcel;
use super::traffic::Traffic;
use super::wire::Prefix;
use crate::cluster::member::LinkId;

#[derive(Default)]
pub(in crate::cluster) struct Switchboard {
    lines: HashMap<LinkId, Line>,
    pub(in crate::cluster) traffic: Traffic,
}

struct Line {
    task: AbortHandle,
    /// Bounded in bytes, by `unsent`.
    outbox: UnboundedSender<Parcel>,
    unsent: usize,
}

/// A link has more unsent than `cluster-link-sendbuf-limit` allows.
pub(super) struct Overflow;

impl Switchboard {
    pub(super) fn add(&mut self, link: LinkId, task: AbortHandle, outbox: UnboundedSender<Parcel>) {
        self.lines.insert(link, Line { task, outbox, unsent: 0 });
    }

    pub(super) fn remove(&mut self, link: LinkId) {
        if let Some(line) = self.lines.remove(&link) {
            line.task.abort();
        }
    }

    /// A `limit` of 0 is none. One frame always fits, so that no limit can silence a node.
    pub(super) fn enqueue(&mut self, link: LinkId, parcel: Parcel, limit: usize) -> Result<(), Overflow> {
        let Some(line) = self.lines.get_mut(&link) else { return Ok(()) };
        if limit != 0 && line.unsent > limit {
            self.traffic.overflows += 1;
            self.remove(link);
            return Err(Overflow);
        }
        line.unsent += parcel.frame.len();
        Prefix::read(&parcel.frame).into_iter().for_each(|prefix| self.traffic.sent.count(prefix));
        // If the task has ended, the link's end is being reported.
        let _ = line.outbox.send(parcel);
        Ok(())
    }

    pub(super) fn note_written(&mut self, link: LinkId, len: usize) {
        self.lines.entry(link).and_modify(|line| line.unsent -= len);
    }

    pub(in crate::cluster) fn unsent(&self, link: LinkId) -> usize {
        self.lines.get(&link).map_or(0, |line| line.unsent)
    }
}
