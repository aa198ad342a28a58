//! WATCH, and the transactions that need a connection of their own.

use slotwise_common::number::parse_i64;
use slotwise_common::resp::{elements, encode};
use slotwise_common::text::Keyword;

use super::pursuit::{Pursuit, Verdict, exchange};
use super::{Answer, Task, acl, checked, programs};
use crate::backend::PrivateConnection;
use crate::client::{Transaction, Watch};
use crate::pubsub::TopicKind;
use crate::routing::{CROSS_SLOT, Plan, Traits, requests};
use crate::worker::Outbound;

pub(super) async fn watch(task: &Task<'_>) -> Answer {
    let keys = &task.request[1..];
    let slot =
        Plan::for_keys(keys.iter().copied(), Traits::empty()).and_then(|plan| plan.slot).ok_or(CROSS_SLOT)?;
    if task.with_client(|client, _| client.session.watch.as_ref().is_some_and(|watch| watch.slot != slot)) {
        return Err(CROSS_SLOT.to_owned());
    }
    // One key at a time, because several can get TRYAGAIN for as long as their slot is moving.
    for key in keys {
        let request = Outbound::new(&[b"WATCH", *key]);
        let mut watch = match task.with_client(|client, _| client.session.watch.take()) {
            Some(watch) => extend(task, watch, &request).await,
            None => {
                let mut pursuit = Pursuit::new(task, Some(slot));
                let (reply, connection) = pursuit.run(&request).await?;
                checked(reply)?;
                Box::new(Watch {
                    slot,
                    keys: Vec::new(),
                    bytes: 0,
                    connection: Some(connection),
                    is_asking: pursuit.is_asking(),
                })
            }
        };
        watch.keys.push((task.dialect.db, key.to_vec()));
        watch.bytes += key.len() + size_of::<(u16, Vec<u8>)>();
        task.with_client(|client, _| client.session.watch = Some(watch));
    }
    Ok(encode::OK.to_vec())
}

/// A key that the same node will not watch dooms the transaction, and the client tries again.
async fn extend(task: &Task<'_>, mut watch: Box<Watch>, request: &Outbound) -> Box<Watch> {
    if let Some(mut connection) = watch.connection.take()
        && connection.prepare(task.dialect).await.is_ok()
        && let Ok(Verdict::Ran(reply)) = exchange(&mut connection, request, watch.is_asking).await
        && reply == encode::OK
    {
        watch.connection = Some(connection);
    }
    watch
}

pub(super) async fn exec(task: &Task<'_>) -> Answer {
    let (transaction, watch) =
        task.with_client(|client, _| (client.session.transaction.take(), client.session.watch.take()));
    let Transaction { frames, len, plan, has_script, .. } = *transaction.unwrap_or_default();
    let restriction = acl::restriction(task).filter(|_| has_script);
    let is_restricted = restriction.is_some();
    let guards: Vec<_> = restriction
        .into_iter()
        .chain(watch.iter().flat_map(|watch| guards(watch, task.dialect.db)))
        .collect();
    let hidden = guards.len();
    let mut request = Outbound::transaction(guards.into_iter().chain([Outbound {
        frames: frames.clone(),
        replies: len,
        plan,
    }]));
    request.plan.traits |= plan.traits;
    task.note_writes(Plan { traits: plan.traits - Traits::PUBLISH, ..plan });
    let ran = match watch {
        Some(watch) => run_watched(task, *watch, &request).await?,
        None => Some(Pursuit::new(task, plan.slot).run(&request).await?),
    };
    let Some((reply, mut connection)) = ran else { return task.null_array() };
    if hidden > 1 || requests(&frames).any(|args| args[0].is("select")) {
        connection.dialect = None;
    }
    task.worker.release(connection);
    if !reply.starts_with(b"*") || reply.starts_with(b"*-") {
        return if is_restricted { acl::explain_abort(reply) } else { Ok(reply) };
    }
    Ok(client_reply(task, &frames, len, elements(&reply).skip(hidden)))
}

/// Commands that make the node route the transaction by the watched keys too. If one of those is on
/// the other side of a migration, where a change would go unseen, the node refuses.
fn guards(watch: &Watch, db: u16) -> Vec<Outbound> {
    let select = |db: u16| Outbound::new(&["SELECT", &db.to_string()]);
    let guard = |(own_db, key): &(u16, Vec<u8>)| {
        let exists = Outbound::new(&[b"EXISTS", &key[..]]);
        if *own_db == db { vec![exists] } else { vec![select(*own_db), exists, select(db)] }
    };
    watch.keys.iter().flat_map(guard).collect()
}

/// `None` if the node does not run it. That is never retried here: the client has to read again first.
async fn run_watched(
    task: &Task<'_>,
    watch: Watch,
    request: &Outbound,
) -> Result<Option<(Vec<u8>, PrivateConnection)>, String> {
    let Some(mut connection) = watch.connection.filter(|connection| connection.wire.is_reusable()) else {
        return Ok(None);
    };
    if connection.prepare(task.dialect).await.is_err() {
        return Ok(None);
    }
    let node = connection.node.clone();
    if request.plan.traits.contains(Traits::PROGRAM) {
        programs::provide(task.worker, &node, task.dialect, &request.frames).await;
    }
    let mut pursuit = Pursuit::new(task, Some(watch.slot));
    let refusal = match exchange(&mut connection, request, watch.is_asking).await {
        Ok(Verdict::Ran(reply)) => return Ok(Some((reply, connection))),
        Ok(Verdict::Refused(refusal)) => {
            connection.has_stale_watch = true;
            task.worker.release(connection);
            refusal
        }
        Err(fault) => pursuit.lost(&node, fault, request.plan.traits)?,
    };
    pursuit.refused(refusal, Some(&node)).await.map(|()| None)
}

/// EXEC's reply with this proxy's counts for PUBLISH. A SELECT that succeeded takes effect on the session.
fn client_reply<'a>(
    task: &Task<'_>,
    frames: &[u8],
    len: u32,
    replies: impl Iterator<Item = &'a [u8]>,
) -> Vec<u8> {
    let mut out = Vec::new();
    encode::array(&mut out, len as usize);
    for (args, reply) in requests(frames).zip(replies) {
        let published = [("publish", TopicKind::Channel), ("spublish", TopicKind::Shard)]
            .into_iter()
            .find(|(name, _)| args[0].is(name));
        match published.filter(|_| reply.starts_with(b":")) {
            Some((_, kind)) => {
                encode::header(&mut out, b':', task.worker.shared.census.audience(kind, args[1]))
            }
            None => out.extend_from_slice(reply),
        }
        if args[0].is("select")
            && reply == encode::OK
            && let Some(db) = parse_i64(args[1]).and_then(|db| u16::try_from(db).ok())
        {
            task.with_client(|client, _| client.session.dialect.db = db);
        }
    }
    out
}
