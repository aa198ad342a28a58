//! Commands that wait for data: on a private connection that follows the slot, with the time that is left.

use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};

use slotwise_common::command::{Command, table};
use slotwise_common::number::{parse_i64, parse_seconds};
use slotwise_common::resp::{Element, elements};

use slotwise_common::text::Keyword;

use super::pursuit::{Pursuit, begin};
use super::{Answer, Task, checked, cross_slot};
use crate::backend::{Dialect, Fault, PrivateConnection, Refusal};
use crate::client::Interruption;
use crate::routing::{CROSS_SLOT, Plan, Traits};
use crate::worker::Outbound;

/// How often a blocked command checks that it is still waiting in the right place.
const LOOKOUT_PERIOD: Duration = Duration::from_millis(100);
/// Longer timeouts are the node's to judge, and as good as none.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A blocking request, taken apart.
pub(super) struct Blocking {
    pub(super) command: &'static Command,
    pub(super) args: Vec<Vec<u8>>,
    pub(super) key_positions: Vec<usize>,
    /// Where its timeout is, unless it does not wait or the timeout is not valid.
    pub(super) timeout_position: Option<usize>,
    pub(super) deadline: Option<Instant>,
}

impl Blocking {
    fn parse(request: &[&[u8]]) -> Result<Self, String> {
        let command = table().resolve(request).map_err(|reason| reason.message(request))?;
        let key_positions: Vec<_> =
            command.key_runs(request).into_iter().flat_map(|run| run.positions()).collect();
        let mut parsed = Self {
            command,
            args: request.iter().map(|arg| arg.to_vec()).collect(),
            key_positions,
            timeout_position: None,
            deadline: None,
        };
        let timeout = if parsed.reads_streams() {
            let options = if command.name == "xread" { 1 } else { 4 }
                ..parsed.key_positions.first().map_or(0, |first| first - 1);
            let position =
                options.rev().find(|position| request[*position].is("block")).map(|position| position + 1);
            position.and_then(|position| {
                Some((position, Duration::from_millis(parse_i64(request[position])?.try_into().ok()?)))
            })
        } else {
            let position = if command.name.ends_with("mpop") { 1 } else { request.len() - 1 };
            parse_seconds(request[position])
                .and_then(|seconds| Some((position, Duration::try_from_secs_f64(seconds).ok()?)))
        };
        if let Some((position, timeout)) = timeout {
            parsed.timeout_position = Some(position);
            parsed.deadline =
                (!timeout.is_zero() && timeout < LONGEST_TIMEOUT).then(|| Instant::now() + timeout);
        }
        Ok(parsed)
    }

    pub(super) fn reads_streams(&self) -> bool {
        self.command.name.starts_with("xread")
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.key_positions.iter().map(|position| &self.args[*position][..])
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= Instant::now())
    }

    /// Whether it takes from, or reads, one key at a time, so that its keys need not be together.
    pub(super) fn is_separable(&self) -> bool {
        !matches!(self.command.name, "blmove" | "brpoplpush")
    }

    /// The request with the time that is left, which is never 0: that would mean for ever.
    fn outbound(&mut self) -> Outbound {
        if let Some((position, deadline)) = self.timeout_position.zip(self.deadline) {
            let millis = deadline.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000).max(1);
            let text = if self.reads_streams() {
                millis.to_string()
            } else {
                format!("{}.{:03}", millis / 1000, millis % 1000)
            };
            self.args[position] = text.into_bytes();
        }
        Outbound::new(&self.args)
    }

    /// Replaces each `$` by the stream's last id, so that nothing is skipped when the request is sent again.
    async fn pin_stream_ends(&mut self, task: &Task<'_>) -> Result<(), String> {
        let count = self.key_positions.len();
        for position in self.key_positions.clone() {
            if self.command.name == "xread" && self.args.get(position + count).is_some_and(|id| id == b"$") {
                let newest =
                    Outbound::new(&[b"XREVRANGE", &self.args[position][..], b"+", b"-", b"COUNT", b"1"]);
                let entries = checked(task.worker.route(task.dialect.plain(), newest).await)?;
                let id = elements(&entries).flat_map(elements).next().and_then(Element::text_of);
                self.args[position + count] = id.unwrap_or(b"0-0").to_vec();
            }
        }
        Ok(())
    }
}

/// Shows the client as blocked, from the time that it holds, for as long as it lives.
pub(super) struct Blocked<'a>(&'a Task<'a>, Instant);

impl<'a> Blocked<'a> {
    pub(super) fn new(task: &'a Task<'a>) -> Self {
        task.with_client(|client, context| {
            client.blocked = Some(std::task::Waker::noop().clone());
            context.stats.blocked_clients.add(1);
        });
        Self(task, Instant::now())
    }

    pub(super) async fn interruption(&self) -> Interruption {
        poll_fn(|waiting| {
            self.0.with_client(|client, _| {
                client.blocked = Some(waiting.waker().clone());
                client.interruption.map_or(Poll::Pending, Poll::Ready)
            })
        })
        .await
    }

    /// Awaits a step that takes nothing, unless the command should end first; `Err` is its answer then.
    /// A step has a moment in any case, so that data which is there is served as a server would.
    pub(super) async fn unless_over<T>(
        &self,
        deadline: Option<Instant>,
        step: impl Future<Output = T>,
    ) -> Result<T, Answer> {
        let interruption = async {
            tokio::time::sleep_until((self.1 + LOOKOUT_PERIOD).into()).await;
            self.interruption().await
        };
        let timeout = async {
            tokio::time::sleep_until(
                deadline?.max(self.1 + self.0.worker.shared.settings.connect_timeout.0).into(),
            )
            .await;
            Some(())
        };
        tokio::select! {
            biased;
            interruption = interruption => Err(self.interrupted(interruption)),
            result = step => Ok(result),
            Some(()) = timeout => Err(self.0.null_array()),
        }
    }

    /// The reply to a command that was ended from outside.
    pub(super) fn interrupted(&self, interruption: Interruption) -> Answer {
        match interruption {
            Interruption::Timeout => self.0.null_array(),
            Interruption::Error => Err("UNBLOCKED client unblocked via CLIENT UNBLOCK".to_owned()),
            Interruption::ClientLeft => {
                // As on a server, what it sent behind the blocked command never runs.
                self.0.with_client(|client, _| client.input.clear());
                Ok(Vec::new())
            }
        }
    }
}

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        self.0.with_client(|client, context| {
            client.blocked = None;
            context.stats.blocked_clients.subtract(1);
        });
    }
}

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let mut request = Blocking::parse(task.request)?;
    let traits = Traits::of(request.command);
    let plan = Plan::for_keys(request.keys(), traits);
    let may_spread = request.is_separable() || task.worker.shared.atlas.can_span();
    if plan.is_none() && !may_spread {
        return Err(CROSS_SLOT.to_owned());
    }
    request.pin_stream_ends(task).await?;
    if let Some(plan) = plan
        && let Some(reply) =
            wait_on_node(task, plan, request.deadline, may_spread, || request.outbound()).await?
    {
        return Ok(reply);
    }
    cross_slot::run(task, &request).await
}

/// Whether a reply is neither a null nor an error.
pub(super) fn has_data(reply: &[u8]) -> bool {
    Element::read(reply)
        .ok()
        .flatten()
        .is_some_and(|first| first.children > 0 || first.kind == b'$' && first.text.is_some())
}

/// How one stay on a node ended.
enum Stay {
    Answered(Vec<u8>),
    /// The proxy took the command back, and the node had given it nothing.
    Recalled(Option<Interruption>),
    Abandoned,
}

/// `None` if the keys turn out to be on both sides of a migration and the command `may_spread` over nodes.
pub(super) async fn wait_on_node(
    task: &Task<'_>,
    plan: Plan,
    deadline: Option<Instant>,
    may_spread: bool,
    mut outbound: impl FnMut() -> Outbound,
) -> Result<Option<Vec<u8>>, String> {
    let (blocked, mut pursuit) = (Blocked::new(task), Pursuit::new(task, plan.slot));
    loop {
        let mut connection = match blocked.unless_over(deadline, pursuit.connect()).await {
            Ok(connection) => connection?,
            Err(answer) => return answer.map(Some),
        };
        let (node, began) = (connection.node.clone(), Instant::now());
        // A busy node gives no id, and without one the command could not be taken back.
        if connection.id.is_none() {
            pursuit.refused(Refusal::Unprepared, Some(&node)).await?;
            continue;
        }
        let request = Outbound { plan, ..outbound() };
        let stay = stay(task, &blocked, &mut connection, &request, pursuit.is_asking(), deadline).await;
        if began.elapsed() >= LOOKOUT_PERIOD {
            pursuit.renew();
        }
        if matches!(stay, Ok(Stay::Answered(_) | Stay::Recalled(_))) {
            connection.wire.patience = task.worker.shared.settings.backend_timeout.0;
            task.worker.release(connection);
        }
        let refusal = match stay {
            Ok(Stay::Abandoned) => return blocked.interrupted(Interruption::ClientLeft).map(Some),
            Ok(Stay::Recalled(Some(interruption))) => return blocked.interrupted(interruption).map(Some),
            Ok(Stay::Recalled(None)) => {
                pursuit.forget_ask();
                continue;
            }
            // The node has become a replica, or MIGRATE has taken the stream.
            Ok(Stay::Answered(reply)) if reply.starts_with(b"-UNBLOCKED ") => Refusal::Unprepared,
            Ok(Stay::Answered(reply)) => match Refusal::of_reply(&reply, plan.slot, &node) {
                Some(Refusal::TryAgain) if may_spread => return Ok(None),
                Some(refusal) => refusal,
                None => {
                    if has_data(&reply) {
                        task.note_writes(plan);
                    }
                    return Ok(Some(reply));
                }
            },
            Err(fault) => pursuit.lost(&node, fault, plan.traits)?,
        };
        pursuit.refused(refusal, Some(&node)).await?;
    }
}

/// A source keeps a blocked command although its keys are now created on the target, and a frozen
/// node says nothing at all. So the command is taken back when the slot's situation changes.
async fn stay(
    task: &Task<'_>,
    blocked: &Blocked<'_>,
    connection: &mut PrivateConnection,
    request: &Outbound,
    is_asking: bool,
    deadline: Option<Instant>,
) -> Result<Stay, Fault> {
    let shared = task.worker.shared;
    let situation = || {
        let topology = shared.atlas.load();
        (topology.destination(request.plan.slot).cloned(), topology.route(request.plan.slot).is_moving())
    };
    let (at_first, patience) = (situation(), shared.settings.backend_timeout.0);
    begin(connection, request, is_asking).await?;
    connection.wire.patience = deadline
        .map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()) + patience);
    let lookout = async {
        loop {
            tokio::time::sleep(LOOKOUT_PERIOD).await;
            // On a source, the key itself may leave at any time.
            if situation() != at_first || at_first.1 && !is_asking {
                break;
            }
        }
    };
    let interruption = tokio::select! {
        biased;
        reply = connection.wire.receive_bytes() => return Ok(Stay::Answered(reply?)),
        interruption = blocked.interruption() => Some(interruption),
        () = lookout => None,
    };
    // Closing is the quickest way out, but would lose a reply that is on its way; CLIENT UNBLOCK cannot.
    if interruption == Some(Interruption::ClientLeft) && blocked.1.elapsed() >= LOOKOUT_PERIOD {
        return Ok(Stay::Abandoned);
    }
    let id = connection.id.unwrap_or_default();
    let (unblock, node) =
        (Outbound::new(&["CLIENT", "UNBLOCK", &id.to_string(), "ERROR"]), connection.node.clone());
    connection.wire.patience = patience;
    let insist = async {
        // The command may not have reached the node yet.
        while task.worker.ask(&node, Dialect::default(), &unblock).await? != b":1\r\n" {
            tokio::time::sleep(LOOKOUT_PERIOD / 10).await;
        }
        Ok::<_, Fault>(())
    };
    let (mut insist, mut has_insisted) = (std::pin::pin!(insist), false);
    let reply = loop {
        tokio::select! {
            reply = connection.wire.receive_bytes() => break reply?,
            outcome = &mut insist, if !has_insisted => has_insisted = outcome.map(|()| true)?,
        }
    };
    if reply.starts_with(b"-UNBLOCKED client unblocked") {
        return Ok(Stay::Recalled(interruption));
    }
    // An UNBLOCK may still be on its way, and must not hit the connection's next user.
    connection.is_spent = true;
    Ok(Stay::Answered(reply))
}
