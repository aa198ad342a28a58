//! What happens to a request that comes back without having run, or does not come back.

use std::time::{Duration, Instant};

use hashbrown::HashSet;
use slotwise_common::address::Address;
use slotwise_common::resp::{Element, encode, split_request};

use super::context::{Context, Work};
use super::pipeline::{Entry, Pipeline, State};
use super::{Client, Peer};
use crate::backend::{Attempts, Fault, LinkId, Refusal, UNCOPIED_BYTES, outcome_unknown};
use crate::pubsub::TopicKind;
use crate::routing::{Program, Traits, keys_of};
use crate::stats::Failure;

/// How long a shard message is offered again while the proxy's subscription is following its slot.
const RESUBSCRIPTION_TIME: Duration = Duration::from_secs(2);

/// The part of an entry that only exists once something has gone wrong.
#[derive(Debug)]
pub(super) struct Trouble {
    pub(super) attempts: Attempts,
    not_before: Option<Instant>,
    /// Where an ASK said to go next.
    pub(super) asked: Option<Address>,
    /// The node that has been given the programs that the request calls.
    pub(super) provided: Option<Address>,
    has_missed_program: bool,
    should_divide: bool,
    /// How the node refused a command of the transaction that is under way.
    queued_refusal: Option<Refusal>,
}

impl Entry {
    pub(super) fn trouble(&mut self) -> &mut Trouble {
        self.trouble.get_or_insert_with(|| {
            Box::new(Trouble {
                attempts: Attempts::since(self.began),
                not_before: None,
                asked: None,
                provided: None,
                has_missed_program: false,
                should_divide: false,
                queued_refusal: None,
            })
        })
    }
}

impl Trouble {
    pub(super) fn needs_quiet_lane(&self, now: Instant) -> bool {
        self.should_divide || self.not_before.is_some_and(|time| time > now)
    }

    pub(super) fn work_before_sending(&mut self, request: &[u8], now: Instant) -> Option<Work> {
        if self.should_divide {
            return Some(Work::Divide(request.to_vec()));
        }
        self.not_before.take().filter(|time| *time > now).map(|time| Work::Pause(time - now))
    }
}

impl Pipeline {
    /// Queues a refused entry again, or gives up on it. It has to be in neither of its lane's counts.
    pub(super) fn refused(
        &mut self,
        context: &mut Context,
        sequence: u64,
        refusal: Refusal,
        node: Option<&Address>,
    ) {
        refusal.report(&context.shared.atlas, context.stats);
        context.links.catch_up();
        let slot = self.entry(sequence).plan.slot;
        let place = self.lane(slot).queue.partition_point(|other| *other < sequence);
        let entry = self.entry(sequence);
        // Whatever the trouble is, the primary knows best.
        entry.plan.traits -= Traits::TOLERATES_LAG;
        let can_divide =
            entry.plan.traits.contains(Traits::DIVISIBLE | Traits::BARRIER) && !is_single_key(entry, context);
        let trouble = entry.trouble();
        let refusal = refusal.or_insist(node, trouble.asked.is_some(), &context.shared.atlas);
        trouble.should_divide = can_divide && matches!(refusal, Refusal::TryAgain);
        let pause = trouble.attempts.after(&refusal, context.now, context.shared.settings.retry_timeout.0);
        let Some(pause) = pause.or(trouble.should_divide.then_some(Duration::ZERO)) else {
            // The requests behind it would each wait as long again, for the same end.
            let behind =
                if refusal.is_outage() { self.lane(slot).queue.split_off(place) } else { Default::default() };
            for sequence in [sequence].into_iter().chain(behind) {
                self.fail(sequence, refusal.clone().into_error(slot, node, context.stats));
            }
            return;
        };
        trouble.not_before = Some(context.now + pause);
        trouble.asked = None;
        if let Refusal::Ask(target) = refusal {
            // An ASK is only good at once. One that has to wait its turn starts from the owner again.
            trouble.asked = (place == 0 && pause.is_zero()).then_some(target);
            entry.plan.traits |= Traits::BARRIER;
        }
        entry.state = State::Waiting;
        self.lane(slot).queue.insert(place, sequence);
    }

    fn fail(&mut self, sequence: u64, error: String) {
        self.answer(sequence, &encode::frame(|out| encode::error(out, error)));
    }

    /// The last line of defence for order: `later` has run, or may have, so an earlier request that
    /// conflicts with it must not run any more. The lanes make this all but impossible.
    pub(super) fn fail_overtaken(&mut self, context: &Context, later: u64, how: &dyn std::fmt::Display) {
        let plan = self.entry(later).plan;
        let earlier: Vec<_> =
            self.lane(plan.slot).queue.iter().copied().take_while(|other| *other < later).collect();
        if earlier.is_empty() {
            return;
        }
        let foreign = &context.shared.foreign_commands;
        let keys: HashSet<_> =
            keys_of(&self.entry(later).bytes, foreign).into_iter().map(<[u8]>::to_vec).collect();
        for sequence in earlier {
            let entry = self.entry(sequence);
            let has_write = (entry.plan.traits | plan.traits).contains(Traits::WRITE);
            if has_write && keys_of(&entry.bytes, foreign).into_iter().any(|key| keys.contains(key)) {
                context.stats.count_failure(Failure::Overtaken);
                self.lane(plan.slot).queue.retain(|other| *other != sequence);
                self.fail(sequence, format!("ERR the request was not run: {how}"));
            }
        }
    }

    /// Whether a reply that is not a redirect calls for another attempt all the same.
    fn is_unprepared(&mut self, context: &mut Context, sequence: u64, link: LinkId, reply: &[u8]) -> bool {
        let entry = self.entry(sequence);
        if entry.plan.traits.contains(Traits::PROGRAM) && Program::is_missed_by(reply) {
            context.links[link].forget_programs();
            let trouble = entry.trouble();
            return trouble.provided.take().is_none()
                && !std::mem::replace(&mut trouble.has_missed_program, true);
        }
        // Nobody got the message, though this proxy has subscribers: their subscription is between two nodes.
        entry.plan.traits.contains(Traits::PUBLISH | Traits::BARRIER)
            && Element::integer_of(reply) == Some(0)
            && context.now - entry.began < RESUBSCRIPTION_TIME.min(context.shared.settings.retry_timeout.0)
            && audience(entry, context) > 0
    }
}

fn is_single_key(entry: &Entry, context: &Context) -> bool {
    keys_of(&entry.bytes, &context.shared.foreign_commands).len() <= 1
}

/// How many of this proxy's clients a PUBLISH or SPUBLISH reaches.
fn audience(entry: &Entry, context: &Context) -> usize {
    let kind = if entry.plan.slot.is_some() { TopicKind::ShardChannel } else { TopicKind::Channel };
    context.shared.census.audience(kind, split_request(&entry.bytes)[1])
}

impl Client {
    /// Takes the last reply to a request that was sent on `link`.
    #[inline]
    pub(crate) fn on_reply(&mut self, context: &mut Context, sequence: u64, link: LinkId, reply: &[u8]) {
        self.touch(context);
        let Some(pipeline) = &mut self.pipeline else { return };
        let entry = pipeline.entry(sequence);
        if reply.first() == Some(&b'-') || entry.plan.traits.contains(Traits::PUBLISH) {
            return self.on_unusual_reply(context, sequence, link, reply);
        }
        context.links[link].is_serving = true;
        let mut unsent = reply;
        if reply.len() >= UNCOPIED_BYTES
            && self.output.is_empty()
            && pipeline.is_due(sequence)
            && let Peer::Socket { socket, .. } = &self.peer
        {
            // A failure shows again when the rest is written.
            let _ = socket.write_from(&mut unsent);
        }
        pipeline.accept(context, sequence, unsent, &mut self.output);
    }

    #[cold]
    fn on_unusual_reply(&mut self, context: &mut Context, sequence: u64, link: LinkId, reply: &[u8]) {
        let Some(pipeline) = &mut self.pipeline else { return };
        let (node, entry) = (context.links[link].node.clone(), pipeline.entry(sequence));
        let slot = entry.plan.slot;
        let queued_refusal = entry.trouble.as_mut().and_then(|trouble| trouble.queued_refusal.take());
        let refusal = Refusal::of_reply(reply, slot, &node).or(queued_refusal);
        if let Some(refusal) = refusal
            .or_else(|| pipeline.is_unprepared(context, sequence, link, reply).then_some(Refusal::Unprepared))
        {
            context.links[link].is_serving &= !refusal.is_outage();
            pipeline.lane(slot).sent -= 1;
            pipeline.refused(context, sequence, refusal, Some(&node));
            return pipeline.advance(context, slot);
        }
        context.links[link].is_serving = true;
        context.stats.node_errors.add(reply.starts_with(b"-").into());
        let count = reply.starts_with(b":").then(|| audience(pipeline.entry(sequence), context));
        let counted = count.map(|count| encode::frame(|out| encode::header(out, b':', count)));
        pipeline.accept(context, sequence, counted.as_deref().unwrap_or(reply), &mut self.output);
    }

    /// Takes an error that came before the last reply: a node's answer to a command inside MULTI.
    pub(crate) fn on_early_error(&mut self, sequence: u64, node: &Address, reply: &[u8]) {
        let Some(entry) = self.pipeline.as_mut().map(|pipeline| pipeline.entry(sequence)) else { return };
        if let Some(refusal) = Refusal::of_reply(reply, entry.plan.slot, node) {
            entry.trouble().queued_refusal.get_or_insert(refusal);
        }
    }

    /// The link has broken with this request unanswered. A write that may have arrived is never sent again.
    pub(crate) fn on_link_lost(
        &mut self,
        context: &mut Context,
        sequence: u64,
        node: &Address,
        fault: &Fault,
        may_have_arrived: bool,
    ) {
        self.touch(context);
        let Some(pipeline) = &mut self.pipeline else { return };
        let entry = pipeline.entry(sequence);
        let was_refused =
            entry.trouble.as_mut().is_some_and(|trouble| trouble.queued_refusal.take().is_some());
        let plan = entry.plan;
        pipeline.lane(plan.slot).sent -= 1;
        if may_have_arrived && !was_refused && plan.traits.contains(Traits::WRITE) {
            let how = format_args!(
                "the connection to node {node} was lost, and a later write to its key may have run"
            );
            pipeline.fail_overtaken(context, sequence, &how);
            pipeline.fail(sequence, outcome_unknown(node, fault, context.stats));
        } else {
            pipeline.refused(context, sequence, Refusal::Undelivered(fault.clone()), Some(node));
        }
        pipeline.advance(context, plan.slot);
    }

    /// A job is over. With a reply the parked entry is answered, and without one it is tried again.
    pub(crate) fn unpark(&mut self, context: &mut Context, sequence: u64, reply: Option<&[u8]>) {
        self.touch(context);
        let Some(pipeline) = &mut self.pipeline else { return };
        let slot = pipeline.entry(sequence).plan.slot;
        match reply {
            Some(reply) => {
                pipeline.lane(slot).queue.pop_front_if(|head| *head == sequence);
                pipeline.answer(sequence, reply);
            }
            None => pipeline.entry(sequence).state = State::Waiting,
        }
        pipeline.advance(context, slot);
    }
}
