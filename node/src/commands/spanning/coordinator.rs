//! Sees one request through: what it needs, its attempts, and its reply.

use std::rc::Rc;

use slotwise_common::acl::Login;
use slotwise_common::command::{Command, Flags};
use slotwise_common::resp::{Args, Protocol, encode, split_request};
use slotwise_common::slot::Slot;
use tokio::sync::Semaphore;

use super::crew::{Crew, Needs};
use super::participant::Wishes;
use super::placement::Hints;
use super::runner::{Operand, Runner};
use super::script;
use super::setback::Setback;
use super::steps::{Answer, Delivery};
use crate::commands::transaction;
use crate::node::Node;
use crate::request::Session;
use crate::request::routing::Step;
use crate::scripting::MAX_WAITING_SCRIPTS;
use crate::spanning::{Item, ItemKind};
use crate::stats::WorkerStats;
use crate::store::{DbIndex, unix_millis};

/// Slots that keep moving are left to the proxy, which backs off.
const MAX_ATTEMPTS: usize = 4;

thread_local! {
    static SCRIPT_PERMITS: Rc<Semaphore> = Rc::new(Semaphore::new(MAX_WAITING_SCRIPTS));
}

pub(super) struct Watched {
    /// That of the connection which watches it.
    pub(super) token: i64,
    pub(super) db: DbIndex,
    pub(super) key: Vec<u8>,
}

pub(super) struct Request {
    /// Each with its request, encoded.
    pub(super) commands: Vec<(&'static Command, Vec<u8>)>,
    pub(super) watched: Vec<Watched>,
    pub(super) db: DbIndex,
    pub(super) protocol: Protocol,
    pub(super) login: Login,
    /// It is one command, outside a transaction.
    pub(super) is_bare: bool,
    /// It has one slot, so it can also be treated as any client's.
    pub(super) has_fallback: bool,
}

impl Request {
    pub(super) fn of(session: &Session) -> Self {
        let (db, protocol, login) = (session.db, session.protocol, session.login.clone());
        Self {
            commands: Vec::new(),
            watched: Vec::new(),
            db,
            protocol,
            login,
            is_bare: false,
            has_fallback: true,
        }
    }

    fn needs(&self, node: &Node, steps: &[Step]) -> Needs {
        let mut needs = Needs {
            slots: self.watched.iter().map(|watched| Slot::of_key(&watched.key)).collect(),
            ..Needs::default()
        };
        for step in steps.iter().filter(|step| step.can_span()) {
            needs.slots.extend(step.command.key_args(step.request).map(Slot::of_key));
            needs.is_all |= step.is_sweeping();
            for pattern in
                step.command.sort_patterns(step.request).into_iter().filter(|pattern| pattern.contains(&b'*'))
            {
                needs.slots.extend(Slot::of_pattern(pattern));
                needs.is_all |= Slot::of_pattern(pattern).is_none();
            }
            let flags = node.scripts.flags_of(step.command, step.request);
            let is_unflagged_script = step.runs_script() && flags.contains(Flags::MAY_REPLICATE);
            for (is_wished, wishes) in [
                (flags.contains(Flags::WRITE), Wishes::WRITE),
                (flags.contains(Flags::DENYOOM), Wishes::GROW),
                (is_unflagged_script, Wishes::WRITE | Wishes::MAY_GROW),
            ] {
                needs.wishes |= if is_wished { wishes } else { Wishes::empty() };
            }
        }
        needs
    }
}

/// Gives the reply, unless the request is to fall back on this node alone.
pub(super) async fn run(
    node: &'static Node,
    stats: &'static WorkerStats,
    request: Request,
) -> Option<Vec<u8>> {
    let words: Vec<Args> = request.commands.iter().map(|(_, frame)| split_request(frame)).collect();
    let mut db = request.db;
    let steps = request.commands.iter().zip(&words).map(|(&(command, _), request)| {
        db = transaction::selected_by(command, request).unwrap_or(db);
        Step { command, request, db }
    });
    let steps: Vec<_> = steps.collect();
    let permits = SCRIPT_PERMITS.with(Rc::clone);
    let _permit = if steps.iter().any(Step::runs_script) { permits.acquire().await.ok() } else { None };
    let (needs, mut hints, mut attempts) = (request.needs(node, &steps), Hints::new(), 0);
    let outcome = loop {
        attempts += 1;
        match attempt(&mut Runner::new(node, stats), &request, &steps, &needs, &mut hints).await {
            Err(Setback::Misplaced(_)) if attempts < MAX_ATTEMPTS => {}
            outcome => break outcome,
        }
    };
    let (counter, error) = match outcome {
        Ok(reply) => {
            stats.spans.committed.add(1);
            return Some(reply);
        }
        Err(Setback::Changed) => {
            stats.spans.aborted.add(1);
            return Some(encode::frame(|out| encode::null_array(out, request.protocol)));
        }
        Err(Setback::Doubtful(error)) => (&stats.spans.interrupted, error),
        Err(Setback::Refused(error)) if request.is_bare => (&stats.spans.aborted, error),
        Err(Setback::Refused(error)) => {
            (&stats.spans.aborted, format!("EXECABORT Transaction discarded because of: {error}"))
        }
        Err(_) if request.has_fallback => return None,
        Err(Setback::Misplaced(_)) => {
            (&stats.spans.aborted, "TRYAGAIN Not run across slots: its slots keep moving".to_owned())
        }
        Err(Setback::Passing(reason) | Setback::Lost(reason)) => {
            (&stats.spans.aborted, format!("TRYAGAIN Not run across slots: {reason}"))
        }
    };
    counter.add(1);
    stats.count_error(&error);
    Some(encode::frame(|out| encode::error(out, error)))
}

async fn attempt(
    runner: &mut Runner,
    request: &Request,
    steps: &[Step<'_>],
    needs: &Needs,
    hints: &mut Hints,
) -> Result<Vec<u8>, Setback> {
    let mut client = Runner::new(runner.node, runner.stats);
    client.session.login = request.login.clone();
    let (mut crew, mut messages) =
        (Crew::assemble(runner, needs, request.protocol, hints).await?, Vec::new());
    let answers = match work(&mut crew, &mut client, request, steps, &mut messages).await {
        Ok(answers) => answers,
        Err(setback) => {
            crew.abort().await;
            return Err(setback);
        }
    };
    let mut replies = crew.commit().await?;
    let mut published = Vec::new();
    for message in &messages {
        published.push(run_here(&mut client, Step::resolve(message.db, &message.words())?, request.protocol));
    }
    replies.push(published);
    let mut out = Vec::new();
    if !request.is_bare {
        encode::array(&mut out, answers.len());
    }
    answers.into_iter().for_each(|answer| out.extend(answer.resolve(&mut replies)));
    Ok(out)
}

fn run_here(runner: &mut Runner, step: Step, protocol: Protocol) -> Vec<u8> {
    runner.run(&mut runner.db(unix_millis()), step, protocol)
}

/// Makes the agendas. The replies to `messages` will come after those of the last member.
async fn work(
    crew: &mut Crew<'_>,
    client: &mut Runner,
    request: &Request,
    steps: &[Step<'_>],
    messages: &mut Vec<Item>,
) -> Result<Vec<Answer>, Setback> {
    if crew.is_unsure() {
        crew.lock().await?;
    }
    let watched: Vec<_> =
        request.watched.iter().map(|watched| Operand { db: watched.db, key: &watched.key }).collect();
    for (member, Watched { token, db, key }) in crew.locate(&watched).await?.into_iter().zip(&request.watched)
    {
        crew.post(member, &[b"WATCHED", token.to_string().as_bytes(), db.to_string().as_bytes(), key]);
    }
    let (protocol, mut answers) = (request.protocol, Vec::new());
    for &step in steps {
        answers.push(match step.command.name {
            name if !step.can_span() => Answer::Ready(encode::frame(|out| {
                encode::error(out, format!("ERR '{name}' cannot be part of a transaction across slots"))
            })),
            "publish" => {
                messages.push(Item::new(ItemKind::Run, step.db, step.request));
                Answer::Due(crew.len(), messages.len() - 1)
            }
            _ if step.runs_script() => {
                Answer::Ready(Box::pin(script::run(crew, client, step, protocol, messages)).await?)
            }
            _ if step.command.takes_keys() || step.is_sweeping() => {
                crew.perform(step, Delivery { protocol, is_urgent: false }).await?
            }
            _ => Answer::Ready(run_here(client, step, protocol)),
        });
    }
    Ok(answers)
}
