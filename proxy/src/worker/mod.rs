//! One worker thread's state, and the tasks that move bytes in and out of it.
//!
//! All of a worker's tasks share one `Core`, which is only ever borrowed between two awaits.

mod agent;
mod client_io;
mod link_io;

use std::cell::RefCell;
use std::rc::Rc;

pub(crate) use agent::Outbound;
use slab::Slab;
use slotwise_common::resp::Protocol;
use tokio::sync::mpsc;

use crate::client::{Client, Context};
use crate::pubsub::Message;
use crate::shared::Shared;

/// Something that another thread wants done with a worker's state.
pub(crate) type Mail = Box<dyn FnOnce(&mut Core) + Send>;

pub(crate) struct Core {
    pub(crate) clients: Slab<Client>,
    pub(crate) context: Context,
    /// The clients whose replies are waiting for more to be written with.
    gathering: Vec<usize>,
}

/// A task's handle on its worker.
#[derive(Clone)]
pub(crate) struct Worker {
    pub(crate) index: usize,
    pub(crate) shared: &'static Shared,
    /// Every worker's, this one's too.
    pub(crate) mailboxes: &'static [mpsc::Sender<Mail>],
    core: Rc<RefCell<Core>>,
}

impl Worker {
    pub(crate) fn new(
        shared: &'static Shared,
        index: usize,
        mailboxes: &'static [mpsc::Sender<Mail>],
    ) -> Self {
        let core = Core { clients: Slab::new(), context: Context::new(shared, index), gathering: Vec::new() };
        Self { index, shared, mailboxes, core: Rc::new(RefCell::new(core)) }
    }

    /// Works on the state, with the clock and the topology brought up to date.
    #[inline]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut Core) -> R) -> R {
        let core = &mut *self.core.borrow_mut();
        core.context.catch_up();
        work(core)
    }

    /// Has every worker run `work`, and collects the results.
    pub(crate) async fn on_all_workers<R: Send + 'static>(
        &self,
        work: impl Fn(&mut Core) -> R + Clone + Send + 'static,
    ) -> Vec<R> {
        let mut results = Vec::new();
        for mailbox in self.mailboxes {
            let (work, (answer, answered)) = (work.clone(), tokio::sync::oneshot::channel());
            if mailbox.send(Box::new(move |core| drop(answer.send(work(core))))).await.is_ok() {
                results.extend(answered.await);
            }
        }
        results
    }
}

impl Core {
    pub(crate) fn deliver(&mut self, message: &Message) {
        let subscribers: smallvec::SmallVec<[_; 16]> = self.context.subscribers.of(&message.topic).collect();
        for key in subscribers {
            let client = &mut self.clients[key];
            let out = client.output.tail();
            // A message is all bulk strings, so only its first byte differs between the versions.
            out.push(if client.session.dialect.protocol == Protocol::Resp3 { b'>' } else { b'*' });
            out.extend_from_slice(&message.frame[1..]);
            client.touch(&mut self.context);
        }
    }
}
