//! One client's connection: run all that has been read as a batch, then write once.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use slotwise_common::acl::{self, Login};
use slotwise_common::buffer::ByteQueue;
use slotwise_common::command::table;
use slotwise_common::process::room_for_clients;
use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, encode, split_request};
use slotwise_common::socket::Socket;
use slotwise_common::workers::Arrival;

use super::{importer, participation};
use crate::clients::{Client, Dismissal, Modes};
use crate::commands::{Executor, Progress};
use crate::journal::Offset;
use crate::migration::Job;
use crate::node::Node;
use crate::replication::Feed;
use crate::replication::confirmation::{Basis, Stake, confirm};
use crate::request::blocking::Blocked;
use crate::request::{Session, Suspension};
use crate::stats::WorkerStats;
use crate::store::Wake;

/// A batch ends after this many requests or bytes of replies, so that other clients get their turn.
const BATCH_REQUESTS: usize = 1024;
const BATCH_REPLY_BYTES: usize = 256 * 1024;
/// How long replies are held for a client that has stopped sending, and may only have half closed.
const HOLD_GRACE: std::time::Duration = std::time::Duration::from_secs(5);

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

    /// Replies that rest on changes which may not last are replaced by errors.
    async fn wait_for_holds(&mut self) -> Result<(), Fault> {
        let replies = std::mem::take(&mut self.session.unconfirmed);
        if let Some(basis) = replies.iter().map(|(_, basis)| *basis).reduce(Basis::and)
            && let Err(doubt) = self.wait_for_hold(confirm(self.node, basis)).await?
        {
            let error = encode::frame(|out| encode::error(out, &doubt.message));
            for (place, basis) in
                replies.into_iter().rev().filter(|(place, basis)| !place.is_empty() && doubt.touches(*basis))
            {
                // The source takes an error to mean that the key is not here, and silence that it may be.
                if basis.stake == Stake::Move {
                    return Err(io::Error::other(doubt.message).into());
                }
                self.stats.count_error(&doubt.message);
                self.output.tail().splice(place, error.iter().copied());
            }
        }
        while let Some(hold) = self.session.reply_holds.pop() {
            self.wait_for_hold(hold).await?;
        }
        Ok(())
    }

    /// Nothing is sent meanwhile, but a client that is dismissed or has gone does not keep its place.
    async fn wait_for_hold<T>(&mut self, hold: impl Future<Output = T>) -> Result<T, Fault> {
        let mut hold = pin!(hold);
        let mut patience = pin!(tokio::time::sleep(HOLD_GRACE));
        poll_fn(|context| {
            if self.session.client.mailbox.is_flagged() {
                self.session.collect_letters(self.output.tail())?;
                self.check_output_limit()?;
            }
            while self.poll_input(context)?.is_ready() {}
            match hold.as_mut().poll(context) {
                Poll::Pending if self.input_has_ended && patience.as_mut().poll(context).is_ready() => {
                    Poll::Ready(Err(Fault::Lost(io::ErrorKind::UnexpectedEof.into())))
                }
                polled => polled.map(Ok),
            }
        })
        .await
    }

    /// Awaits `event` while the connection goes on reading and writing.
    async fn meanwhile<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Fault> {
        let mut event = pin!(event);
        poll_fn(|context| {
            while self.poll_exchange(context)?.is_ready() {}
            event.as_mut().poll(context).map(Ok)
        })
        .await
    }

    /// Like `meanwhile` for a client that counts as blocked, but gives `None` as soon as it has gone:
    /// nothing may be done on its behalf after that.
    async fn while_blocked<T>(&mut self, event: impl Future<Output = T>) -> Result<Option<T>, Fault> {
        let mut event = pin!(event);
        self.stats.blocked_clients.add(1);
        let outcome = poll_fn(|context| {
            while self.poll_exchange(context)?.is_ready() {}
            match event.as_mut().poll(context) {
                Poll::Pending if self.input_has_ended => Poll::Ready(Ok(None)),
                polled => polled.map(|value| Ok(Some(value))),
            }
        })
        .await;
        self.stats.blocked_clients.subtract(1);
        outcome
    }

    async fn wait_out_suspension(&mut self, request_len: usize) -> Result<(), Fault> {
        let mut offset = 0;
        let reply = match self.session.suspension.take() {
            Some(Suspension::Retry(event)) => return self.meanwhile(event).await,
            Some(Suspension::Paused) => {
                self.session.closing = self.while_blocked(self.node.pause.ended()).await?.is_none();
                return Ok(());
            }
            Some(Suspension::Deferred(reply)) => Some(self.meanwhile(reply).await?),
            Some(Suspension::Spanning(reply)) => {
                let reply = self.meanwhile(reply).await?;
                self.session.has_failed_to_span = reply.is_none();
                if reply.is_some() && self.session.transaction.is_some() {
                    self.session.discard(&mut self.node.keyspace.locks());
                }
                reply
            }
            Some(Suspension::Joining) => {
                self.input.consume(request_len);
                self.session.closing = true;
                self.session.stop_listening(self.node);
                let link =
                    importer::Link { socket: &self.socket, input: &mut self.input, output: &mut self.output };
                return Ok(participation::serve(self.node, self.stats, &self.session, link).await?);
            }
            Some(Suspension::Awaiting(reply)) => {
                let reply = self.while_blocked(reply).await?;
                self.session.closing = reply.is_none();
                reply
            }
            Some(Suspension::Blocked(blocked)) => {
                self.wait_for_key(blocked, request_len, &mut offset).await?
            }
            Some(Suspension::Feeding(feed)) => return self.feed(*feed, request_len).await,
            Some(Suspension::Importing(job)) => return self.import(*job, request_len).await,
            None => None,
        };
        let Some(reply) = reply else { return Ok(()) };
        let start = self.output.tail().len();
        if self.session.replies.take_turn() {
            self.output.tail().extend_from_slice(&reply);
        }
        if offset > 0 {
            let (place, basis) = (start..self.output.tail().len(), Basis { offset, stake: Stake::Write });
            self.session.rest_on(self.node, self.executor.settings(), place, basis);
        }
        self.input.consume(request_len);
        (self.session.asking, self.session.resumed_deadline) = (false, None);
        self.check_output_limit()
    }

    /// Serves a replica until its link ends.
    async fn feed(&mut self, feed: Feed, request_len: usize) -> Result<(), Fault> {
        self.input.consume(request_len);
        (self.session.link, self.session.closing) = (Modes::REPLICA, true);
        self.session.stop_listening(self.node);
        self.session.report(std::time::Instant::now(), None);
        self.output.tail().extend(feed.greeting().bytes());
        let patience = self.executor.settings().link_patience();
        tokio::time::timeout(patience, poll_fn(|context| self.poll_flush(context)))
            .await
            .map_err(io::Error::from)??;
        let client = Arc::clone(&self.session.client);
        feed.run(&client, &self.socket, &mut self.input).await;
        Ok(())
    }

    /// Takes in a migration's stream until it ends.
    async fn import(&mut self, job: Job, request_len: usize) -> Result<(), Fault> {
        self.input.consume(request_len);
        self.session.closing = true;
        self.session.stop_listening(self.node);
        let link = importer::Link { socket: &self.socket, input: &mut self.input, output: &mut self.output };
        importer::serve(self.node, self.stats, &self.session.client, link, job).await;
        Ok(())
    }

    /// Gives the request's reply, unless it is to be run again or the client has gone. It rests on `offset`.
    async fn wait_for_key(
        &mut self,
        mut blocked: Blocked,
        request_len: usize,
        offset: &mut Offset,
    ) -> Result<Option<Vec<u8>>, Fault> {
        *self.session.client.waiter.lock() = Some((blocked.slot, Arc::clone(&blocked.waiter)));
        let woken = self.while_blocked(blocked.woken_or_timed_out()).await;
        *self.session.client.waiter.lock() = None;
        let last_moment = blocked.leave(self.node.keyspace);
        self.session.resumed_deadline = blocked.deadline;
        let mut reply = Vec::new();
        match last_moment.or(woken?) {
            Some(Wake::Served(served, end)) => (reply, *offset) = (served, end),
            Some(Wake::TimedOut) => encode::null_array(&mut reply, blocked.waiter.protocol),
            Some(Wake::Failed(message)) => {
                if let Ok(command) = table().resolve(&split_request(&blocked.waiter.request)) {
                    self.stats.command(command).failed.add(1);
                }
                self.stats.count_error(message);
                encode::error(&mut reply, message);
            }
            Some(Wake::Retry) => {
                // The waiter's request has `$` pinned, so that no entry is skipped.
                self.input.consume(request_len);
                let rest = std::mem::take(&mut self.input);
                self.input.tail().extend([&blocked.waiter.request[..], rest.pending()].concat());
                return Ok(None);
            }
            None => {
                self.session.closing = true;
                return Ok(None);
            }
        }
        Ok(Some(reply))
    }
}
