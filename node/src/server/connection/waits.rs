//! What a connection does while its replies are held, or its request is suspended.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use slotwise_common::command::table;
use slotwise_common::resp::{encode, split_request};

use super::{Connection, Fault};
use crate::clients::Modes;
use crate::journal::Offset;
use crate::migration::Job;
use crate::replication::Feed;
use crate::replication::confirmation::{Basis, Stake, confirm};
use crate::request::Suspension;
use crate::request::blocking::Blocked;
use crate::server::{importer, participation};
use crate::store::Wake;

/// How long replies are held for a client that has stopped sending, and may only have half closed.
const HOLD_GRACE: std::time::Duration = std::time::Duration::from_secs(5);

impl Connection {
    /// Replies that rest on changes which may not last are replaced by errors.
    pub(super) async fn wait_for_holds(&mut self) -> Result<(), Fault> {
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

    pub(super) async fn wait_out_suspension(&mut self, request_len: usize) -> Result<(), Fault> {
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
