//! The transactions that cannot simply go on a shared link.

use std::collections::BTreeMap;

use slotwise_common::command::table;
use slotwise_common::number::parse_i64;
use slotwise_common::resp::{Args, elements, encode};
use slotwise_common::text::Keyword;

use super::pursuit::Pursuit;
use super::{Answer, Task, acl, operate, span, watch};
use crate::client::{Transaction, Watch};
use crate::pubsub::TopicKind;
use crate::routing::{CROSS_SLOT, Handling, Operation, Plan, Traits, handlings, requests};
use crate::worker::Outbound;

/// The replies of a transaction's commands, or else what EXEC says instead.
type Replies = Result<Vec<Vec<u8>>, Answer>;

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let (transaction, watch) =
        task.with_client(|client, _| (client.session.transaction.take(), client.session.watch.take()));
    let (transaction, mut watch) = (*transaction.unwrap_or_default(), watch.map(|watch| *watch));
    let (can_span, queued): (_, Vec<_>) =
        (task.worker.shared.atlas.can_span(), requests(&transaction.frames).collect());
    let is_spread = watch.as_ref().is_some_and(|watch| watch.has_other_slots || watch.connections.len() > 1);
    let replies = match (transaction.spans || is_spread, watch.as_ref()) {
        (_, Some(watch)) if watch.is_lost || is_spread && !can_span => Err(task.null_array()),
        (true, _) if can_span => {
            let commands: Vec<_> =
                queued.iter().filter(|args| aside(args).is_none()).map(|args| &args[..]).collect();
            unpack(span::transact(task, &commands, watch.as_ref()).await, commands.len())
        }
        (true, None) => slot_by_slot(task, &transaction, &queued).await,
        (true, Some(_)) => Err(Err(CROSS_SLOT.to_owned())),
        (false, _) => unpack(in_one_slot(task, &transaction, watch.take()).await, queued.len()),
    };
    task.with_client(|_, context| {
        watch.into_iter().for_each(|watch| watch.end(&mut context.idle_connections))
    });
    match replies {
        Ok(replies) => Ok(client_reply(task, &queued, replies).await),
        Err(answer) => answer,
    }
}

/// The last `count` replies: those before are the proxy's own.
fn unpack(answer: Answer, count: usize) -> Replies {
    match answer {
        Ok(reply) if reply.starts_with(b"*") && !reply.starts_with(b"*-") => {
            let mut replies: Vec<_> = elements(&reply).map(<[u8]>::to_vec).collect();
            Ok(replies.split_off(replies.len().saturating_sub(count)))
        }
        answer => Err(answer),
    }
}

async fn in_one_slot(
    task: &Task<'_>,
    Transaction { frames, len, plan, has_script, .. }: &Transaction,
    watch: Option<Watch>,
) -> Answer {
    let restriction = acl::restriction(task).filter(|_| *has_script);
    let is_restricted = restriction.is_some();
    let guards: Vec<_> = restriction
        .into_iter()
        .chain(watch.iter().flat_map(|watch| watch::guards(watch, task.dialect.db)))
        .collect();
    let may_select = guards.len() > 1 || requests(frames).any(|args| args[0].is("select"));
    let mut request = Outbound::transaction(guards.into_iter().chain([Outbound {
        frames: frames.clone(),
        replies: *len,
        plan: *plan,
    }]));
    request.plan.traits |= plan.traits;
    task.note_writes(Plan { traits: plan.traits - Traits::PUBLISH, ..*plan });
    let ran = match watch {
        Some(watch) => watch::run_watched(task, watch, &request).await?,
        None => Some(Pursuit::new(task, plan.slot).run(&request).await?),
    };
    let Some((reply, mut connection)) = ran else { return task.null_array() };
    connection.dialect.take_if(|_| may_select);
    task.worker.release(connection);
    if is_restricted { acl::explain_abort(reply) } else { Ok(reply) }
}

/// For `cross-slot-multi split`. Commands without keys come last, so that a message follows the writes that it tells of.
async fn slot_by_slot(task: &Task<'_>, transaction: &Transaction, queued: &[Args<'_>]) -> Replies {
    if queued.iter().any(|args| args[0].is("select") || aside(args).is_some()) {
        return Err(Err(format!("EXECABORT Transaction discarded because of: {CROSS_SLOT}")));
    }
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    queued
        .iter()
        .enumerate()
        .for_each(|(place, args)| groups.entry(Plan::for_request(args).slot).or_default().push(place));
    let (mut replies, keyless) = (vec![Vec::new(); queued.len()], groups.remove(&None));
    for round in [groups.into_values().collect(), Vec::from_iter(keyless)] {
        let part = |places: &Vec<usize>| {
            let restriction = acl::restriction(task).filter(|_| transaction.has_script);
            let mut part = Outbound::transaction(
                restriction.into_iter().chain(places.iter().map(|place| Outbound::new(&queued[*place]))),
            );
            part.plan.traits |= transaction.plan.traits & Traits::PROGRAM;
            task.note_writes(part.plan);
            part
        };
        for (places, reply) in
            round.iter().zip(task.worker.route_all(task.dialect, round.iter().map(part).collect()).await)
        {
            let own = unpack(Ok(reply.clone()), places.len()).unwrap_or_else(|_| vec![reply; places.len()]);
            places.iter().zip(own).for_each(|(place, reply)| replies[*place] = reply);
        }
    }
    Ok(replies)
}

fn aside(args: &[&[u8]]) -> Option<Handling> {
    Some(handlings()[table().resolve(args).ok()?.id.index()]).filter(|handling| handling.is_aside())
}

async fn run_aside(task: &Task<'_>, handling: Handling, args: &[&[u8]]) -> Answer {
    let command = table().resolve(args).map_err(|reason| reason.message(args))?;
    match handling {
        Handling::Local(local) => {
            let mut out = Vec::new();
            task.with_client(|client, context| client.run_locally(context, command, local, args, &mut out))
                .map(|()| out)
        }
        // In a transaction it does not wait.
        Handling::Alone(Operation::Wait) => {
            let request: Vec<_> =
                args[..1].iter().copied().chain(args[1..].iter().map(|_| &b"0"[..])).collect();
            Box::pin(operate(&Task { request: &request, ..*task }, Operation::Wait)).await
        }
        Handling::Alone(operation) => Box::pin(operate(&Task { request: args, ..*task }, operation)).await,
        _ => Err(command.wrong_arity()),
    }
}

/// EXEC's reply with the proxy's own answers, and its counts for PUBLISH. A SELECT that succeeded takes effect on the session.
async fn client_reply(task: &Task<'_>, queued: &[Args<'_>], replies: Vec<Vec<u8>>) -> Vec<u8> {
    let (mut out, mut replies, mut dialect) = (Vec::new(), replies.into_iter(), task.dialect);
    encode::array(&mut out, queued.len());
    for args in queued {
        let answer = match aside(args) {
            Some(handling) => run_aside(&Task { dialect, ..*task }, handling, args).await,
            None => replies.next().ok_or_else(|| "ERR a node's reply is too short".to_owned()),
        };
        let published = [("publish", TopicKind::Channel), ("spublish", TopicKind::ShardChannel)]
            .into_iter()
            .find(|(name, _)| args[0].is(name));
        match (answer, published) {
            (Err(error), _) => encode::error(&mut out, error),
            (Ok(reply), Some((_, kind))) if reply.starts_with(b":") => {
                encode::header(&mut out, b':', task.worker.shared.census.audience(kind, args[1]))
            }
            (Ok(reply), _) => {
                if args[0].is("select") && reply == encode::OK {
                    dialect.db =
                        parse_i64(args[1]).and_then(|db| u16::try_from(db).ok()).unwrap_or(dialect.db);
                }
                out.extend(reply);
            }
        }
    }
    task.with_client(|client, _| client.session.dialect.db = dialect.db);
    out
}
