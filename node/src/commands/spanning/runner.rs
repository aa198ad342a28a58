//! Runs single commands on no connection's behalf: on the keyspace, or on a bench.

use std::sync::Arc;

use slotwise_common::command::{KeyFlags, table};
use slotwise_common::resp::{Protocol, encode};
use slotwise_common::text::Keyword;

use super::setback::Setback;
use crate::clients::{Class, Client};
use crate::commands::{dispatch, executor};
use crate::node::Node;
use crate::replication::confirmation::Basis;
use crate::request::routing::Step;
use crate::request::{Call, Context, Error, Outcome, Reply, Session, parse};
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::{Db, DbIndex, Keyspace, UnixMillis};

thread_local! {
    /// A keyspace for copies of keys. It is empty whenever another task may run.
    static BENCH: &'static Keyspace = {
        let bench = Keyspace::leak_new();
        bench.set_records_effects(true);
        bench
    };
}

/// A key that a command uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Operand<'a> {
    pub(super) db: DbIndex,
    pub(super) key: &'a [u8],
}

impl<'a> Step<'a> {
    pub(super) fn resolve(db: DbIndex, request: &'a [&'a [u8]]) -> Result<Self, Setback> {
        Ok(Self { command: table().resolve(request).map_err(|_| Setback::malformed())?, request, db })
    }

    /// Each with whether the command only overwrites it.
    pub(super) fn operands(&self) -> Vec<(Operand<'a>, bool)> {
        let runs = self.command.key_runs(self.request).into_iter();
        let places = runs.flat_map(|run| {
            run.positions().map(move |position| (position, run.flags.contains(KeyFlags::OW)))
        });
        let mut operands: Vec<_> = places
            .filter_map(|(position, is_target)| {
                Some((Operand { db: self.db, key: self.request.get(position)? }, is_target))
            })
            .collect();
        match self.command.name {
            "move" => operands.extend(
                parse::db_index(self.request[2]).map(|db| (Operand { db, key: self.request[1] }, true)),
            ),
            "copy" => {
                let mut named = self.request[3..]
                    .windows(2)
                    .filter(|pair| pair[0].is("db"))
                    .filter_map(|pair| parse::db_index(pair[1]).ok());
                operands[1].0.db = named.next_back().unwrap_or(self.db);
            }
            _ => {}
        }
        operands
    }
}

pub(super) struct Runner {
    pub(super) node: &'static Node,
    pub(super) stats: &'static WorkerStats,
    pub(super) settings: Arc<NodeSettings>,
    pub(super) session: Session,
}

impl Runner {
    pub(super) fn new(node: &'static Node, stats: &'static WorkerStats) -> Self {
        Self { node, stats, settings: node.settings.load_full(), session: Session::new(Client::detached()) }
    }

    fn view(&self, keyspace: &'static Keyspace, now: UnixMillis) -> Db {
        let mut db = Db::new(keyspace, now);
        self.settings.configure(&mut db);
        db
    }

    pub(super) fn db(&self, now: UnixMillis) -> Db {
        self.view(self.node.keyspace, now)
    }

    /// Whoever puts keys on it takes them off again, with no await in between.
    pub(super) fn bench(&self, now: UnixMillis) -> Db {
        let mut db = self.view(BENCH.with(|bench| *bench), now);
        db.locks.widen();
        db
    }

    /// Sees to what the changes entail, and unlocks.
    pub(super) fn conclude(&self, db: &mut Db) -> Option<Basis> {
        let basis = executor::conclude(self.node, self.stats, &self.settings, db);
        self.stats.count_activity(std::mem::take(&mut db.activity));
        basis
    }

    /// Runs a client's command, and gives its reply.
    pub(super) fn run(&mut self, db: &mut Db, step: Step, protocol: Protocol) -> Vec<u8> {
        self.call(db, step, protocol, dispatch::run_nested)
    }

    /// Like `run`, without statistics or traces.
    pub(super) fn apply(&mut self, db: &mut Db, step: Step, protocol: Protocol) -> Vec<u8> {
        self.call(db, step, protocol, dispatch::run_handler)
    }

    pub(super) fn call(
        &mut self,
        db: &mut Db,
        step: Step,
        protocol: Protocol,
        handler: impl FnOnce(&mut Call) -> Outcome,
    ) -> Vec<u8> {
        let Step { command, request, .. } = step;
        (db.index, self.session.db, self.session.protocol) = (step.db, step.db, protocol);
        db.routed_slot = command.slot(request).ok().flatten();
        let limit = if step.may_write() {
            usize::MAX
        } else {
            self.settings.client_output_buffer_limit.of(Class::Normal).room()
        };
        let mut out = Vec::new();
        let mut call = Call {
            node: self.node,
            stats: self.stats,
            settings: &self.settings,
            session: &mut self.session,
            db,
            reply: Reply { out: &mut out, protocol, limit },
            command,
            request,
            args: &request[command.name_len()..],
            context: Context::Nested,
        };
        let outcome = handler(&mut call);
        db.routed_slot = None;
        match outcome {
            Ok(()) => out,
            Err(Error::Reply(message)) => {
                self.stats.count_error(&message);
                encode::frame(|out| encode::error(out, &*message))
            }
            Err(_) => encode::frame(|out| {
                encode::error(out, "ERR the reply is larger than 'client-output-buffer-limit'")
            }),
        }
    }
}
