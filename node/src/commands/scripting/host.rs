//! The commands that a script runs: which of them may, and on which keys.

use std::time::Duration;

use hashbrown::HashSet;
use slotwise_common::command::{Command, Flags, Unrunnable, table};
use slotwise_common::resp::Protocol;
use slotwise_common::slot::Slot;
use slotwise_common::text::excerpt;

use crate::commands::prelude::*;
use crate::commands::{acl, dispatch, permission, room};
use crate::request::Context;
use crate::request::routing::{self, Step};
use crate::scripting::{Callee, Host, ScriptFlags, Watchdog};
use crate::store::{Audience, DbIndex, Serving};

const NOT_LOCAL: Error = Error::fixed("ERR Attempted to access a non local key in a cluster node");
const IN_FLIGHT: Error =
    Error::fixed("ERR Script attempted to access an undeclared key that is moving to another node");

const HELD: Error = Error::fixed(
    "ERR Script attempted to access an undeclared key that a transaction across slots has locked",
);

/// Where a script's keys are when they are not simply this node's.
pub(in crate::commands) trait Remote {
    /// Gives the reply, or `None` for a command that this node is to run.
    fn run(&mut self, step: Step, protocol: Protocol) -> Result<Option<Vec<u8>>, Error>;

    /// Like `Host::tick`.
    fn tick(&mut self) -> Result<(), &'static str>;

    fn is_out_of_memory(&self) -> bool;
}

fn undeclared(key: &[u8]) -> Error {
    let advice = "pass it in KEYS, or give it the {hash tag} of a declared key";
    format!("ERR Script attempted to access the undeclared key {:?}, which is outside the slots of its declared keys; {advice}", excerpt(key)).into()
}

/// A running script's hold on its call. Dropping it undoes what the script did to the session.
pub(super) struct ScriptHost<'a, 'b, 'r> {
    call: &'a mut Call<'b>,
    remote: Option<&'r mut dyn Remote>,
    watchdog: Watchdog<'b>,
    flags: Option<ScriptFlags>,
    declared_keys: &'b [&'b [u8]],
    /// The slot of the declared keys, or else of the first key used.
    slot: Option<Slot>,
    /// Keys of slots that are being moved that were found to be on this node, and so stay its own.
    keys_here: HashSet<(DbIndex, Vec<u8>)>,
    /// These two stand still, so that a script does not fail halfway on their account.
    is_cluster_up: bool,
    is_out_of_memory: bool,
    caller: Caller,
}

/// How things were when the script began.
struct Caller {
    db: DbIndex,
    asking: bool,
    readonly: bool,
    /// Commands reply into the client's buffer, behind this length, and that is taken back.
    reply_len: usize,
}

impl<'a, 'b, 'r> ScriptHost<'a, 'b, 'r> {
    pub(super) fn new(
        call: &'a mut Call<'b>,
        callee: &Callee,
        declared_keys: &'b [&'b [u8]],
        remote: Option<&'r mut dyn Remote>,
    ) -> Self {
        let (node, session) = (call.node, &call.session);
        let busy_after = Duration::from_millis(call.settings.busy_reply_threshold.0.unsigned_abs());
        Self {
            watchdog: Watchdog::start(
                &node.scripts.spotlight,
                node.keyspace,
                callee.kind,
                call.request,
                busy_after,
            ),
            flags: callee.flags,
            declared_keys,
            slot: call.db.routed_slot,
            keys_here: HashSet::new(),
            is_cluster_up: node.cluster.is_up(),
            is_out_of_memory: remote.as_ref().map_or_else(
                || session.found_no_room && room::is_full(call.settings),
                |remote| remote.is_out_of_memory(),
            ),
            remote,
            caller: Caller {
                db: session.db,
                asking: session.asking,
                readonly: session.readonly,
                reply_len: call.reply.out.len(),
            },
            call,
        }
    }

    fn declares(&self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }

    fn run(&mut self, request: &[&[u8]], protocol: Protocol) -> Outcome {
        let command = table().resolve(request).map_err(|reason| match reason {
            Unrunnable::Unknown => Error::fixed("ERR Unknown command called from script"),
            Unrunnable::UnknownSubcommand(_) => reason.message(request).into(),
            Unrunnable::Arity(command) => {
                self.call.stats.command(command).rejected.add(1);
                Error::fixed("ERR Wrong number of args calling command from script")
            }
        })?;
        self.admit(command, request).inspect_err(|_| self.call.stats.command(command).rejected.add(1))?;
        let limit = self.caller.reply_len + self.call.settings.lua_memory_limit.0;
        if let Some(remote) = &mut self.remote
            && let Some(reply) = remote.run(Step { command, request, db: self.call.session.db }, protocol)?
        {
            if let Some(error) = reply.strip_prefix(b"-") {
                return Err(String::from_utf8_lossy(error.strip_suffix(b"\r\n").unwrap_or(error))
                    .into_owned()
                    .into());
            }
            self.call.reply.out.extend(reply);
            return if self.call.reply.out.len() > limit { Err(Error::Overflow) } else { Ok(()) };
        }
        let mut nested = self.call.nested(command, request);
        (nested.context, nested.reply.protocol, nested.reply.limit) = (Context::Script, protocol, limit);
        let outcome = dispatch::run_nested(&mut nested);
        if self.remote.is_some() {
            self.call.db.locks.release();
        }
        // At once, so that they neither pile up nor fall behind what the script publishes.
        if !self.call.db.events.is_empty() {
            self.call.node.broker.notify(&mut self.call.db.events, self.call.settings);
        }
        outcome
    }

    fn admit(&mut self, command: &'static Command, request: &[&[u8]]) -> Outcome {
        if command.flags.contains(Flags::NOSCRIPT) {
            return Err("ERR This Valkey command is not allowed from script".into());
        }
        acl::check_in_script(self.call, command, request)?;
        let is_read_only =
            self.call.command.flags.contains(Flags::READONLY) || self.declares(ScriptFlags::NO_WRITES);
        if is_read_only && command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err("ERR Write commands are not allowed from read-only scripts.".into());
        }
        if command.flags.contains(Flags::WRITE) && !self.watchdog.has_written() && self.remote.is_none() {
            permission::check_write(self.call.node, self.call.settings)?;
        }
        // A script that has begun to write is let finish.
        if self.is_out_of_memory
            && command.flags.contains(Flags::DENYOOM)
            && !self.declares(ScriptFlags::ALLOW_OOM)
            && !self.watchdog.has_written()
        {
            return Err(room::OUT_OF_MEMORY);
        }
        let step = Step { command, request, db: self.call.session.db };
        // Through a proxy, what a script may use must not depend on which slots happen to share a node.
        let is_proxied = self.call.session.token.is_some();
        let stray = || command.key_args(request).find(|key| !self.is_in_declared_slot(key));
        match (is_proxied || self.remote.is_some()).then(stray).flatten() {
            Some(key) if self.remote.is_some() || !self.declared_keys.is_empty() => {
                return Err(undeclared(key));
            }
            _ if self.remote.is_some() => {}
            Some(key) => {
                self.place(step).map_err(|error| if error == NOT_LOCAL { undeclared(key) } else { error })?
            }
            None => self.place(step)?,
        }
        if command.flags.contains(Flags::WRITE) {
            self.watchdog.before_write()?;
        }
        Ok(())
    }

    fn is_in_declared_slot(&self, key: &[u8]) -> bool {
        let slot = Slot::of_key(key);
        !self.declared_keys.is_empty() && self.slot == Some(slot)
            || self.declared_keys.iter().any(|declared| Slot::of_key(declared) == slot)
    }

    /// Locks the slot of a command's keys, if they are this node's.
    fn place(&mut self, step: Step) -> Outcome {
        let slot = step.command.slot(step.request).map_err(|_| NOT_LOCAL)?;
        self.call.db.routed_slot = slot;
        match slot {
            Some(slot) => self.route(slot, step),
            None if matches!(step.command.name, "flushall" | "flushdb")
                && self.call.db.lock_all().is_some() =>
            {
                Err(IN_FLIGHT)
            }
            None => Ok(()),
        }
    }

    fn route(&mut self, slot: Slot, step: Step) -> Outcome {
        if !self.is_cluster_up && !step.command.takes_channels() {
            self.check_while_down(step.command)?;
        }
        if !self.call.db.locks.slot(slot).is_settled() {
            self.route_unsettled(slot, step)?;
        }
        let may_cross = self.flags.is_none() || self.declares(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
        if *self.slot.get_or_insert(slot) != slot && !may_cross {
            return Err("ERR Script attempted to access keys that do not hash to the same slot".into());
        }
        Ok(())
    }

    fn check_while_down(&self, command: &Command) -> Outcome {
        let name = command.name;
        if !self.call.settings.cluster_allow_reads_when_down {
            Err(format!("ERR Can not execute a command '{name}' while the cluster is down").into())
        } else if command.flags.contains(Flags::WRITE) {
            Err(format!(
                "ERR Can not execute a write command '{name}' while the cluster is down and readonly"
            )
            .into())
        } else {
            Ok(())
        }
    }

    /// In a slot that is being moved, a key that is missing may be on the other node. The declared
    /// keys are not: routing has seen to that.
    #[cold]
    fn route_unsettled(&mut self, slot: Slot, step: Step) -> Outcome {
        let db = &mut *self.call.db;
        let is_moving = match db.locks.slot(slot).serving() {
            Serving::Owned => false,
            Serving::Migrating { .. } => true,
            Serving::Importing { owner: Some(_) } if self.caller.asking => true,
            Serving::Replicated { migrating_to, .. } if self.caller.readonly => migrating_to.is_some(),
            _ => return Err(NOT_LOCAL),
        };
        if step.command.takes_channels() {
            return Ok(());
        }
        if db.locks.slot(slot).holder().is_some() {
            return Err(HELD);
        }
        if db
            .locks
            .slot(slot)
            .passage()
            .is_some_and(|passage| passage.obstacle(step.may_write(), false).is_some())
        {
            return Err(IN_FLIGHT);
        }
        if is_moving && routing::crosses_databases(&step) {
            return Err(NOT_LOCAL);
        }
        if self.keys_here.is_empty() {
            self.keys_here.extend(self.declared_keys.iter().map(|key| (self.caller.db, key.to_vec())));
        }
        for key in step.command.key_args(step.request) {
            if db.locks.slot(slot).observers().is_some_and(|all| all.flight_of(key).is_some()) {
                return Err(IN_FLIGHT);
            }
            let name = (step.db, key.to_vec());
            if is_moving && !self.keys_here.contains(&name) {
                if !db.within(step.db, |db| db.contains(key)) {
                    return Err(NOT_LOCAL);
                }
                self.keys_here.insert(name);
            }
        }
        Ok(())
    }
}

impl Host for ScriptHost<'_, '_, '_> {
    fn set_audience(&mut self, audience: Audience) {
        self.call.db.effects.audience = audience;
    }

    fn may_run(&mut self, command: &Command, request: &[&[u8]]) -> bool {
        acl::verdict_for_script(self.call, command, request).is_ok()
    }

    fn tick(&mut self) -> Result<(), &'static str> {
        self.remote.as_mut().map_or_else(|| self.watchdog.tick(), |remote| remote.tick())
    }

    fn execute(&mut self, request: &[&[u8]], protocol: Protocol) -> Result<&[u8], String> {
        self.call.reply.out.truncate(self.caller.reply_len);
        let message = match self.run(request, protocol) {
            Ok(()) => return Ok(&self.call.reply.out[self.caller.reply_len..]),
            Err(Error::Reply(message)) => message.into_owned(),
            Err(_) => "ERR the command's reply is larger than 'lua-memory-limit'".to_owned(),
        };
        self.call.stats.count_error(&message);
        Err(message)
    }
}

impl Drop for ScriptHost<'_, '_, '_> {
    fn drop(&mut self) {
        let (Caller { db, asking, readonly, reply_len }, session) = (&self.caller, &mut *self.call.session);
        (session.db, session.asking, session.readonly) = (*db, *asking, *readonly);
        self.call.reply.out.truncate(*reply_len);
        self.call.db.effects.audience = Audience::all();
    }
}
