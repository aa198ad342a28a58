//! From one command, whatever its keys, to work for the members that have them.

use slotwise_common::command::{Merge, Split};
use slotwise_common::resp::{Element, Protocol, elements, encode};
use slotwise_common::slot::Slot;

use super::crew::Crew;
use super::runner::Operand;
use super::sample::Extent;
use super::setback::Setback;
use crate::request::routing::Step;

/// A command's reply, or where it will come from.
pub(super) enum Answer {
    Ready(Vec<u8>),
    /// A member, and a place among its replies.
    Due(usize, usize),
    /// One for each key.
    Joined(Split, Vec<Answer>),
    /// One for each member.
    Swept(Vec<Answer>),
}

/// When a reply is needed, and in which version.
#[derive(Clone, Copy)]
pub(super) struct Delivery {
    pub(super) protocol: Protocol,
    pub(super) is_urgent: bool,
}

impl Answer {
    /// Takes what it needs from the members' replies.
    pub(super) fn resolve(self, replies: &mut [Vec<Vec<u8>>]) -> Vec<u8> {
        let mut all =
            |parts: Vec<Self>| parts.into_iter().map(|part| part.resolve(replies)).collect::<Vec<_>>();
        match self {
            Self::Ready(reply) => reply,
            Self::Joined(split, parts) => encode::frame(|out| split.join(&all(parts), out)),
            Self::Swept(parts) => join_sweep(all(parts)),
            Self::Due(member, place) => match replies.get_mut(member).and_then(|own| own.get_mut(place)) {
                Some(reply) => std::mem::take(reply),
                None => encode::frame(|out| encode::error(out, "ERR a node's reply is too short")),
            },
        }
    }
}

fn join_sweep(mut replies: Vec<Vec<u8>>) -> Vec<u8> {
    fastrand::shuffle(&mut replies);
    match replies.first().and_then(|reply| reply.first()) {
        Some(b':') => encode::frame(|out| {
            encode::integer(out, replies.iter().filter_map(|reply| Element::integer_of(reply)).sum())
        }),
        _ if replies.iter().all(|reply| reply.starts_with(b"*")) => {
            let keys: Vec<_> = replies.iter().flat_map(|reply| elements(reply)).collect();
            encode::frame(|out| {
                encode::array(out, keys.len());
                out.extend(keys.concat());
            })
        }
        _ => replies
            .into_iter()
            .min_by_key(|reply| (!reply.starts_with(b"-"), Element::text_of(reply).is_none()))
            .unwrap_or_default(),
    }
}

impl Crew<'_> {
    pub(super) async fn perform(&mut self, step: Step<'_>, delivery: Delivery) -> Result<Answer, Setback> {
        if step.is_sweeping() {
            let mut parts = Vec::new();
            for member in 0..self.len() {
                parts.push(self.send(member, step, delivery).await?);
            }
            return Ok(Answer::Swept(parts));
        }
        let slot = step.command.slot(step.request);
        if let (true, Ok(Some(slot))) = (step.command.takes_channels(), slot) {
            let member = self.owner_of(slot)?;
            return Ok(Answer::Due(member, self.defer(member, step)));
        }
        let operands: Vec<_> = step.operands().into_iter().map(|(operand, _)| operand).collect();
        let members = self.locate(&operands).await?;
        let follows_patterns = !step.command.sort_patterns(step.request).is_empty();
        let merge =
            Merge::of(step.command).filter(|merge| (step.request.len() - 1).is_multiple_of(merge.step()));
        match (members.first(), merge) {
            (Some(&member), _)
                if slot.is_ok() && !follows_patterns && members.iter().all(|other| *other == member) =>
            {
                self.send(member, step, delivery).await
            }
            (_, Some(merge)) => self.key_by_key(step, merge, &members, delivery).await,
            _ if step.command.name.starts_with("xread") && !members.is_empty() => {
                self.read_streams(step, &members, delivery.protocol).await.map(Answer::Ready)
            }
            _ => Box::pin(self.gather(step, delivery)).await,
        }
    }

    pub(super) async fn send(
        &mut self,
        member: usize,
        step: Step<'_>,
        delivery: Delivery,
    ) -> Result<Answer, Setback> {
        if delivery.is_urgent {
            return self.attempt(member, step, delivery.protocol).await.map(Answer::Ready);
        }
        Ok(Answer::Due(member, self.defer(member, step)))
    }

    /// For a command of the coordinator's making, with one key and a reply that nobody needs.
    pub(super) async fn command(
        &mut self,
        Operand { db, key }: Operand<'_>,
        name: &str,
        args: &[&[u8]],
    ) -> Result<(), Setback> {
        let member = self.locate(&[Operand { db, key }]).await?[0];
        self.defer(member, Step::resolve(db, &[&[name.as_bytes(), key], args].concat())?);
        Ok(())
    }

    async fn key_by_key(
        &mut self,
        step: Step<'_>,
        merge: Merge,
        members: &[usize],
        delivery: Delivery,
    ) -> Result<Answer, Setback> {
        let (split, mut parts) = (Split::by_key(merge, false, step.request, |_: Slot, _| {}), Vec::new());
        for (member, args) in members.iter().zip(step.request[1..].chunks(merge.step())) {
            parts.push(
                self.send(*member, Step { request: &[&step.request[..1], args].concat(), ..step }, delivery)
                    .await?,
            );
        }
        Ok(Answer::Joined(split, parts))
    }

    /// No stream is read for a group unless all can be.
    async fn read_streams(
        &mut self,
        step: Step<'_>,
        members: &[usize],
        protocol: Protocol,
    ) -> Result<Vec<u8>, Setback> {
        let mut replies = Vec::new();
        for is_trial in [true, false].into_iter().skip((step.command.name == "xread").into()) {
            for (index, member) in members.iter().enumerate() {
                let request = step.command.narrowed(step.request, index);
                let reply = match is_trial {
                    true => self.derive(*member, Step { request: &request, ..step }, Extent::Named).await?.0,
                    false => self.attempt(*member, Step { request: &request, ..step }, protocol).await?,
                };
                if reply.starts_with(b"-") {
                    return Ok(reply);
                }
                replies.extend(Some(reply).filter(|reply| !is_trial && elements(reply).next().is_some()));
            }
        }
        Ok(Split::join_streams(&replies)
            .unwrap_or_else(|| encode::frame(|out| encode::null_array(out, protocol))))
    }
}
