//! One client: its buffers, its session, and the requests that it has under way.
//!
//! Nothing here awaits or touches a backend socket. What takes time is handed to the worker as a `Job`.

mod access;
mod admission;
mod context;
mod local;
mod pipeline;
mod retry;
mod session;
mod transaction;

use std::net::SocketAddr;
use std::rc::Rc;
use std::task::Waker;

pub(crate) use admission::refusal;
pub(crate) use context::{Context, Job, Work};
use pipeline::Pipeline;
pub(crate) use session::{Session, Watch, WatchedKey};
use slotwise_common::buffer::ByteQueue;
use slotwise_common::resp::RequestScanner;
use slotwise_common::socket::Socket;
pub(crate) use transaction::Transaction;

/// Replies are gathered up to this size while more are about to arrive.
const GATHERED_BYTES: usize = 32 * 1024;

/// Who is at the other end.
pub(crate) enum Peer {
    Socket {
        socket: Rc<Socket>,
        addresses: [SocketAddr; 2],
    },
    /// One of the proxy's own tasks, which reads the output buffer.
    Task,
    /// Nobody takes replies any more. The requests received are still carried out.
    Gone,
}

/// Why a client's next request is not being looked at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stall {
    #[default]
    None,
    /// It has to wait for all earlier ones.
    UntilIdle,
    /// An operation is running.
    Operation,
}

/// Why an operation that is waiting should stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interruption {
    ClientLeft,
    /// As if its time were up.
    Timeout,
    /// CLIENT UNBLOCK with ERROR.
    Error,
}

pub(crate) struct Client {
    /// Its place among the worker's clients.
    pub(crate) key: usize,
    pub(crate) peer: Peer,
    pub(crate) session: Session,
    pub(crate) input: ByteQueue,
    scanner: RequestScanner,
    /// No more input is taken. The client goes once what it has sent is answered.
    pub(crate) input_has_ended: bool,
    pub(crate) output: ByteQueue,
    /// An idle client has none.
    pipeline: Option<Box<Pipeline>>,
    stall: Stall,
    /// Wakes the task that reads its socket, or its output.
    pub(crate) waker: Option<Waker>,
    /// Set while an operation is waiting for data on its behalf.
    pub(crate) blocked: Option<Waker>,
    pub(crate) interruption: Option<Interruption>,
    /// It is on the worker's list of clients to see to.
    pub(crate) is_listed: bool,
    /// It is on the worker's list of clients whose replies are being gathered.
    pub(crate) is_gathering: bool,
    /// Its socket is full, so its own task writes the rest.
    pub(crate) is_backed_up: bool,
    /// Its task has ended, so nothing else will look for it under its key.
    pub(crate) is_abandoned: bool,
}

impl Client {
    pub(crate) fn new(key: usize, peer: Peer, session: Session) -> Self {
        Self {
            key,
            peer,
            session,
            input: ByteQueue::default(),
            scanner: RequestScanner::default(),
            input_has_ended: false,
            output: ByteQueue::default(),
            pipeline: None,
            stall: Stall::None,
            waker: None,
            blocked: None,
            interruption: None,
            is_listed: false,
            is_gathering: false,
            is_backed_up: false,
            is_abandoned: false,
        }
    }

    /// Has the worker see to this client at the end of its turn.
    #[inline]
    pub(crate) fn touch(&mut self, context: &mut Context) {
        if !std::mem::replace(&mut self.is_listed, true) {
            context.touched.push(self.key);
            context.wake();
        }
    }

    /// A request that is on a link.
    pub(crate) fn request(&self, sequence: u64) -> &[u8] {
        self.pipeline.as_ref().expect("it has a request under way").request(sequence)
    }

    /// Whether its replies are better written together with those still to come.
    pub(crate) fn should_gather(&self) -> bool {
        self.pipeline.is_some() && self.stall != Stall::Operation && self.output.len() < GATHERED_BYTES
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.input_has_ended && self.pipeline.is_none() && self.input.is_empty() && self.output.is_empty()
    }

    pub(crate) fn end_input(&mut self, interruption: Interruption) {
        self.input_has_ended = true;
        self.interrupt(interruption);
    }

    pub(crate) fn interrupt(&mut self, interruption: Interruption) {
        self.interruption = Some(interruption);
        if let Some(waker) = &self.blocked {
            waker.wake_by_ref();
        }
    }

    /// For a socket that has broken.
    pub(crate) fn lose_peer(&mut self) {
        self.peer = Peer::Gone;
        self.output.clear();
        self.end_input(Interruption::ClientLeft);
        self.wake();
    }

    /// Drops the connection, and the requests that have not been sent on.
    pub(crate) fn disconnect(&mut self) {
        self.input.clear();
        self.lose_peer();
    }

    pub(crate) fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    fn unread_bytes(&self) -> usize {
        self.output.len() + self.pipeline.as_ref().map_or(0, |pipeline| pipeline.reply_bytes)
    }

    /// Disconnects a client that has gone over one of its buffer limits.
    pub(crate) fn enforce_limits(&mut self, context: &Context) {
        let (Peer::Socket { addresses: [address, _], .. }, settings) = (&self.peer, &context.shared.settings)
        else {
            return;
        };
        let setting =
            if self.input.len() + self.session.retained_bytes() > settings.client_query_buffer_limit.0 {
                "client-query-buffer-limit"
            } else if self.unread_bytes() > settings.client_reply_buffer_limit.0 {
                "client-reply-buffer-limit"
            } else if self.output.len() > settings.subscriber_buffer_limit.0 && self.session.is_subscriber() {
                "subscriber-buffer-limit"
            } else if self.is_backed_up
                && self.session.login.is_anonymous()
                && self.output.len() > slotwise_common::acl::ANONYMOUS_OUTPUT_BYTES
            {
                "the limit on unread replies before logging in"
            } else {
                return;
            };
        tracing::warn!(client = self.session.id, %address, "closed: it went over {setting}");
        self.disconnect();
    }
}
