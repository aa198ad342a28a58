//! WATCH, and the transactions that run on the connection which watches their keys.

use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;

use super::pursuit::{Pursuit, Verdict, exchange};
use super::{Answer, Task, checked, programs};
use crate::backend::{PrivateConnection, Refusal};
use crate::client::{Watch, WatchedKey};
use crate::routing::{CROSS_SLOT, Traits};
use crate::worker::Outbound;

pub(super) async fn watch(task: &Task<'_>) -> Answer {
    let keys = &task.request[1..];
    let slot = task.with_client(|client, _| {
        client.session.watch.as_ref().map_or(Slot::of_key(keys[0]), |watch| watch.slot)
    });
    if keys.iter().any(|key| Slot::of_key(key) != slot) && !task.worker.shared.atlas.can_span() {
        return Err(CROSS_SLOT.to_owned());
    }
    // One key at a time, because several can get TRYAGAIN for as long as their slot is moving.
    for key in keys {
        let mut watch = task
            .with_client(|client, _| client.session.watch.take())
            .unwrap_or_else(|| Box::new(Watch { slot, ..Watch::default() }));
        let outcome = add(task, &mut watch, key).await;
        task.with_client(|client, _| {
            client.session.watch = Some(watch).filter(|watch| !watch.keys.is_empty())
        });
        outcome?;
    }
    Ok(encode::OK.to_vec())
}

async fn add(task: &Task<'_>, watch: &mut Watch, key: &[u8]) -> Result<(), String> {
    let (request, slot) = (Outbound::new(&[b"WATCH", key]), Slot::of_key(key));
    let mut pursuit = Pursuit::new(task, Some(slot));
    loop {
        let (mut connection, is_watching) = pursuit.connect_or_take(&mut watch.connections).await?;
        let (node, token) = (connection.node.clone(), connection.token);
        let verdict = async {
            connection.prepare(task.dialect).await?;
            exchange(&mut connection, &request, pursuit.is_asking()).await
        };
        let verdict = verdict.await;
        match &verdict {
            Ok(Verdict::Ran(reply)) if reply == encode::OK => watch.connections.push(connection),
            Ok(_) if is_watching => watch.connections.push(connection),
            Ok(_) => task.worker.release(connection),
            Err(_) => watch.is_lost |= is_watching,
        }
        match verdict {
            Ok(Verdict::Ran(reply)) => {
                checked(reply)?;
                watch.keys.push(WatchedKey { token, db: task.dialect.db, key: key.to_vec() });
                watch.bytes += key.len() + size_of::<WatchedKey>();
                watch.has_other_slots |= slot != watch.slot;
                watch.is_asking |= pursuit.is_asking();
                return Ok(());
            }
            Ok(Verdict::Refused(refusal)) => pursuit.refused(refusal, Some(&node)).await?,
            Err(fault) => pursuit.refused(Refusal::Undelivered(fault), Some(&node)).await?,
        }
    }
}

/// Commands that make the node route the transaction by the watched keys too. If one of those is on
/// the other side of a migration, where a change would go unseen, the node refuses.
pub(super) fn guards(watch: &Watch, db: u16) -> Vec<Outbound> {
    let select = |db: u16| Outbound::new(&["SELECT", &db.to_string()]);
    let guard = |WatchedKey { db: own_db, key, .. }: &WatchedKey| {
        let exists = Outbound::new(&[b"EXISTS", &key[..]]);
        if *own_db == db { vec![exists] } else { vec![select(*own_db), exists, select(db)] }
    };
    watch.keys.iter().flat_map(guard).collect()
}

/// `None` if the node does not run it. That is never retried here: the client has to read again first.
pub(super) async fn run_watched(
    task: &Task<'_>,
    mut watch: Watch,
    request: &Outbound,
) -> Result<Option<(Vec<u8>, PrivateConnection)>, String> {
    let Some(mut connection) = watch.connections.pop().filter(|connection| connection.wire.is_reusable())
    else {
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
