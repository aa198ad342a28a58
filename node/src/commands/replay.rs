//! Runs effects that a log or a primary gives: with no routing, no limits and no replies.

use std::sync::Arc;

use slotwise_common::command::{Command, Flags, table};
use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, split_request};
use slotwise_common::text::{Keyword, excerpt};

use super::dispatch;
use super::executor::conclude;
use crate::migration::Statement;
use crate::node::Node;
use crate::persistence::log::Player;
use crate::request::{Call, Context, Error, Reply, Session};
use crate::settings::NodeSettings;
use crate::spanning;
use crate::store::{Db, DbIndex, unix_millis};

pub(super) const LIMITS: RequestLimits = RequestLimits::TRUSTED;

/// Whether a write can have been recorded as this command.
pub(super) fn is_effect(command: &Command) -> bool {
    command.name == "pfcount"
        || command.flags.contains(Flags::WRITE) && command.name != "migrate" && !command.runs_script()
}

/// What a primary has asked for besides changes to the data.
#[derive(Default)]
pub(crate) struct Asides {
    pub(crate) wants_ack: bool,
    /// CLUSTER SETSLOT requests, by their arguments.
    pub(crate) slot_changes: Vec<Vec<Vec<u8>>>,
    pub(crate) statements: Vec<Statement>,
}

/// It holds no lock between two calls.
pub(crate) struct Replayer {
    node: &'static Node,
    settings: Arc<NodeSettings>,
    pub(crate) session: Session,
    db: Db,
    /// The journal's era, if the commands are a primary's and are passed on as they came.
    era: Option<u64>,
    scanner: RequestScanner,
    /// The lengths of the requests of a transaction that has not ended, MULTI's first.
    queued: Vec<usize>,
    queued_bytes: usize,
    replies: Vec<u8>,
    pub(crate) asides: Asides,
}

impl Replayer {
    pub(crate) fn new(node: &'static Node, session: Session, era: Option<u64>) -> Self {
        let (scanner, queued, queued_bytes, replies, asides) = Default::default();
        let (settings, mut db) = (node.settings.load_full(), Db::new(node.keyspace, 0));
        db.is_replaying = true;
        let mut replayer =
            Self { node, settings, session, db, era, scanner, queued, queued_bytes, replies, asides };
        replayer.catch_up();
        replayer
    }

    /// Reads the clock and the settings, and counts what has been done.
    pub(crate) fn catch_up(&mut self) {
        (self.settings, self.db.now) = (self.node.settings.load_full(), unix_millis());
        self.settings.configure(&mut self.db);
        self.node.stats.follower().count_activity(std::mem::take(&mut self.db.activity));
    }

    pub(crate) fn select(&mut self, db: Option<DbIndex>) {
        self.session.db = db.unwrap_or_default();
    }

    /// Whether the node has another role or primary than the one that these commands are from.
    fn is_superseded(&self) -> bool {
        self.era.is_some_and(|era| era != self.node.journal.era())
    }

    /// `None` for what changes no data.
    fn resolve(&mut self, request: &[&[u8]]) -> Result<Option<&'static Command>, String> {
        let name = || excerpt(request[0]).to_uppercase();
        let command = table()
            .resolve(request)
            .map_err(|_| format!("{:?} is not a command of this node, or not in that form", name()))?;
        match command.name {
            "replconf" => self.asides.wants_ack |= request.get(1).is_some_and(|option| option.is("getack")),
            "cluster|setslot" => {
                self.asides.slot_changes.push(request[2..].iter().map(|arg| arg.to_vec()).collect())
            }
            // Messages come over the bus, and scripts as their effects.
            "publish" | "spublish" | "script|load" | "script|flush" => {}
            "ping" if request.len() == 2 && request[1].starts_with(spanning::TAG.as_bytes()) => {
                return Ok(Some(command));
            }
            "ping" => self.asides.statements.extend(request.get(1).copied().and_then(Statement::in_ping)),
            "cluster|syncslots" => self.asides.statements.extend(Statement::in_syncslots(&request[2..])),
            _ if command.name == "select" || is_effect(command) => return Ok(Some(command)),
            _ => return Err(format!("{:?} is not a write", name())),
        }
        Ok(None)
    }

    /// Runs requests as one, under their locks. `bytes` is how they came. Returns false if they are not wanted any more.
    fn run(&mut self, bytes: &[u8], steps: &[(&'static Command, &[&[u8]])]) -> Result<bool, String> {
        let slot_of = |(command, request): &(&Command, &[&[u8]])| command.slot(request).ok().flatten();
        let only_slot = steps
            .first()
            .and_then(slot_of)
            .filter(|slot| steps[1..].iter().all(|step| slot_of(step) == Some(*slot)));
        match only_slot {
            Some(slot) => _ = self.db.locks.slot(slot),
            None => self.db.locks.widen(),
        }
        let is_wanted = !self.is_superseded();
        let outcome = steps.iter().filter(|_| is_wanted).try_for_each(|(command, request)| {
            (self.db.index, self.db.routed_slot) = (self.session.db, only_slot);
            if command.name == "ping" {
                return Ok(self.node.ledger.replay(request[1], &mut self.db)?);
            }
            self.replies.clear();
            let mut call = Call {
                node: self.node,
                stats: self.node.stats.follower(),
                settings: &self.settings,
                reply: Reply { out: &mut self.replies, protocol: self.session.protocol, limit: usize::MAX },
                session: &mut self.session,
                db: &mut self.db,
                command,
                request,
                args: &request[command.name_len()..],
                context: Context::Nested,
            };
            match dispatch::run_nested(&mut call) {
                Err(Error::Reply(error)) => {
                    Err(format!("{:?} fails here with {error:?}", command.name.to_uppercase()))
                }
                _ => Ok(()),
            }
        });
        if is_wanted && outcome.is_ok() && self.era.is_some() {
            self.node.journal.relay(bytes, self.session.db, &mut self.db.effects);
        }
        conclude(self.node, self.node.stats.follower(), &self.settings, &mut self.db);
        outcome.map(|()| is_wanted)
    }

    /// None of a transaction is run if it has a command that is not known.
    fn run_transaction(&mut self, bytes: &[u8]) -> Result<bool, String> {
        let (mut rest, mut requests) = (bytes, Vec::new());
        for len in std::mem::take(&mut self.queued) {
            requests.extend(rest.split_off(..len).map(split_request));
        }
        self.queued_bytes = 0;
        let mut steps = Vec::new();
        for request in &requests[1..] {
            steps.extend(self.resolve(request)?.map(|command| (command, &request[..])));
        }
        self.run(bytes, &steps)
    }
}

impl Player for Replayer {
    fn play(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
        loop {
            let (rest, mut request) = (&input[self.queued_bytes..], Args::new());
            let len =
                match self.scanner.scan(rest, LIMITS, &mut request).map_err(|error| error.to_string())? {
                    Scanned::Request { len } => len,
                    Scanned::Incomplete if rest.first().is_none_or(|first| *first == b'*') => {
                        return Ok(None);
                    }
                    _ => return Err("no command starts here".to_owned()),
                };
            let bytes = &input[..self.queued_bytes + len];
            let has_run = if !self.queued.is_empty() && request[0].is("exec") {
                self.run_transaction(bytes)?
            } else if !self.queued.is_empty() || request[0].is("multi") {
                self.queued.push(len);
                self.queued_bytes += len;
                continue;
            } else {
                let step = self.resolve(&request)?.map(|command| (command, &request[..]));
                self.run(bytes, step.as_slice())?
            };
            return Ok(has_run.then_some(bytes.len()));
        }
    }
}
