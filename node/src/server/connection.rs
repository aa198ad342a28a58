//! One client's connection: run all that has been read as a batch, then write once.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use slotwise_common::buffer::ByteQueue;
use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, encode, split_request};
use tokio::net::TcpStream;

use crate::commands::{Executor, Progress};
use crate::node::Node;
use crate::request::blocking::Blocked;
use crate::request::{Session, Suspension};
use crate::stats::WorkerStats;
use crate::store::Wake;

/// A batch ends after this many requests or bytes of replies, so that other clients get their turn.
const BATCH_REQUESTS: usize = 1024;
const BATCH_REPLY_BYTES: usize = 256 * 1024;

pub(super) async fn serve(node: &'static Node, stats: &'static WorkerStats, socket: TcpStream) {
    let addresses = socket.peer_addr().and_then(|peer| Ok([peer, socket.local_addr()?])).ok();
    let mut connection = Connection {
        node,
        stats,
        executor: Executor::new(node, stats),
        session: Session::new(node.last_client_id.fetch_add(1, Relaxed) + 1, addresses),
        socket,
        input: ByteQueue::default(),
        scanner: RequestScanner::default(),
        input_has_ended: false,
        output: ByteQueue::default(),
    };
    if node.connected_clients.fetch_add(1, Relaxed) as i64 >= node.settings.load().maxclients.0 {
        stats.connections_rejected.add(1);
        connection.refuse("ERR max number of clients reached");
    } else {
        stats.connections_accepted.add(1);
    }
    match connection.run().await {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => {
            tracing::warn!(client = connection.session.id, address = ?addresses.map(|[peer, _]| peer), "closed: {error}");
        }
        Err(error) => tracing::debug!(client = connection.session.id, %error, "connection lost"),
    }
    connection.session.discard(&mut node.keyspace.locks());
    node.connected_clients.fetch_sub(1, Relaxed);
}

struct Connection {
    node: &'static Node,
    stats: &'static WorkerStats,
    executor: Executor,
    session: Session,
    socket: TcpStream,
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
    async fn run(&mut self) -> io::Result<()> {
        loop {
            let end = self.run_batch()?;
            while let Some(hold) = self.session.reply_holds.pop() {
                hold.await;
            }
            if let BatchEnd::Suspended { request_len } = end {
                self.wait_out_suspension(request_len).await?;
                continue;
            }
            self.stats.bytes_sent.add(self.output.write_to(&self.socket)? as u64);
            match end {
                BatchEnd::OutOfTurn => tokio::task::yield_now().await,
                BatchEnd::OutOfInput if !self.input_has_ended => {
                    poll_fn(|context| self.poll_exchange(context)).await?
                }
                _ => return self.finish().await,
            }
        }
    }

    fn run_batch(&mut self) -> io::Result<BatchEnd> {
        if self.session.closing {
            return Ok(BatchEnd::Closing);
        }
        let (unsent, input) = (self.output.len(), self.input.pending());
        let limits = RequestLimits::with_bulk_bytes(self.executor.settings().proto_max_bulk_len.0);
        let mut batch = self.executor.batch(&mut self.session, self.output.tail(), unsent);
        let (mut args, mut consumed, mut end) = (Args::new(), 0, BatchEnd::OutOfTurn);
        for _ in 0..BATCH_REQUESTS {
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
                Progress::Overflow => return Err(over_limit("client-output-buffer-limit")),
            }
        }
        drop((batch, args));
        self.input.consume(consumed);
        if self.session.retained_bytes() > 0 {
            self.check_input_limit()?;
        }
        Ok(end)
    }

    fn refuse(&mut self, message: &str) {
        encode::error(self.output.tail(), message);
        self.session.closing = true;
    }

    fn check_input_limit(&mut self) -> io::Result<()> {
        if self.input.len() + self.session.retained_bytes()
            > self.executor.settings().client_query_buffer_limit.0
        {
            return Err(over_limit("client-query-buffer-limit"));
        }
        Ok(())
    }

    /// Sends what the client will take, and is ready when more input, or its end, has arrived. Input
    /// is read even while output is stuck: many clients write a whole pipeline before they read.
    fn poll_exchange(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let _ = self.poll_flush(context)?;
        while !self.input_has_ended {
            ready!(self.socket.poll_read_ready(context))?;
            match self.input.read_from(&self.socket) {
                Ok(len) => {
                    self.stats.bytes_received.add(len as u64);
                    self.input_has_ended = len == 0;
                    return Poll::Ready(self.check_input_limit());
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        Poll::Pending
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            ready!(self.socket.poll_write_ready(context))?;
            self.stats.bytes_sent.add(self.output.write_to(&self.socket)? as u64);
        }
        self.output.clear();
        Poll::Ready(Ok(()))
    }

    /// Sends the last replies. What the client still sends is dropped, so that it cannot get stuck writing.
    async fn finish(&mut self) -> io::Result<()> {
        poll_fn(|context| {
            while self.poll_exchange(context)?.is_ready() {
                self.input.clear();
            }
            self.poll_flush(context)
        })
        .await
    }

    /// Awaits `event` while the connection goes on reading and writing.
    async fn meanwhile<T>(&mut self, event: impl Future<Output = T>) -> io::Result<T> {
        let mut event = pin!(event);
        poll_fn(|context| {
            while self.poll_exchange(context)?.is_ready() {}
            event.as_mut().poll(context).map(Ok)
        })
        .await
    }

    async fn wait_out_suspension(&mut self, request_len: usize) -> io::Result<()> {
        let reply = match self.session.suspension.take() {
            Some(Suspension::Retry(event)) => return self.meanwhile(event).await,
            Some(Suspension::Deferred(reply)) => self.meanwhile(reply).await?,
            Some(Suspension::Blocked(blocked)) => match Box::pin(self.wait_for_key(blocked)).await? {
                Wake::Served(reply) => reply,
                Wake::Retry => return Ok(()),
            },
            None => return Ok(()),
        };
        self.output.tail().extend_from_slice(&reply);
        self.input.consume(request_len);
        (self.session.asking, self.session.resumed_deadline) = (false, None);
        Ok(())
    }

    async fn wait_for_key(&mut self, mut blocked: Blocked) -> io::Result<Wake> {
        self.stats.blocked_clients.add(1);
        let mut timer = pin!(blocked.deadline.map(|deadline| tokio::time::sleep_until(deadline.into())));
        let woken = poll_fn(|context| {
            while self.poll_exchange(context)?.is_ready() {}
            if let Poll::Ready(wake) = std::pin::Pin::new(&mut blocked.woken).poll(context) {
                return Poll::Ready(Ok(wake.ok()));
            }
            // Nothing may be taken from a key on behalf of a client that has gone.
            let is_over = self.input_has_ended
                || timer.as_mut().as_pin_mut().is_some_and(|timer| timer.poll(context).is_ready());
            if is_over { Poll::Ready(Ok::<_, io::Error>(None)) } else { Poll::Pending }
        })
        .await;
        self.stats.blocked_clients.subtract(1);
        let last_moment = blocked.leave(self.node.keyspace);
        self.session.resumed_deadline = blocked.deadline;
        Ok(woken?.or(last_moment).unwrap_or_else(|| {
            self.session.closing = self.input_has_ended;
            let mut timed_out = Vec::new();
            if !self.input_has_ended {
                encode::null_array(&mut timed_out, blocked.waiter.protocol);
            }
            Wake::Served(timed_out)
        }))
    }
}

fn over_limit(setting: &str) -> io::Error {
    io::Error::new(io::ErrorKind::QuotaExceeded, format!("it went over {setting}"))
}
