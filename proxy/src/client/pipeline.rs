//! A client's requests between their arrival and their replies, and the rule that keeps their order.
//!
//! Replies leave in the order of the entries. Effects keep their order through *lanes*, one for each
//! slot that the client has requests for. A request follows others of its lane onto the wire only
//! when the node cannot refuse those and accept it; otherwise it waits for their replies.

use std::collections::VecDeque;
use std::time::Instant;

use hashbrown::HashTable;
use slotwise_common::buffer::ByteQueue;
use slotwise_common::slot::Slot;

use super::context::{Context, Job, Work};
use super::retry::Trouble;
use crate::backend::{Asker, Dialect, LinkId, Refusal};
use crate::routing::{Plan, Program, Split, Traits};

/// A client's further requests wait in its input while this many, or this much, are under way.
const MAX_ENTRIES: usize = 1024;
const MAX_REQUEST_BYTES: usize = 16 * 1024 * 1024;

#[derive(Debug)]
pub(super) enum State {
    /// In its lane's queue.
    Waiting,
    Sent,
    /// A job will say how it goes on. If it has a lane, it is at the head of the queue.
    Parked,
    Answered,
    /// It has no reply of its own, but joins those of the parts before it.
    Joining(Box<Split>),
}

#[derive(Debug)]
pub(super) struct Entry {
    /// The request; once it is answered, the reply.
    pub(super) bytes: Vec<u8>,
    pub(super) state: State,
    pub(super) plan: Plan,
    pub(super) dialect: Dialect,
    /// More than one for a transaction.
    pub(super) replies: u32,
    pub(super) began: Instant,
    pub(super) trouble: Option<Box<Trouble>>,
}

impl Entry {
    #[inline]
    pub(super) fn new(bytes: Vec<u8>, state: State, plan: Plan, dialect: Dialect, began: Instant) -> Self {
        Self { bytes, state, plan, dialect, replies: 1, began, trouble: None }
    }
}

#[derive(Debug, Default)]
pub(super) struct Lane {
    slot: Option<Slot>,
    /// How many requests are on the wire. They are all on `link`.
    pub(super) sent: u32,
    link: LinkId,
    newest_sent: u64,
    /// Nothing may follow the newest.
    is_closed: bool,
    /// All that is on the wire is scripts.
    has_only_scripts: bool,
    /// The entries that are held back or were refused, oldest first.
    pub(super) queue: VecDeque<u64>,
}

impl Lane {
    /// Whether a request can go on `link` now. `is_steady` says that the node is known to be serving the slot.
    #[inline]
    fn admits(&self, sequence: u64, link: LinkId, is_steady: bool, traits: Traits) -> bool {
        self.sent == 0
            || is_steady
                && !self.is_closed
                && (self.has_only_scripts || !traits.contains(Traits::SCRIPT))
                && link == self.link
                && sequence > self.newest_sent
    }

    #[inline]
    fn note_sent(&mut self, sequence: u64, link: LinkId, traits: Traits) {
        (self.link, self.newest_sent, self.is_closed) = (link, sequence, traits.contains(Traits::BARRIER));
        self.has_only_scripts = traits.contains(Traits::SCRIPT) && (self.sent == 0 || self.has_only_scripts);
        self.sent += 1;
    }
}

#[inline]
fn lane_hash(slot: Option<Slot>) -> u64 {
    slot.map_or(0, |slot| u64::from(slot.number()) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

#[derive(Debug, Default)]
pub(crate) struct Pipeline {
    pub(super) client: usize,
    entries: VecDeque<Entry>,
    /// The sequence number of the oldest entry.
    first: u64,
    lanes: HashTable<Lane>,
    /// The replies of parts that have left `entries`, until their `Joining` entry does.
    parts: Vec<Vec<u8>>,
    request_bytes: usize,
    pub(super) reply_bytes: usize,
}

impl Pipeline {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES || self.request_bytes >= MAX_REQUEST_BYTES
    }

    /// One huge split request can have grown it far beyond the usual.
    pub(super) fn is_worth_keeping(&self) -> bool {
        self.entries.capacity() <= 2 * MAX_ENTRIES
    }

    pub(super) fn has_keyed_requests(&self) -> bool {
        self.lanes.len() > usize::from(self.lanes.find(lane_hash(None), |lane| lane.slot.is_none()).is_some())
    }

    #[inline]
    pub(super) fn entry(&mut self, sequence: u64) -> &mut Entry {
        &mut self.entries[(sequence - self.first) as usize]
    }

    pub(super) fn request(&self, sequence: u64) -> &[u8] {
        &self.entries[(sequence - self.first) as usize].bytes
    }

    #[inline]
    pub(super) fn lane(&mut self, slot: Option<Slot>) -> &mut Lane {
        let lane = self.lanes.entry(lane_hash(slot), |lane| lane.slot == slot, |lane| lane_hash(lane.slot));
        lane.or_insert_with(|| Lane { slot, ..Lane::default() }).into_mut()
    }

    /// Adds an entry that needs no node.
    #[inline]
    pub(super) fn push(&mut self, entry: Entry) -> u64 {
        match entry.state {
            State::Answered => self.reply_bytes += entry.bytes.len(),
            _ => self.request_bytes += entry.bytes.len(),
        }
        self.entries.push_back(entry);
        self.first + self.entries.len() as u64 - 1
    }

    /// Adds a request, and sends it if its lane allows.
    #[inline]
    pub(super) fn submit(&mut self, context: &mut Context, mut entry: Entry) {
        let (sequence, client, Plan { slot, traits }) =
            (self.first + self.entries.len() as u64, self.client, entry.plan);
        let lane = self.lane(slot);
        if let Some((id, is_settled)) =
            context.links.route(slot, entry.dialect, traits.contains(Traits::TOLERATES_LAG))
            && let link = &mut context.links[id]
            && lane.queue.is_empty()
            && lane.admits(sequence, id, is_settled && link.is_serving, traits)
            && !traits.contains(Traits::PROGRAM)
        {
            link.send(Asker::Client { client, sequence }, &entry.bytes, entry.replies, false);
            lane.note_sent(sequence, id, traits);
            entry.state = State::Sent;
            self.push(entry);
        } else {
            lane.queue.push_back(sequence);
            self.push(entry);
            self.advance(context, slot);
        }
    }

    /// Sends what the lane's queue holds, as far as the rule allows, and drops a lane that is done.
    pub(super) fn advance(&mut self, context: &mut Context, slot: Option<Slot>) {
        while let Some(&sequence) = self.lane(slot).queue.front() {
            if !self.try_send(context, sequence) {
                return;
            }
        }
        if let Ok(lane) = self.lanes.find_entry(lane_hash(slot), |lane| lane.slot == slot && lane.sent == 0) {
            lane.remove();
        }
    }

    /// Tries the entry at the head of its lane's queue. Returns whether to go on with the queue.
    fn try_send(&mut self, context: &mut Context, sequence: u64) -> bool {
        let (client, entry) = (self.client, self.entry(sequence));
        let (Plan { slot, traits }, dialect) = (entry.plan, entry.dialect);
        if matches!(entry.state, State::Parked) {
            return false;
        }
        let needs_quiet = entry.trouble.as_ref().is_some_and(|trouble| trouble.needs_quiet_lane(context.now));
        let is_quiet = self.lane(slot).sent == 0;
        if needs_quiet && !is_quiet {
            return false;
        }
        let entry = self.entry(sequence);
        if let Some(work) =
            entry.trouble.as_mut().and_then(|trouble| trouble.work_before_sending(&entry.bytes, context.now))
        {
            return self.park(context, sequence, work);
        }
        let asked = entry.trouble.as_ref().and_then(|trouble| trouble.asked.as_ref());
        let (is_asking, route) = match asked {
            Some(target) => (true, Some((context.links.link_to(target, dialect), false))),
            None => (false, context.links.route(slot, dialect, traits.contains(Traits::TOLERATES_LAG))),
        };
        let Some((id, is_settled)) = route else {
            if is_quiet {
                self.lane(slot).queue.pop_front();
                self.refused(context, sequence, Refusal::NoRoute, None);
            }
            return is_quiet;
        };
        let link = &mut context.links[id];
        let was_provided =
            entry.trouble.as_ref().is_some_and(|trouble| trouble.provided.as_ref() == Some(&*link.node));
        if traits.contains(Traits::PROGRAM)
            && !was_provided
            && Program::called_in(&entry.bytes).any(|called| !link.has_program(called.name()))
        {
            let work = Work::Provide(link.node.as_ref().clone(), entry.bytes.clone());
            return is_quiet && self.park(context, sequence, work);
        }
        if !self.lane(slot).admits(sequence, id, is_settled && link.is_serving, traits) {
            return false;
        }
        let entry = self.entry(sequence);
        link.send(Asker::Client { client, sequence }, &entry.bytes, entry.replies, is_asking);
        entry.state = State::Sent;
        let lane = self.lane(slot);
        lane.note_sent(sequence, id, traits);
        lane.queue.pop_front();
        true
    }

    fn park(&mut self, context: &mut Context, sequence: u64, work: Work) -> bool {
        let (client, entry) = (self.client, self.entry(sequence));
        entry.state = State::Parked;
        if let Work::Provide(node, _) = &work {
            entry.trouble().provided = Some(node.clone());
        }
        context.jobs.push(Job { client, sequence, dialect: entry.dialect, work });
        context.wake();
        false
    }

    /// Whether its reply is the next that the client gets.
    #[inline]
    pub(super) fn is_due(&mut self, sequence: u64) -> bool {
        sequence == self.first && !self.entry(sequence).plan.traits.contains(Traits::PART)
    }

    /// Takes the reply of a request that has run. It goes straight to `output` if its turn has come.
    #[inline]
    pub(super) fn accept(
        &mut self,
        context: &mut Context,
        sequence: u64,
        reply: &[u8],
        output: &mut ByteQueue,
    ) {
        let slot = self.entry(sequence).plan.slot;
        match self.lanes.find_entry(lane_hash(slot), |lane| lane.slot == slot) {
            Ok(lane) if lane.get().sent == 1 && lane.get().queue.is_empty() => drop(lane.remove()),
            Ok(lane) if lane.get().queue.is_empty() => lane.into_mut().sent -= 1,
            _ => {
                self.lane(slot).sent -= 1;
                self.fail_overtaken(
                    context,
                    sequence,
                    &"a node refused it and then took a later one on the same key",
                );
                self.advance(context, slot);
            }
        }
        if self.is_due(sequence) {
            output.tail().extend_from_slice(reply);
            self.answer(sequence, &[]);
            self.deliver(context, output);
        } else {
            self.answer(sequence, reply);
        }
    }

    /// Puts a reply in the place of a request that is in no lane.
    #[inline]
    pub(super) fn answer(&mut self, sequence: u64, reply: &[u8]) {
        let entry = self.entry(sequence);
        let request_len = entry.bytes.len();
        entry.bytes.clear();
        entry.bytes.extend_from_slice(reply);
        entry.state = State::Answered;
        self.request_bytes -= request_len;
        self.reply_bytes += reply.len();
    }

    /// Moves the replies whose turn has come to `output`.
    #[inline]
    pub(super) fn deliver(&mut self, context: &mut Context, output: &mut ByteQueue) {
        while let Some(entry) =
            self.entries.pop_front_if(|entry| matches!(entry.state, State::Answered | State::Joining(_)))
        {
            self.first += 1;
            if entry.plan.traits.contains(Traits::PART) {
                self.parts.push(entry.bytes);
                continue;
            }
            if let State::Joining(split) = &entry.state {
                split.join(&self.parts, output.tail());
                self.reply_bytes -= self.parts.iter().map(Vec::len).sum::<usize>();
                self.parts.drain(..).for_each(|part| context.release_buffer(part));
            }
            output.tail().extend_from_slice(&entry.bytes);
            self.reply_bytes -= entry.bytes.len();
            context.stats.latency.record(context.now - entry.began);
            if entry.trouble.is_some_and(|trouble| trouble.attempts.were_several()) {
                context.stats.retried_latency.record(context.now - entry.began);
            }
            context.release_buffer(entry.bytes);
        }
    }
}
