//! A request's way from its arguments to its reply: look up, route, run, then see to what follows.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Cache};
use slotwise_common::command::{Command, CommandTable, Unrunnable, table};
use slotwise_common::resp::encode;
use slotwise_common::text::betrays_http;

use super::admission::Need;
use super::room::{self, Room};
use super::{admission, dispatch, pubsub, trace, transaction, waking};
use crate::clients::Dismissal;
use crate::node::Node;
use crate::replication::confirmation::{Basis, Stake};
use crate::request::{Call, Context, Error, Reply, Session, Suspension};
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::{Db, UnixMillis, unix_millis};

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

    #[inline]
    fn db(&mut self, now: UnixMillis) -> Db {
        let mut db = Db::new(self.node.keyspace, now);
        self.settings().configure(&mut db);
        db
    }

    /// Starts on requests whose replies go to `out`, the last `unsent` bytes of which are still unsent.
    pub(crate) fn batch<'a>(
        &'a mut self,
        session: &'a mut Session,
        out: &'a mut Vec<u8>,
        unsent: usize,
    ) -> Batch<'a> {
        let (began, now) = (Instant::now(), unix_millis());
        let mut db = self.db(now);
        db.marks_use = !session.no_touch;
        Batch {
            table: table(),
            db,
            last_command: None,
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
        let mut db = self.db(unix_millis());
        let result = work(&mut db);
        conclude(self.node, self.stats, self.settings.load(), &mut db);
        self.stats.count_activity(db.activity);
        result
    }

    /// Takes one step towards `maxmemory`, if the node is over it.
    pub(crate) fn make_room(&mut self) -> Room {
        let (node, stats, settings) = (self.node, self.stats, Arc::clone(self.settings.load()));
        self.in_background(|db| room::make(node, stats, &settings, db))
    }
}

/// Puts the effects so far into the journal, and gives what the reply rests on.
#[inline]
pub(super) fn commit(node: &Node, settings: &NodeSettings, db: &mut Db) -> Option<Basis> {
    let (journal, has_writes) = (node.journal, db.effects.has_writes());
    let end = (!db.effects.is_empty()).then(|| journal.commit(&mut db.effects));
    match end.filter(|_| has_writes) {
        Some(offset) => {
            if settings.hides_unconfirmed_writes() {
                journal.note_written(&db.locks, offset);
            }
            Some(Basis { offset, stake: Stake::Write })
        }
        None if settings.hides_unconfirmed_writes() => {
            Some(Basis { offset: journal.last_written(&db.locks), stake: Stake::Read })
                .filter(|basis| basis.offset > 0)
        }
        None => None,
    }
}

/// Sees to what the changes entail, while their slots are still locked, and then unlocks them.
#[inline]
pub(super) fn conclude(
    node: &'static Node,
    stats: &'static WorkerStats,
    settings: &NodeSettings,
    db: &mut Db,
) -> Option<Basis> {
    let basis = commit(node, settings, db);
    if !db.ready.is_empty() {
        waking::serve_blocked_clients(node, stats, settings, db);
    }
    if !db.events.is_empty() {
        // A transaction may have changed the settings.
        node.broker.notify(&mut db.events, &node.settings.load());
    }
    db.locks.release();
    db.routed_slot = None;
    basis
}

/// Requests that run one after the other with no await between them.
pub(crate) struct Batch<'a> {
    executor: &'a mut Executor,
    table: &'static CommandTable,
    session: &'a mut Session,
    db: Db,
    out: &'a mut Vec<u8>,
    last_command: Option<&'static Command>,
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
    pub(crate) fn is_anonymous(&self) -> bool {
        self.session.login.is_anonymous()
    }

    /// Puts what has been posted to the client ahead of the next reply.
    #[inline]
    pub(crate) fn collect_letters(&mut self) -> Result<(), Dismissal> {
        if !self.session.client.mailbox.is_flagged() {
            return Ok(());
        }
        self.session.collect_letters(self.out)?;
        if self.is_over_limit() { Err(Dismissal::OutputLimit) } else { Ok(()) }
    }

    fn is_over_limit(&mut self) -> bool {
        let limit = self.executor.settings().client_output_buffer_limit.of(self.session.class());
        self.out.len() - self.first_unsent > limit.room()
    }

    #[inline]
    pub(crate) fn execute(&mut self, request: &[&[u8]]) -> Progress {
        let reply_start = self.out.len();
        let command = match self.table.resolve(request) {
            Ok(command) => command,
            Err(reason) => return self.refuse_unrunnable(reason, request),
        };
        self.last_command = Some(command);
        let Executor { node, stats, settings } = self.executor;
        let settings = &**settings.load();
        let mut room = Room::Enough;
        if room::is_full(settings)
            && let Some(need) = admission::need_for_room(node, command, request, self.session)
        {
            room = room::make(node, stats, settings, &mut self.db);
            self.session.found_no_room = room == Room::Exhausted;
            if self.session.found_no_room && need == Need::Possible {
                room = Room::Enough;
            }
            self.clock = Instant::now();
        }
        self.db.index = self.session.db;
        let limit = self
            .first_unsent
            .saturating_add(settings.client_output_buffer_limit.of(self.session.class()).room());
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
        let (has_run, outcome) = match admission::admit(&mut call, room) {
            Ok(()) if call.session.transaction.is_some() && transaction::is_queued(command) => {
                (false, transaction::enqueue(&mut call))
            }
            Ok(()) => {
                let outcome = dispatch::run_handler(&mut call);
                (!matches!(call.session.suspension, Some(Suspension::Retry(_))), outcome)
            }
            refusal => (false, refusal),
        };
        let has_failed = outcome.is_err();
        let outcome = dispatch::write_error(&mut call, outcome);
        if has_run {
            trace::show_to_monitors(&call);
        }
        let slot = self.db.routed_slot;
        let basis = conclude(node, stats, settings, &mut self.db);

        if let Some((_, is_waiting)) = &mut self.session.turn
            && !std::mem::take(is_waiting)
        {
            self.session.turn = None;
        }

        let ended = Instant::now();
        if has_run {
            let duration = ended - self.clock;
            stats.count_call(command, duration);
            stats.latency.record(duration);
            if let Some(slot) = slot.filter(|_| settings.cluster_slot_stats_enabled) {
                node.stats.slots.count(slot, duration, request, self.out.len() - reply_start);
            }
            trace::log_if_slow(node, settings, &self.session.client, command, request, duration);
        }
        self.clock = ended;
        self.db.now = self.began.1 + (ended - self.began.0).as_millis() as i64;
        match outcome {
            Err(Error::Suspended) => Progress::Suspended,
            Err(_) => Progress::Overflow,
            Ok(()) => {
                // Confirmations of subscriptions are pushed, like messages, whatever CLIENT REPLY says.
                if !self.session.replies.take_turn()
                    && (has_failed || !has_run || !pubsub::changes_subscriptions(command))
                {
                    self.out.truncate(reply_start);
                }
                if let Some(basis) = basis.filter(|_| has_run) {
                    self.session.rest_on(node, settings, reply_start..self.out.len(), basis);
                }
                self.move_on(Some(command))
            }
        }
    }

    #[inline]
    fn move_on(&mut self, finished: Option<&Command>) -> Progress {
        // ASKING lasts for one command, or for one transaction.
        if self.session.asking && self.session.transaction.is_none() {
            self.session.asking = finished.is_some_and(|command| command.name == "asking");
        }
        (self.session.resumed_deadline, self.session.has_failed_to_span) = (None, false);
        if self.session.closing { Progress::Closing } else { Progress::Done }
    }

    #[cold]
    fn refuse_unrunnable(&mut self, reason: Unrunnable<'static>, request: &[&[u8]]) -> Progress {
        if request.first().is_some_and(|name| betrays_http(name)) {
            tracing::warn!(client = self.session.client.id, "closed: it sent an HTTP request");
            return Progress::Closing;
        }
        let command = if let Unrunnable::Arity(command) = reason { Some(command) } else { None };
        if let Some(command) = command {
            self.executor.stats.command(command).rejected.add(1);
        }
        let message =
            self.session.refused(command, reason.message(request), &mut self.executor.node.keyspace.locks());
        self.write_error(&message);
        if self.is_over_limit() { Progress::Overflow } else { self.move_on(None) }
    }

    /// Answers input after which nothing more can be read.
    pub(crate) fn refuse_and_close(&mut self, message: &str) -> Progress {
        self.write_error(message);
        Progress::Closing
    }

    fn write_error(&mut self, message: &str) {
        self.executor.stats.count_error(message);
        if self.session.replies.take_turn() {
            encode::error(self.out, message);
        }
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        self.executor.stats.count_activity(self.db.activity);
        self.session.report(self.clock, self.last_command);
    }
}
