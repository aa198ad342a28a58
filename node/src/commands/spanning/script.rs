//! A script on the coordinator, whose commands go to the members one by one.

use std::time::{Duration, Instant};

use slotwise_common::resp::{Protocol, encode};

use super::crew::Crew;
use super::runner::Runner;
use super::setback::Setback;
use super::steps::Delivery;
use crate::commands::scripting::{self, Remote};
use crate::commands::trace;
use crate::pubsub::TopicKind;
use crate::request::Error;
use crate::request::routing::Step;
use crate::scripting::block_on;
use crate::spanning::{Item, ItemKind};
use crate::store::unix_millis;

/// How long a script runs before the worker's other tasks have their turn.
const TURN: Duration = Duration::from_millis(1);
const STOPPED: &str = "ERR the transaction has been stopped";

struct Performance<'a, 'b> {
    crew: &'a mut Crew<'b>,
    /// To be published after the commit.
    messages: &'a mut Vec<Item>,
    deadline: Instant,
    turn_began: Instant,
    setback: Option<Setback>,
}

/// Gives the script's reply. `runner` has the client's permissions.
pub(super) async fn run(
    crew: &mut Crew<'_>,
    runner: &mut Runner,
    step: Step<'_>,
    protocol: Protocol,
    messages: &mut Vec<Item>,
) -> Result<Vec<u8>, Setback> {
    crew.lock().await?;
    let (now, mut db) = (Instant::now(), runner.db(unix_millis()));
    let mut performance = Performance {
        crew,
        messages,
        deadline: now + runner.settings.span_patience(),
        turn_began: now,
        setback: None,
    };
    let reply = runner.call(&mut db, step, protocol, |call| {
        call.db.routed_slot = None;
        let outcome = scripting::invoke_with(call, Some(&mut performance));
        call.stats.count_call(call.command, now.elapsed());
        trace::log_if_slow(
            call.node,
            call.settings,
            &call.session.client,
            call.command,
            call.request,
            now.elapsed(),
        );
        outcome
    });
    performance.setback.map_or(Ok(reply), Err)
}

impl Performance<'_, '_> {
    async fn perform(&mut self, step: Step<'_>, protocol: Protocol) -> Result<Option<Vec<u8>>, Setback> {
        let (name, delivery) = (step.command.name, Delivery { protocol, is_urgent: true });
        let broker = &self.crew.runner.node.broker;
        let audience = |kind| {
            encode::frame(|out| encode::header(out, b':', broker.subscriber_count(kind, step.request[1])))
        };
        Ok(match name {
            "publish" => {
                self.messages.push(Item::new(ItemKind::Run, step.db, step.request));
                Some(audience(TopicKind::Channel))
            }
            "spublish" => {
                self.crew.perform(step, delivery).await.map(|_| Some(audience(TopicKind::ShardChannel)))?
            }
            "dbsize" | "keys" | "randomkey" | "scan" if self.crew.len() > 0 => {
                Some(self.crew.attempt(0, step, protocol).await?)
            }
            _ if step.command.takes_keys() => Some(self.crew.perform(step, delivery).await?.resolve(&mut [])),
            _ => None,
        })
    }
}

impl Remote for Performance<'_, '_> {
    fn run(&mut self, step: Step, protocol: Protocol) -> Result<Option<Vec<u8>>, Error> {
        self.tick()?;
        if step.may_write() && step.is_sweeping() || step.command.takes_keys() && !step.can_span() {
            return Err("ERR This command is not allowed from a script whose keys are in several slots, or in a half-moved one".into());
        }
        let outcome = block_on(self.perform(step, protocol))
            .unwrap_or_else(|| Err(Setback::passing("the script cannot wait")));
        self.turn_began = Instant::now();
        outcome.map_err(|setback| self.setback = Some(setback)).map_err(|()| STOPPED.into())
    }

    fn tick(&mut self) -> Result<(), &'static str> {
        if self.turn_began.elapsed() >= TURN {
            block_on(tokio::task::yield_now());
            self.turn_began = Instant::now();
        }
        if self.turn_began >= self.deadline {
            let error =
                "ERR the script has run for longer than 'cross-slot-timeout', and nothing has been changed";
            self.setback.get_or_insert_with(|| Setback::Refused(error.to_owned()));
        }
        if self.setback.is_some() { Err(STOPPED) } else { Ok(()) }
    }

    fn is_out_of_memory(&self) -> bool {
        self.crew.is_out_of_memory
    }
}
