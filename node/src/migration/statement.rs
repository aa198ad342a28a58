//! What a primary tells its replicas about its atomic migrations, and what they do about it.
//!
//! A statement is the argument of a PING, which replicas of other kinds pass over.

use slotwise_common::resp::encode;
use slotwise_common::settings::SettingValue;
use slotwise_common::slot_set::{Run, SlotSet};
use slotwise_common::text::Keyword;

use super::{Ending, Job, Operation, Ranges, State};
use crate::cluster::{Epoch, JobName, Machine, NodeId};
use crate::node::Node;
use crate::store::{Locks, Stage, UnixMillis, unix_millis};

const TAG: &str = "slotwise-migration-1";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Statement {
    Import {
        name: JobName,
        source: NodeId,
        ranges: Ranges,
        created: UnixMillis,
        state: State,
        message: String,
    },
    /// The end of an import, as a Valkey primary tells it.
    Finish(JobName, Result<(), Ending>),
    Offer(JobName, NodeId, SlotSet),
    Withdrawal(JobName),
}

impl Statement {
    pub(super) fn about(job: &Job) -> Self {
        let status = job.status().clone();
        let (name, source, ranges) = (job.name, job.source, job.ranges.clone());
        Self::Import {
            name,
            source,
            ranges,
            created: status.created,
            state: status.state,
            message: status.message,
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let text = match self {
            Self::Import { name, source, ranges, created, state, message } => {
                format!("{TAG} import {name} {source} {ranges} {created} {} {message}", state.show())
            }
            Self::Offer(name, target, slots) => format!("{TAG} offer {name} {target} {slots}"),
            Self::Withdrawal(name) => format!("{TAG} withdrawal {name}"),
            Self::Finish(..) => return Vec::new(),
        };
        encode::frame(|out| encode::request(out, &["PING", &text]))
    }

    pub(crate) fn in_ping(text: &[u8]) -> Option<Self> {
        Some(match str::from_utf8(text).ok()?.splitn(8, ' ').collect::<Vec<_>>()[..] {
            [TAG, "import", name, source, ranges, created, state, message] => Self::Import {
                name: name.parse().ok()?,
                source: source.parse().ok()?,
                ranges: ranges.parse().ok()?,
                created: created.parse().ok()?,
                state: State::parse(state).ok()?,
                message: message.to_owned(),
            },
            [TAG, "offer", name, target, slots] => {
                Self::Offer(name.parse().ok()?, target.parse().ok()?, slots.parse().ok()?)
            }
            [TAG, "withdrawal", name] => Self::Withdrawal(name.parse().ok()?),
            _ => return None,
        })
    }

    /// From the arguments of the CLUSTER SYNCSLOTS that a Valkey primary sends.
    pub(crate) fn in_syncslots(args: &[&[u8]]) -> Option<Self> {
        let after = |name| args.iter().position(|arg| arg.is(name)).map(|place| &args[place + 1..]);
        let value = |name| after(name)?.first().copied();
        let name = JobName::parse(value("name")?)?;
        if args.first()?.is("finish") {
            let message = String::from_utf8_lossy(value("message").unwrap_or_default());
            return Some(Self::Finish(
                name,
                value("state")?.is("success").then_some(()).ok_or(message.into()),
            ));
        }
        let run = |ends: &[&[u8]; 2]| String::from_utf8(ends.join(&b'-')).ok()?.parse::<Run>().ok();
        let ranges = Ranges(after("slotsrange")?.as_chunks().0.iter().map_while(run).collect());
        let (source, created) = (NodeId::parse(value("source")?)?, unix_millis());
        Some(Self::Import { name, source, ranges, created, state: State::Receiving, message: String::new() })
    }

    /// On a replica.
    pub(crate) fn obey(self, node: &Node, machine: &mut Machine, locks: &mut Locks) {
        match self {
            Self::Offer(name, target, slots) => machine.make_offer(name, target, &slots),
            Self::Withdrawal(name) => _ = machine.withdraw_offer(name),
            Self::Finish(name, outcome) => end_mirror(node, locks, name, outcome),
            Self::Import { name, source, ranges, state, message, .. } if !state.is_active() => {
                let outcome = match state {
                    State::Success => Ok(()),
                    State::Cancelled => Err(Ending::Cancelled),
                    _ => Err(message.into()),
                };
                match outcome {
                    Ok(()) => take_missing(machine, &ranges.slots(), source),
                    Err(_) => _ = machine.decline_offered(&ranges.slots(), source),
                }
                end_mirror(node, locks, name, outcome);
            }
            Self::Import { name, source, ranges, created, state, .. } => {
                let job = node.migrations.named(name).unwrap_or_else(|| {
                    let job = Job::new(name, Operation::Import, ranges, source, machine.head().id).mirrored();
                    job.status().created = created;
                    job.slots.iter().for_each(|slot| locks.set_passage(slot, &job.gate, Stage::Hidden));
                    node.migrations.add(job)
                });
                job.note_heard();
                job.enter(state);
                if state == State::TakingOver {
                    machine.take_offered(&job.slots, source, Epoch::default());
                    job.release(locks);
                }
            }
        }
    }

    /// A replica's stream is another from here on. It says again what still holds.
    pub(crate) fn forget_all(node: &Node, locks: &mut Locks) {
        for job in node.migrations.active().iter().filter(|job| job.is_mirror) {
            end_mirror(node, locks, job.name, Err("The target has restarted or failed over".into()));
        }
    }
}

/// Gossip from before the handover may have given the slots back to the source.
fn take_missing(machine: &mut Machine, slots: &SlotSet, source: NodeId) {
    let taken_back: SlotSet = slots.iter().filter(|slot| machine.is_open(*slot)).collect();
    machine.take_offered(&taken_back, source, Epoch::default());
}

fn end_mirror(node: &Node, locks: &mut Locks, name: JobName, outcome: Result<(), Ending>) {
    if let Some(job) = node.migrations.named(name).filter(|job| job.is_mirror) {
        job.release(locks);
        node.migrations.finish(&job, outcome);
    }
}

#[cfg(test)]
mod tests {
    use slotwise_common::resp::split_request;

    use super::*;

    #[test]
    fn statements_read_back_and_other_pings_are_none() {
        let mut random = fastrand::Rng::with_seed(1);
        let (name, node) = (JobName::random(&mut random), NodeId::random(&mut random));
        let job = Job::new(name, Operation::Import, "9-12,1-1".parse().unwrap(), node, node);
        job.status().message = "two words".to_owned();
        for statement in [
            Statement::about(&job),
            Statement::Offer(name, node, job.slots.clone()),
            Statement::Withdrawal(name),
        ] {
            let request = statement.encode();
            let text = split_request(&request)[1];
            assert_eq!(Statement::in_ping(text).as_ref(), Some(&statement));
            assert!((0..text.len()).all(|len| Statement::in_ping(&text[..len]).as_ref() != Some(&statement)));
        }
    }
}
