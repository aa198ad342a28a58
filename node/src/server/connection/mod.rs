//! One client's connection: run all that has been read as a batch, then write once.

mod waits;

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, Waker, ready};

use slotwise_common::acl::{self, Login};
use slotwise_common::buffer::ByteQueue;
use slotwise_common::process::room_for_clients;
use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, encode, split_request};
use slotwise_common::socket::Socket;
use slotwise_common::workers::Arrival;

use crate::clients::{Client, Dismissal};
use crate::commands::{Executor, Progress};
use crate::node::Node;
use crate::request::Session;
use crate::stats::WorkerStats;

/// A batch ends after this many requests or bytes of replies, so that other clients get their turn.
const BATCH_REQUESTS: usize = 1024;
const BATCH_REPLY_BYTES: usize = 256 * 1024;

pub(super) async fn serve(node: &'static Node, worker: usize, arrival: Arrival) {
    let Some(socket) = arrival.open().await else { return };
    let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let mut connection = Connection::open(node, worker, socket, task);
    let ending = connection.run().await;
    connection.close(ending);
}

/// Why a connection ends before its client is done.
enum Fault {
    Lost(io::Error),
    Dismissed(Dismissal),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Lost(error)
    }
}

impl From<Dismissal> for Fault {
    fn from(reason: Dismissal) -> Self {
        Self::Dismissed(reason)
    }
}

struct Connection {
    node: &'static Node,
    stats: &'static WorkerStats,
    executor: Executor,
    session: Session,
    socket: Socket,
    input: ByteQueue,
    scanner: RequestScanner,
    input_has_ended: bool,
    output: ByteQueue,
}

enum BatchEnd {
    OutOfInput,
    OutOfTurn,
    /// The session's suspension says what for. The request, of this length, is still in the input.
    Suspended {
        request_len: usize,
    },
    Closing,
}

impl Connection {
    fn open(node: &'static Node, worker: usize, socket: Socket, task: Waker) -> Self {
        let stats = &node.stats.workers()[worker];
        let addresses = socket.addresses().ok();
        let mut connection = Self {
            node,
            stats,
            executor: Executor::new(node, stats),
            session: Session::new(Client::new(
                node.clients.next_id(),
                addresses,
                socket.tcp().as_raw_fd(),
                task,
            )),
            socket,
            input: ByteQueue::default(),
            scanner: RequestScanner::default(),
            input_has_ended: false,
            output: ByteQueue::default(),
        };
        connection.session.login = Login::initial(&node.security.users);
        let (settings, others) = (node.settings.load(), node.clients.add(worker, &connection.session.client));
        let refusal = if others as i64 >= settings.maxclients.0.min(room_for_clients()) {
            "ERR max number of clients reached"
        } else if settings.protected_mode
            && addresses.is_none_or(|[peer, _]| node.security.users.is_exposed_to(peer.ip()))
        {
            acl::PROTECTED
        } else {
            stats.connections_accepted.add(1);
            return connection;
        };
        stats.connections_rejected.add(1);
        encode::error(connection.output.tail(), refusal);
        connection.session.closing = true;
        connection
    }

    fn close(&mut self, ending: Result<(), Fault>) {
        let (client, address) = (self.session.client.id, self.session.client.addresses.map(|[peer, _]| peer));
        match ending {
            Ok(()) => {}
            Err(Fault::Lost(error)) => tracing::debug!(client, %error, "connection lost"),
            Err(Fault::Dismissed(reason @ (Dismissal::Killed | Dismissal::Idle))) => {
                tracing::debug!(client, ?address, "closed: {reason}");
            }
            Err(Fault::Dismissed(reason)) => {
                self.stats.closed_at_input_limit.add((reason == Dismissal::InputLimit).into());
                self.stats.closed_at_output_limit.add((reason == Dismissal::OutputLimit).into());
                tracing::warn!(client, ?address, "closed: {reason}");
            }
        }
        self.session.turn = None;
        self.session.stop_listening(self.node);
        self.session.discard(&mut self.node.keyspace.locks());
        self.node.clients.remove(&self.session.client);
    }

    async fn run(&mut self) -> Result<(), Fault> {
        loop {
            let mut end = self.run_batch()?;
            if !self.session.reply_holds.is_empty() || !self.session.unconfirmed.is_empty() {
                Box::pin(self.wait_for_holds()).await?;
                // More may have arrived meanwhile.
                if matches!(end, BatchEnd::OutOfInput) && !self.input.is_empty() {
                    end = BatchEnd::OutOfTurn;
                }
            }
            if let BatchEnd::Suspended { request_len } = end {
                // Boxed, so that a connection that never waits does not carry the state for it.
                Box::pin(self.wait_out_suspension(request_len)).await?;
                continue;
            }
            self.write()?;
            if self.session.login.is_anonymous() && self.output.len() > acl::ANONYMOUS_OUTPUT_BYTES {
                return Err(Dismissal::OutputLimit.into());
            }
            match end {
                BatchEnd::OutOfTurn => tokio::task::yield_now().await,
                BatchEnd::OutOfInput if !self.input_has_ended => {
                    poll_fn(|context| self.poll_exchange(context)).await?
                }
                _ => return self.finish().await,
            }
        }
    }

    fn run_batch(&mut self) -> Result<BatchEnd, Fault> {
        if self.session.closing {
            return Ok(BatchEnd::Closing);
        }
        let (unsent, input) = (self.output.len(), self.input.pending());
        let limits = self.executor.settings().request_limits();
        let mut batch = self.executor.batch(&mut self.session, self.output.tail(), unsent);
        let (mut args, mut consumed, mut end) = (Args::new(), 0, BatchEnd::OutOfTurn);
        for _ in 0..BATCH_REQUESTS {
            batch.collect_letters()?;
            let limits = if batch.is_anonymous() { RequestLimits::BEFORE_LOGIN } else { limits };
            let (len, progress) = match self.scanner.scan(&input[consumed..], limits, &mut args) {
                Ok(Scanned::Request { len }) => (len, batch.execute(&args)),
                Ok(Scanned::Inline { len, frame }) => (len, batch.execute(&split_request(&frame))),
                Ok(Scanned::Blank { len }) => (len, Progress::Done),
                Ok(Scanned::Incomplete) => {
                    end = BatchEnd::OutOfInput;
                    break;
                }
                Err(error) => (0, batch.refuse_and_close(&error.to_string())),
            };
            match progress {
                Progress::Done if batch.reply_bytes() < BATCH_REPLY_BYTES => consumed += len,
                Progress::Done => {
                    consumed += len;
                    break;
                }
                Progress::Suspended => {
                    end = BatchEnd::Suspended { request_len: len };
                    break;
                }
                Progress::Closing => {
                    end = BatchEnd::Closing;
                    break;
                }
                Progress::Overflow => return Err(Dismissal::OutputLimit.into()),
            }
        }
        drop((batch, args));
        self.input.consume(consumed);
        self.session.client.report_input(self.input.len());
        if self.session.retained_bytes() > 0 {
            self.check_input_limit()?;
        }
        Ok(end)
    }

    #[inline]
    fn write(&mut self) -> io::Result<()> {
        self.stats.bytes_sent.add(self.output.write_to(&self.socket)? as u64);
        self.report_output();
        Ok(())
    }

    /// Does nothing for a client whose socket takes all that it is given.
    #[inline]
    fn report_output(&mut self) {
        if self.output.len() != self.session.client.unsent_bytes() {
            let limit = self.executor.settings().client_output_buffer_limit.of(self.session.class());
            self.session.client.report_output(self.output.len(), limit);
        }
    }

    fn check_output_limit(&mut self) -> Result<(), Fault> {
        let limit = self.executor.settings().client_output_buffer_limit.of(self.session.class());
        if self.output.len() > limit.room() { Err(Dismissal::OutputLimit.into()) } else { Ok(()) }
    }

    fn check_input_limit(&mut self) -> Result<(), Fault> {
        if self.input.len() + self.session.retained_bytes()
            > self.executor.settings().client_query_buffer_limit.0
        {
            return Err(Dismissal::InputLimit.into());
        }
        Ok(())
    }

    /// Sends what the client will take, and is ready when more input, or its end, has arrived. Input
    /// is read even while output is stuck: many clients write a whole pipeline before they read.
    fn poll_exchange(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        if self.session.client.mailbox.is_flagged() {
            self.session.collect_letters(self.output.tail())?;
            self.check_output_limit()?;
            self.write()?;
        }
        let _ = self.poll_flush(context)?;
        self.poll_input(context)
    }

    #[inline]
    fn poll_input(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        while !self.input_has_ended {
            ready!(self.socket.poll_read_ready(context))?;
            match self.input.read_from(&self.socket) {
                Ok(len) => {
                    self.stats.bytes_received.add(len as u64);
                    self.input_has_ended = len == 0;
                    return Poll::Ready(self.check_input_limit());
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(error.into())),
            }
        }
        Poll::Pending
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        while !self.output.is_empty() {
            self.report_output();
            ready!(self.socket.poll_write_ready(context))?;
            self.write()?;
        }
        self.output.clear();
        Poll::Ready(Ok(()))
    }

    /// Sends the last replies. What the client still sends is dropped, so that it cannot get stuck writing.
    async fn finish(&mut self) -> Result<(), Fault> {
        // Nothing follows the last reply.
        self.session.stop_listening(self.node);
        self.session.client.mailbox.take()?;
        poll_fn(|context| {
            while self.poll_exchange(context)?.is_ready() {
                self.input.clear();
            }
            self.poll_flush(context)
        })
        .await
    }
}
