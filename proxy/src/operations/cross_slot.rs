//! Blocking commands whose keys are on different nodes.
//!
//! Blocking on several nodes at once could take two elements. Instead the proxy looks at the keys, without taking, until one
//! has something, and then runs the command without blocking: across slots if the nodes can, and else on that key alone.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures_util::future::select_all;
use hashbrown::HashMap;
use slotwise_common::resp::elements;
use tokio::sync::Mutex;

use super::blocking::{Blocked, Blocking, has_data};
use super::{Answer, Task, checked, span};
use crate::routing::Split;
use crate::worker::Outbound;

const LOOK_PERIOD: Duration = Duration::from_millis(5);
/// Every reader of a stream looks for itself.
const STREAM_LOOK_PERIOD: Duration = Duration::from_millis(20);
/// Reading a consumer's history after this id delivers nothing, yet fails as the real read would.
const BEYOND_ALL_IDS: &[u8] = b"18446744073709551615-18446744073709551614";

/// A key with its database.
type Place = (u16, Vec<u8>);

thread_local! {
    /// The clients that wait on a key take turns, first come first served, and only the first one looks.
    static TURNS: RefCell<HashMap<Place, Weak<Turn>>> = RefCell::default();
}

struct Turn(Place, Mutex<()>);

impl Turn {
    fn at(place: Place) -> Rc<Self> {
        TURNS.with_borrow_mut(|turns| {
            turns.get(&place).and_then(Weak::upgrade).unwrap_or_else(|| {
                let turn = Rc::new(Self(place.clone(), Mutex::new(())));
                turns.insert(place, Rc::downgrade(&turn));
                turn
            })
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = TURNS.try_with(|turns| turns.borrow_mut().remove(&self.0));
    }
}

pub(super) async fn run(task: &Task<'_>, request: &Blocking) -> Answer {
    let blocked = Blocked::new(task);
    // A move only waits for its source.
    let awaited = || request.keys().take(if request.is_separable() { usize::MAX } else { 1 });
    let attempts: Vec<_> = (0..awaited().count()).map(|index| alone(request, index, None)).collect();
    let whole: Vec<_> = request.args.iter().map(Vec::as_slice).collect();
    // Only the first read of streams is a transaction: each one that waits would be paid for with journal records.
    if request.reads_streams() && task.worker.shared.atlas.can_span() {
        let reply = span::run(&Task { request: &whole, ..*task }).await?;
        if has_data(&reply) || reply.starts_with(b"-") || request.timeout_position.is_none() {
            return Ok(reply);
        }
    } else if request.command.name == "xreadgroup" {
        let checks = (0..attempts.len()).map(|index| alone(request, index, Some(BEYOND_ALL_IDS))).collect();
        task.worker
            .route_all(task.dialect, checks)
            .await
            .into_iter()
            .try_for_each(|reply| result_of(reply).map(drop))?;
    }
    let turns: Vec<_> = awaited().map(|key| Turn::at((task.dialect.db, key.to_vec()))).collect();
    let mut held_turn = None;
    loop {
        // Looking first finds out, at no risk, whether the nodes answer while the client is still there.
        let looks = awaited().map(|key| Outbound::new(&[b"TYPE", key]));
        let mut found = None;
        for (index, (look, attempt)) in looks.zip(&attempts).enumerate() {
            let kind =
                match blocked.unless_over(request.deadline, task.worker.route(task.dialect, look)).await {
                    Ok(kind) => checked(kind)?,
                    Err(answer) => return answer,
                };
            // The first key is always tried, so that the node checks the request.
            if !request.reads_streams() && (index == 0 || kind != b"+none\r\n") {
                // A pop from the first key does not depend on the others.
                found = if !request.is_separable() || index > 0 && task.worker.shared.atlas.can_span() {
                    Some(checked(span::run(&Task { request: &whole, ..*task }).await?)?)
                        .filter(|reply| has_data(reply))
                } else {
                    taken(task, attempt, task.worker.route(task.dialect, attempt.clone()).await)?
                };
            }
            if found.is_some() {
                break;
            }
        }
        if request.reads_streams() {
            found = read_all(task, request, &attempts).await?;
        }
        drop(held_turn.take());
        if let Some(reply) = found {
            return Ok(reply);
        }
        if request.timeout_position.is_none() || request.is_overdue() {
            return task.null_array();
        }
        let something_there = async {
            if request.reads_streams() {
                tokio::time::sleep(STREAM_LOOK_PERIOD).await;
                return None;
            }
            Some(select_all(turns.iter().map(|turn| Box::pin(look_out(task, request, turn)))).await.0)
        };
        let timeout = async {
            tokio::time::sleep_until(request.deadline?.into()).await;
            Some(())
        };
        tokio::select! {
            biased;
            interruption = blocked.interruption() => return blocked.interrupted(interruption),
            Some(()) = timeout => return task.null_array(),
            turn = something_there => held_turn = turn,
        }
    }
}

/// The request for one of its keys alone, inside a transaction, where it cannot block.
fn alone(request: &Blocking, index: usize, id: Option<&[u8]>) -> Outbound {
    let mut args: Vec<_> = request.args.iter().map(Vec::as_slice).collect();
    if let Some((own, id)) = args.get_mut(request.key_positions[index] + request.key_positions.len()).zip(id)
    {
        *own = id;
    }
    let args = request.command.narrowed(&args, index);
    Outbound::transaction([Outbound::new(&args)])
}

/// What the one command of a transaction gave, unless that is a null.
fn result_of(reply: Vec<u8>) -> Result<Option<Vec<u8>>, String> {
    let reply = checked(elements(&checked(reply)?).next().unwrap_or_default().to_vec())?;
    Ok(has_data(&reply).then_some(reply))
}

/// Like `result_of`, and remembers a write for WAIT.
fn taken(task: &Task<'_>, attempt: &Outbound, reply: Vec<u8>) -> Result<Option<Vec<u8>>, String> {
    Ok(result_of(reply)?.inspect(|_| task.note_writes(attempt.plan)))
}

async fn read_all(
    task: &Task<'_>,
    request: &Blocking,
    attempts: &[Outbound],
) -> Result<Option<Vec<u8>>, String> {
    let (mut streams, mut error) = (Vec::new(), None);
    for (attempt, reply) in attempts.iter().zip(task.worker.route_all(task.dialect, attempts.to_vec()).await)
    {
        match taken(task, attempt, reply) {
            Ok(found) => streams.extend(found),
            Err(failure) => error = error.or(Some(failure)),
        }
    }
    // Entries that a group has handed out are delivered even if another stream failed.
    if let Some(error) = error.filter(|_| streams.is_empty() || request.command.name == "xread") {
        return Err(error);
    }
    Ok(Split::join_streams(&streams))
}

/// Returns, holding the turn, when the key has a value of the wanted type or cannot be looked at.
async fn look_out<'a>(
    task: &Task<'_>,
    request: &Blocking,
    turn: &'a Turn,
) -> tokio::sync::MutexGuard<'a, ()> {
    let wanted: &[u8] = if request.command.name.starts_with("bz") { b"+zset\r\n" } else { b"+list\r\n" };
    let (held, look) = (turn.1.lock().await, Outbound::new(&[b"TYPE", &turn.0.1[..]]));
    loop {
        let kind = task.worker.route(task.dialect, look.clone()).await;
        if kind == wanted {
            return held;
        }
        tokio::time::sleep(LOOK_PERIOD).await;
        if kind.starts_with(b"-") {
            return held;
        }
    }
}
