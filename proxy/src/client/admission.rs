//! Takes requests from a client's input and starts each on its way.

use slotwise_common::command::{Command, Unrunnable, table};
use slotwise_common::resp::{Args, Protocol, RequestLimits, Scanned, encode, split_request};
use slotwise_common::slot::Slot;
use slotwise_common::text::{Keyword, betrays_http};

use super::context::{Context, Job, Work};
use super::pipeline::{Entry, Pipeline, State};
use super::{Client, Interruption, Peer, Stall};
use crate::pubsub::TopicKind;
use crate::routing::{
    CROSS_SLOT, Handling, Local, Merge, Operation, Plan, Split, Traits, sort_pattern, sorts_across_slots,
};

/// Other clients get their turn after this many requests.
const REQUESTS_PER_TURN: usize = 2048;

/// A request as it came.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub(super) args: &'a [&'a [u8]],
    pub(super) frame: &'a [u8],
}

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Admission {
    Taken,
    /// It stays in the input until the earlier ones are answered.
    Postponed,
    /// Nothing after it counts.
    Last,
}

impl Client {
    /// Hands out the replies that are due, and admits as many requests as may be under way.
    pub(crate) fn advance(&mut self, context: &mut Context) {
        self.deliver(context);
        if !self.input.is_empty() && self.has_room(context) {
            self.admit_input(context);
            self.deliver(context);
        }
    }

    #[inline]
    fn deliver(&mut self, context: &mut Context) {
        if let Some(pipeline) = &mut self.pipeline {
            pipeline.deliver(context, &mut self.output);
        }
        if matches!(self.peer, Peer::Gone) {
            self.output.clear();
        }
        if let Some(pipeline) = self.pipeline.take_if(|pipeline| pipeline.is_empty()) {
            context.release_pipeline(pipeline);
            self.stall = Stall::None;
        }
    }

    #[inline]
    pub(crate) fn has_room(&self, context: &Context) -> bool {
        self.stall == Stall::None
            && self.pipeline.as_ref().is_none_or(|pipeline| !pipeline.is_full())
            && self.unread_bytes() < context.shared.settings.client_reply_buffer_limit.0 / 2
    }

    fn admit_input(&mut self, context: &mut Context) {
        let mut input = std::mem::take(&mut self.input);
        let limits = context.shared.settings.request_limits();
        let (mut args, mut rest) = (Args::new(), input.pending());
        self.session.last_active = context.now;
        for turn in 1.. {
            let limits = if self.session.login.is_anonymous() { RequestLimits::BEFORE_LOGIN } else { limits };
            let (len, admission) = match self.scanner.scan(rest, limits, &mut args) {
                Ok(Scanned::Request { len }) => {
                    (len, self.admit(context, Request { args: &args, frame: &rest[..len] }))
                }
                Ok(Scanned::Inline { len, frame }) => {
                    (len, self.admit(context, Request { args: &split_request(&frame), frame: &frame }))
                }
                Ok(Scanned::Blank { len }) => (len, Admission::Taken),
                Ok(Scanned::Incomplete) if self.input_has_ended => (0, Admission::Last),
                Ok(Scanned::Incomplete) => break,
                Err(error) => {
                    self.reply_error(context, error.to_string());
                    (0, Admission::Last)
                }
            };
            match admission {
                Admission::Taken => rest = &rest[len..],
                Admission::Postponed => self.stall = Stall::UntilIdle,
                Admission::Last => {
                    (rest, self.input_has_ended) = (&[], true);
                    break;
                }
            }
            if matches!(self.peer, Peer::Gone) {
                self.output.clear();
            }
            if !self.has_room(context) {
                break;
            }
            if turn == REQUESTS_PER_TURN {
                self.touch(context);
                break;
            }
        }
        let consumed = input.len() - rest.len();
        drop(args);
        input.consume(consumed);
        self.input = input;
    }

    #[inline]
    fn admit(&mut self, context: &mut Context, request: Request) -> Admission {
        let command = table().resolve(request.args);
        let admission = match command {
            _ if !self.session.login.is_free(&context.shared.users)
                && let Some(admission) = self.intercept(context, command, request) =>
            {
                admission
            }
            Ok(command) => {
                self.session.last_command = command.name;
                match context.handlings[command.id.index()] {
                    Handling::Simple(traits)
                        if self.session.transaction.is_none() && !self.session.is_subscriber() =>
                    {
                        let plan = Plan { slot: Some(Slot::of_key(request.args[1])), traits };
                        self.forward(context, request.frame, 1, plan)
                    }
                    handling => self.admit_other(context, command, handling, request),
                }
            }
            Err(reason) => self.admit_unknown(context, reason, request),
        };
        if admission != Admission::Postponed {
            context.stats.count_command(command.ok());
        }
        admission
    }

    fn admit_other(
        &mut self,
        context: &mut Context,
        command: &'static Command,
        handling: Handling,
        request: Request,
    ) -> Admission {
        let suits_subscriber = matches!(
            handling,
            Handling::Alone(Operation::Subscribe(_))
                | Handling::Local(Local::Unsubscribe(_) | Local::Ping | Local::Quit | Local::Reset)
        );
        if self.is_in_subscribed_mode() && !suits_subscriber {
            return self.refuse_subscriber(context, command.name);
        }
        if matches!(command.name, "eval" | "eval_ro") {
            context.shared.scripts.remember(request.args[1]);
        } else if command.name == "script|load" && self.session.transaction.is_some() {
            // An EVALSHA behind it runs first.
            context.shared.scripts.remember(request.args[2]);
        }
        match handling {
            Handling::Transaction(verb) => self.on_transaction_verb(context, verb, command, request),
            Handling::Refused(reason) => self.refuse(context, refusal(command.name, reason)),
            Handling::Local(local @ (Local::Quit | Local::Reset)) => {
                self.answer_locally(context, command, local, request)
            }
            _ if self.session.transaction.is_some() => self.enqueue(context, command, handling, request),
            Handling::Simple(traits) | Handling::Forwarded(traits) => {
                self.route(context, command, traits, request)
            }
            Handling::Local(local) => self.answer_locally(context, command, local, request),
            Handling::Alone(Operation::Blocking) => match plan_if_immediate(command, request.args) {
                Some(plan) => self.forward(context, request.frame, 1, plan),
                None => self.operate(context, Operation::Blocking, request.frame),
            },
            Handling::Alone(operation) => self.operate(context, operation, request.frame),
        }
    }

    #[cold]
    fn admit_unknown(&mut self, context: &mut Context, reason: Unrunnable, request: Request) -> Admission {
        let name = request.args[0];
        match reason {
            Unrunnable::Unknown if betrays_http(name) => {
                tracing::warn!(client = self.session.id, "closed: it sent an HTTP request");
                return Admission::Last;
            }
            Unrunnable::Arity(command) if command.name == "exec" => {
                self.session.transaction = None;
                self.session.unwatch(context);
                let why = reason.message(request.args).replacen("ERR ", "", 1);
                return self
                    .reply_error(context, format!("EXECABORT Transaction discarded because of: {why}"));
            }
            Unrunnable::UnknownSubcommand(parent) if parent.name == "cluster" => {
                if let Handling::Refused(reason) = context.handlings[parent.id.index()] {
                    return self.refuse(context, reason.to_owned());
                }
            }
            Unrunnable::Arity(_) => return self.refuse(context, reason.message(request.args)),
            _ => {}
        }
        if self.is_in_subscribed_mode() {
            return self.refuse_subscriber(context, &slotwise_common::text::excerpt(name).to_lowercase());
        }
        let known = context.shared.foreign_commands.find(request.args);
        let known = known.filter(|command| command.is_ordinary() && command.accepts(request.args.len()));
        let plan = known
            .and_then(|command| Plan::for_keys(command.keys(request.args)?.into_iter(), command.traits()));
        match plan.filter(|plan| plan.slot.is_some() && self.session.transaction.is_none()) {
            Some(plan) => self.forward(context, request.frame, 1, plan),
            None => self.operate(context, Operation::Foreign, request.frame),
        }
    }

    pub(super) fn is_in_subscribed_mode(&self) -> bool {
        self.session.is_subscriber() && self.session.dialect.protocol == Protocol::Resp2
    }

    fn refuse_subscriber(&mut self, context: &mut Context, name: &str) -> Admission {
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        self.reply_error(
            context,
            format!("ERR Can't execute '{name}': only {allowed} are allowed in this context"),
        )
    }

    fn route(
        &mut self,
        context: &mut Context,
        command: &Command,
        traits: Traits,
        request: Request,
    ) -> Admission {
        let Some(mut plan) = Plan::for_keys(command.key_args(request.args), traits) else {
            return match Merge::of(command) {
                Some(merge) if !(request.args.len() - 1).is_multiple_of(merge.step()) => {
                    self.reply_error(context, command.wrong_arity())
                }
                Some(merge) if !context.shared.settings.atomic_multi_key => {
                    self.split(context, merge, traits, request)
                }
                _ if context.shared.atlas.can_span() => self.operate(context, Operation::Span, request.frame),
                _ => self.reply_error(context, CROSS_SLOT),
            };
        };
        if sorts_across_slots(command, request.args) && context.shared.atlas.can_span() {
            return self.operate(context, Operation::Span, request.frame);
        }
        if sort_pattern(command, request.args).is_some() {
            return self.operate(context, Operation::Sort, request.frame);
        }
        if traits.contains(Traits::PUBLISH) {
            // Whoever gets the message may read what the publisher wrote before it.
            if self.pipeline.as_ref().is_some_and(|pipeline| pipeline.has_keyed_requests())
                && plan.slot.is_none()
            {
                return Admission::Postponed;
            }
            let is_heard = plan.slot.is_some()
                && context.shared.census.audience(TopicKind::ShardChannel, request.args[1]) > 0;
            plan.traits.set(Traits::BARRIER, is_heard);
        }
        self.forward(context, request.frame, 1, plan)
    }

    #[inline]
    fn pipeline(&mut self, context: &mut Context) -> &mut Pipeline {
        self.pipeline.get_or_insert_with(|| context.lease_pipeline(self.key))
    }

    /// Sends `frames`, which have `replies` replies, and passes the last of them on.
    #[inline]
    pub(crate) fn submit(
        &mut self,
        context: &mut Context,
        frames: impl FnOnce(&mut Vec<u8>),
        replies: u32,
        plan: Plan,
    ) {
        let mut bytes = context.lease_buffer();
        frames(&mut bytes);
        self.session.note_writes(plan);
        let entry =
            Entry { replies, ..Entry::new(bytes, State::Waiting, plan, self.session.dialect, context.now) };
        self.pipeline(context).submit(context, entry);
    }

    #[inline]
    pub(super) fn forward(
        &mut self,
        context: &mut Context,
        frames: &[u8],
        replies: u32,
        plan: Plan,
    ) -> Admission {
        self.submit(context, |bytes| bytes.extend_from_slice(frames), replies, plan);
        Admission::Taken
    }

    fn split(&mut self, context: &mut Context, merge: Merge, traits: Traits, request: Request) -> Admission {
        let split = Split::by_slot(merge, traits.contains(Traits::WRITE), request.args, |slot, part| {
            let mut plan = Plan { slot: Some(slot), traits: traits | Traits::PART };
            plan.traits.set(Traits::BARRIER, part.len() > 1 + merge.step());
            self.submit(context, |bytes| encode::request(bytes, part), 1, plan);
        });
        self.push(context, Vec::new(), State::Joining(Box::new(split)));
        Admission::Taken
    }

    fn push(&mut self, context: &mut Context, bytes: Vec<u8>, state: State) -> u64 {
        let entry = Entry::new(bytes, state, Plan::default(), self.session.dialect, context.now);
        self.pipeline(context).push(entry)
    }

    /// Whether every earlier request has been answered.
    pub(super) fn is_idle(&mut self, context: &mut Context) -> bool {
        self.deliver(context);
        self.pipeline.is_none()
    }

    pub(super) fn operate(&mut self, context: &mut Context, operation: Operation, frame: &[u8]) -> Admission {
        if !self.is_idle(context) {
            return Admission::Postponed;
        }
        let sequence = self.push(context, Vec::new(), State::Parked);
        let work = Work::Operate(operation, frame.to_vec());
        context.jobs.push(Job { client: self.key, sequence, dialect: self.session.dialect, work });
        context.wake();
        self.stall = Stall::Operation;
        // A CLIENT UNBLOCK that came too late for the last operation is not meant for this one.
        self.interruption
            .take_if(|interruption| !self.input_has_ended && *interruption != Interruption::ClientLeft);
        Admission::Taken
    }

    /// Answers in turn with what `write` encodes.
    pub(super) fn reply(&mut self, context: &mut Context, write: impl FnOnce(&mut Vec<u8>)) -> Admission {
        if self.pipeline.is_none() {
            write(self.output.tail());
        } else {
            let mut bytes = context.lease_buffer();
            write(&mut bytes);
            self.push(context, bytes, State::Answered);
        }
        Admission::Taken
    }

    pub(super) fn reply_error(&mut self, context: &mut Context, message: impl AsRef<[u8]>) -> Admission {
        self.reply(context, |out| encode::error(out, message))
    }

    /// An error that also spoils a transaction that is being queued.
    pub(super) fn refuse(&mut self, context: &mut Context, message: String) -> Admission {
        self.session.transaction.iter_mut().for_each(|transaction| transaction.is_doomed = true);
        self.reply_error(context, message)
    }
}

/// `reason` is either a whole error or the end of this sentence.
pub(crate) fn refusal(name: &str, reason: &str) -> String {
    if reason.starts_with("ERR ") {
        reason.to_owned()
    } else {
        format!("ERR '{name}' is not available through the proxy: {reason}")
    }
}

/// XREAD and XREADGROUP wait only when told to.
fn plan_if_immediate(command: &Command, args: &[&[u8]]) -> Option<Plan> {
    let may_block = !command.name.starts_with("xread") || args.iter().any(|arg| arg.is("block"));
    if may_block { None } else { Plan::for_keys(command.key_args(args), Traits::of(command)) }
}
