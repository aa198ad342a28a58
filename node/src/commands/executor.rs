//! A request's way from its arguments to its reply: look up, route, run, then see to what follows.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Cache};
use slotwise_common::command::{Command, CommandTable, Flags, Unrunnable, table};
use slotwise_common::resp::encode;
use slotwise_common::text::Keyword;

use super::{dispatch, transaction, waking};
use crate::node::Node;
use crate::request::routing::{self, Refusal, Step};
use crate::request::{Call, Context, Error, Outcome, Reply, Session, Suspension};
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::{Db, unix_millis};

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Done,
    /// The session's suspension says what it waits for.
    Suspended,
    /// It was the connection's last.
    Closing,
    /// The client's unread replies are over their limit.
    Overflow,
}

/// Runs commands for one connection or background task.
pub(crate) struct Executor {
    node: &'static Node,
    stats: &'static WorkerStats,
    settings: Cache<&'static ArcSwap<NodeSettings>, Arc<NodeSettings>>,
}

impl Executor {
    pub(crate) fn new(node: &'static Node, stats: &'static WorkerStats) -> Self {
        Self { node, stats, settings: Cache::new(node.settings) }
    }

    #[inline]
    pub(crate) fn settings(&mut self) -> &NodeSettings {
        self.settings.load()
    }

    /// Starts on requests whose replies go to `out`, the last `unsent` bytes of which are still unsent.
    pub(crate) fn batch<'a>(
        &'a mut self,
        session: &'a mut Session,
        out: &'a mut Vec<u8>,
        unsent: usize,
    ) -> Batch<'a> {
        let (began, now) = (Instant::now(), unix_millis());
        Batch {
            table: table(),
            db: Db::new(self.node.keyspace, now),
            began: (began, now),
            clock: began,
            first_reply: out.len(),
            first_unsent: out.len() - unsent,
            executor: self,
            session,
            out,
        }
    }

    /// Changes the keyspace on no client's behalf, with the same consequences as a command.
    pub(crate) fn in_background<R>(&mut self, work: impl FnOnce(&mut Db) -> R) -> R {
        let mut db = Db::new(self.node.keyspace, unix_millis());
        let result = work(&mut db);
        conclude(self.node, self.stats, self.settings.load(), &mut db);
        self.stats.count_activity(db.activity);
        result
    }
}

/// Sees to what the changes entail, while their slots are still locked, and then unlocks them.
#[inline]
fn conclude(node: &'static Node, stats: &'static WorkerStats, settings: &NodeSettings, db: &mut Db) {
    if !db.ready.is_empty() {
        waking::serve_blocked_clients(node, stats, settings, db);
    }
    db.locks.release();
    db.routed_slot = None;
}

/// Requests that run one after the other with no await between them.
pub(crate) struct Batch<'a> {
    executor: &'a mut Executor,
    table: &'static CommandTable,
    session: &'a mut Session,
    db: Db,
    out: &'a mut Vec<u8>,
    first_reply: usize,
    first_unsent: usize,
    /// One reading of each clock. Later Unix times are derived from it.
    began: (Instant, i64),
    /// When the last request ended and so the next begins, which halves the clock readings.
    clock: Instant,
}

impl Batch<'_> {
    pub(crate) fn reply_bytes(&self) -> usize {
        self.out.len() - self.first_reply
    }

    #[inline]
    pub(crate) fn execute(&mut self, request: &[&[u8]]) -> Progress {
        let command = match self.table.resolve(request) {
            Ok(command) => command,
            Err(reason) => return self.refuse_unrunnable(reason, request),
        };
        let Executor { node, stats, settings } = self.executor;
        let settings = &**settings.load();
        self.db.index = self.session.db;
        let limit = self.first_unsent.saturating_add(settings.client_output_buffer_limit.normal);
        let mut call = Call {
            node,
            stats,
            settings,
            reply: Reply { out: self.out, protocol: self.session.protocol, limit },
            session: self.session,
            db: &mut self.db,
            command,
            request,
            args: &request[command.name_len()..],
            context: Context::Client,
        };
        let (has_run, outcome) = match admit(&mut call) {
            Ok(()) if call.session.transaction.is_some() && transaction::is_queued(command) => {
                (false, transaction::enqueue(&mut call))
            }
            Ok(()) => (true, dispatch::run_handler(&mut call)),
            Err(refusal) => (false, refuse(&mut call, refusal)),
        };
        let outcome = dispatch::write_error(&mut call, outcome);
        conclude(node, stats, settings, &mut self.db);

        let ended = Instant::now();
        if has_run && !matches!(self.session.suspension, Some(Suspension::Retry(_))) {
            stats.count_call(command, ended - self.clock);
            stats.latency.record(ended - self.clock);
        }
        self.clock = ended;
        self.db.now = self.began.1 + (ended - self.began.0).as_millis() as i64;
        match outcome {
            Err(Error::Suspended) => Progress::Suspended,
            Err(_) => Progress::Overflow,
            Ok(()) => self.move_on(Some(command)),
        }
    }

    #[inline]
    fn move_on(&mut self, finished: Option<&Command>) -> Progress {
        // ASKING lasts for one command, or for one transaction.
        if self.session.asking && self.session.transaction.is_none() {
            self.session.asking = finished.is_some_and(|command| command.name == "asking");
        }
        self.session.resumed_deadline = None;
        if self.session.closing { Progress::Closing } else { Progress::Done }
    }

    #[cold]
    fn refuse_unrunnable(&mut self, reason: Unrunnable<'static>, request: &[&[u8]]) -> Progress {
        // A web page can make a browser send commands in an HTTP body; its headers give it away.
        if request.first().is_some_and(|name| name.is("post") || name.is("host:")) {
            tracing::warn!(client = self.session.id, "closed: it sent an HTTP request");
            return Progress::Closing;
        }
        let mut message = reason.message(request);
        if let Unrunnable::Arity(command) = reason {
            self.executor.stats.command(command).rejected.add(1);
            if command.name == "exec" {
                self.session.discard(&mut self.executor.node.keyspace.locks());
                message = format!(
                    "EXECABORT Transaction discarded because of: {}",
                    message.trim_start_matches("ERR ")
                );
            }
        }
        if let Some(transaction) = &mut self.session.transaction {
            transaction.doomed = true;
        }
        self.write_error(&message);
        let limit = self.executor.settings().client_output_buffer_limit.normal;
        if self.out.len() - self.first_unsent > limit { Progress::Overflow } else { self.move_on(None) }
    }

    /// Answers input after which nothing more can be read.
    pub(crate) fn refuse_and_close(&mut self, message: &str) -> Progress {
        self.write_error(message);
        Progress::Closing
    }

    fn write_error(&mut self, message: &str) {
        self.executor.stats.count_error(message);
        encode::error(self.out, message);
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        self.executor.stats.count_activity(self.db.activity);
    }
}

/// The checks between a request and its handler, or its place in a transaction.
#[inline]
fn admit(call: &mut Call) -> Result<(), Refusal> {
    let mut db = call.session.db;
    if let Some(transaction) = &call.session.transaction {
        if call.command.flags.contains(Flags::NO_MULTI) {
            return Err(Error::from(format!(
                "ERR Command '{}' not allowed inside a transaction",
                call.command.name
            ))
            .into());
        }
        db = transaction.selected.unwrap_or(db);
    }
    match call.command.slot(call.request) {
        Ok(Some(slot)) => {
            routing::admit(call, slot, &[Step { command: call.command, request: call.request, db }])
        }
        Ok(None) => Ok(()),
        Err(cross_slot) => Err(Error::from(cross_slot.to_string()).into()),
    }
}

#[cold]
fn refuse(call: &mut Call, refusal: Refusal) -> Outcome {
    match refusal {
        Refusal::InFlight(flight) => call.suspend(Suspension::Retry(Box::pin(flight.landed()))),
        Refusal::Reply(error) => {
            call.stats.command(call.command).rejected.add(1);
            if let Some(transaction) = &mut call.session.transaction {
                transaction.doomed = true;
            }
            Err(error)
        }
    }
}
