//! MULTI and EXEC. Commands are queued in the proxy, and sent whole.

use slotwise_common::command::{Command, Flags};
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;

use super::Client;
use super::admission::{Admission, Request, refusal};
use super::context::Context;
use crate::routing::{CROSS_SLOT, Handling, Local, Operation, Plan, Traits, Verb, sorts_across_slots};
use crate::settings::CrossSlotMulti;
use crate::shared::Shared;

/// The commands queued since MULTI.
#[derive(Debug, Default)]
pub(crate) struct Transaction {
    pub(crate) frames: Vec<u8>,
    pub(crate) len: u32,
    pub(crate) plan: Plan,
    /// It changes its connection, or its reply needs changing, so it cannot go on a shared link.
    needs_own_connection: bool,
    /// A command was refused, so EXEC will be too.
    pub(crate) is_doomed: bool,
    pub(crate) has_script: bool,
    /// It reaches beyond one slot.
    pub(crate) spans: bool,
}

impl Transaction {
    /// Adds a command, unless that takes the transaction beyond what the nodes can do. There is no plan for one that
    /// needs several slots by itself.
    pub(crate) fn add(
        &mut self,
        frame: &[u8],
        plan: Option<Plan>,
        watched: Option<Slot>,
        shared: &Shared,
    ) -> Result<(), &'static str> {
        let bound = self.plan.slot.or(watched);
        if plan.is_none_or(|plan| plan.slot.zip(bound).is_some_and(|(slot, bound)| slot != bound)) {
            let can_split = shared.settings.cross_slot_multi == CrossSlotMulti::Split
                && plan.is_some()
                && watched.is_none();
            (shared.atlas.can_span() || can_split).then_some(()).ok_or(CROSS_SLOT)?;
            self.spans = true;
        }
        let plan = plan.unwrap_or_default();
        self.plan.slot = self.plan.slot.or(plan.slot);
        self.plan.traits |= plan.traits & (Traits::WRITE | Traits::PROGRAM);
        self.needs_own_connection |= plan.traits.contains(Traits::PUBLISH);
        self.frames.extend_from_slice(frame);
        self.len += 1;
        Ok(())
    }
}

impl Client {
    pub(super) fn on_transaction_verb(
        &mut self,
        context: &mut Context,
        verb: Verb,
        command: &Command,
        request: Request,
    ) -> Admission {
        match (verb, self.session.transaction.is_some()) {
            (Verb::Multi | Verb::Unwatch, true) => {
                return self.enqueue(context, command, Handling::Transaction(verb), request);
            }
            (Verb::Exec, true) => return self.exec(context, request),
            (Verb::Exec, false) => return self.reply_error(context, "ERR EXEC without MULTI"),
            (Verb::Discard, false) => return self.reply_error(context, "ERR DISCARD without MULTI"),
            (Verb::Multi, false) => self.session.transaction = Some(Box::default()),
            (Verb::Discard, true) | (Verb::Unwatch, false) => {
                self.session.transaction = None;
                self.session.unwatch(context);
            }
        }
        self.reply(context, |out| out.extend_from_slice(encode::OK))
    }

    pub(super) fn enqueue(
        &mut self,
        context: &mut Context,
        command: &Command,
        handling: Handling,
        request: Request,
    ) -> Admission {
        if command.flags.contains(Flags::NO_MULTI) {
            return self
                .refuse(context, format!("ERR Command '{}' not allowed inside a transaction", command.name));
        }
        let runs_on_a_node = matches!(
            handling,
            Handling::Simple(_)
                | Handling::Forwarded(_)
                | Handling::Alone(Operation::Blocking)
                | Handling::Local(Local::Ping | Local::Echo | Local::Select)
                | Handling::Transaction(Verb::Unwatch)
        );
        let can_span = context.shared.atlas.can_span();
        let is_sweeping = matches!(
            handling,
            Handling::Alone(Operation::DbSize | Operation::Flush | Operation::Keys | Operation::RandomKey)
        );
        let is_wide =
            can_span && (is_sweeping || handling.is_aside() || sorts_across_slots(command, request.args));
        if !runs_on_a_node && !is_wide {
            return self
                .refuse(context, refusal(command.name, "inside a transaction it would see only one node"));
        }
        let watched = self.session.watch.as_ref().map(|watch| watch.slot);
        let transaction = self.session.transaction.get_or_insert_default();
        transaction.needs_own_connection |= matches!(handling, Handling::Local(Local::Select));
        transaction.has_script |= command.runs_script();
        match transaction.add(
            request.frame,
            Plan::for_keys(command.key_args(request.args), Traits::of(command)).filter(|_| !is_wide),
            watched,
            context.shared,
        ) {
            Ok(()) => self.reply(context, |out| encode::simple(out, "QUEUED")),
            Err(error) => self.refuse(context, error.to_owned()),
        }
    }

    fn exec(&mut self, context: &mut Context, request: Request) -> Admission {
        let has_script = self.session.transaction.as_ref().is_some_and(|transaction| transaction.has_script);
        let needs_guards = self.session.watch.is_some() || has_script && self.restriction(context).is_some();
        let is_plain = |transaction: &mut Box<Transaction>| {
            transaction.is_doomed || !needs_guards && !transaction.spans && !transaction.needs_own_connection
        };
        let Some(transaction) = self.session.transaction.take_if(is_plain) else {
            return self.operate(context, Operation::Exec, request.frame);
        };
        if transaction.is_doomed {
            self.session.unwatch(context);
            return self.reply_error(context, "EXECABORT Transaction discarded because of previous errors.");
        }
        let frames = |out: &mut Vec<u8>| {
            [encode::MULTI, &transaction.frames, encode::EXEC]
                .iter()
                .for_each(|part| out.extend_from_slice(part))
        };
        let plan = Plan { traits: transaction.plan.traits | Traits::BARRIER, ..transaction.plan };
        self.submit(context, frames, transaction.len + 2, plan);
        Admission::Taken
    }
}
