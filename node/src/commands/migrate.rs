//! MIGRATE. While keys are in flight, commands on them wait and all others are served.

use std::time::Duration;

use slotwise_common::address::Address;
use slotwise_common::number::parse_i64;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use tokio::sync::{oneshot, watch};

use super::Executor;
use super::prelude::*;
use crate::migration::keys::{self, Delivery, Target};
use crate::node::Node;
use crate::persistence::rdb;
use crate::replication::confirmation::{Basis, Stake, confirm};
use crate::request::Suspension;
use crate::store::{Db, Entry, Flight, Serving, UnixMillis};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const DEMOTED: &str = "IOERR this node has become a replica, so the keys are on both sides";

pub(super) const HANDLERS: Handlers = &[("migrate", migrate)];

struct Order<'a> {
    target: Target,
    timeout: Duration,
    keys: &'a [&'a [u8]],
    copies: bool,
    replaces: bool,
}

fn parse_order<'a>(call: &Call<'a>) -> Result<Order<'a>, Error> {
    let ([host, port, key, db, timeout], mut options) = call.leading()?;
    let (mut keys, mut login, mut copies, mut replaces) = (&call.args[2..3], Vec::new(), false, false);
    while let Some(option) = options.next() {
        match option {
            _ if option.is("copy") => copies = true,
            _ if option.is("replace") => replaces = true,
            _ if option.is("auth") => login = vec![options.value()?.to_vec()],
            _ if option.is("auth2") => login = vec![options.value()?.to_vec(), options.value()?.to_vec()],
            _ if option.is("keys") && key.is_empty() => keys = std::mem::take(&mut options.0),
            _ if option.is("keys") => {
                return Err(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"
                        .into(),
                );
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let timeout = match parse::integer(timeout)? {
        ..=0 => DEFAULT_TIMEOUT,
        millis => Duration::from_millis(millis.unsigned_abs()),
    };
    let db = parse::integer(db)?;
    let port = parse_i64(port).and_then(|port| u16::try_from(port).ok()).ok_or("ERR Invalid port")?;
    let target = Target { address: Address::new(String::from_utf8_lossy(host), port), login, db };
    Ok(Order { target, timeout, keys, copies, replaces })
}

fn migrate(call: &mut Call) -> Outcome {
    let Order { target, timeout, keys, copies, replaces } = parse_order(call)?;
    let (index, now) = (call.db.index, call.db.now);
    let (in_flight, flight) = watch::channel(());
    let (mut sent, mut requests, mut payload) = (Vec::new(), Vec::new(), Vec::new());
    let slot = call.db.routed_slot.unwrap_or_default();
    for key in keys {
        // Routing has waited out other flights, so this key was named twice.
        if call.db.locks.slot(slot).observers().is_some_and(|observers| observers.flight_of(key).is_some()) {
            continue;
        }
        let Some(entry) = call.db.read_entry(key) else { continue };
        payload.clear();
        rdb::write_payload(entry, &mut payload);
        let ttl = remaining_millis(entry, now).to_string();
        let restore: [&[u8]; 5] = [b"RESTORE-ASKING", key, ttl.as_bytes(), &payload, b"REPLACE"];
        encode::request(&mut requests, &restore[..4 + usize::from(replaces)]);
        call.db
            .locks
            .slot(slot)
            .update_observers(|observers| observers.set_flight(index, key, Some(Flight(flight.clone()))));
        sent.push(key.to_vec());
    }
    if sent.is_empty() {
        return call.reply.simple("NOKEY");
    }

    // A task of its own sees the flight to its end, whatever becomes of the client.
    let (mut executor, node, stats) = (Executor::new(call.node, call.stats), call.node, call.stats);
    let is_cluster_move = !copies && is_open(call.db, slot);
    let (answer, reply) = oneshot::channel();
    crate::scripting::spawn(async move {
        let (access, began, bytes) =
            (node.security.without_login(), std::time::Instant::now(), requests.len());
        let Delivery { accepted, failure, broken } =
            keys::deliver(&target, &access, timeout, requests, sent.len()).await;
        let broken = broken.filter(|_| is_cluster_move);
        let doubtful = if broken.is_some() { &sent[accepted.len()..] } else { &[] };
        let moved =
            sent.iter().zip(&accepted).filter(|(_, accepted)| **accepted && !copies).map(|(key, _)| key);
        let is_primary = executor.in_background(|db| {
            (db.index, db.routed_slot) = (index, Some(slot));
            db.locks.slot(slot);
            set_in_doubt(db, slot, doubtful, true);
            forget(node, db, moved)
        });
        // If the deletion did not last, what is written on the target from now on would be hidden by an old copy.
        if let Some(mark) = node.journal.mark().filter(|_| is_primary) {
            let _ = confirm(node, Basis { offset: mark.offset, stake: Stake::Move }).await;
        }
        let failure = failure.or((!is_primary).then(|| DEMOTED.to_owned()));
        executor.in_background(|db| {
            db.locks
                .slot(slot)
                .update_observers(|all| sent.iter().for_each(|key| all.set_flight(index, key, None)));
        });
        drop(in_flight);
        let delivered = accepted.iter().filter(|accepted| **accepted).count();
        stats.keys_migrated_out.add(delivered as u64);
        if is_cluster_move {
            node.migrations.handoffs.note_delivery(
                slot,
                delivered,
                bytes * delivered / sent.len(),
                began.elapsed(),
            );
        }
        let _ = answer.send(encode::frame(|out| match failure {
            None => out.extend(encode::OK),
            Some(message) => {
                stats.count_error(&message);
                encode::error(out, message);
            }
        }));
        if let Some(connection) = broken {
            keys::drain(connection).await;
            if executor.in_background(|db| is_open(db, slot)) {
                keys::retract(&target, &access, doubtful).await;
            }
            executor.in_background(|db| db.within(index, |db| set_in_doubt(db, slot, doubtful, false)));
        }
    });
    call.suspend(Suspension::Deferred(Box::pin(async { reply.await.unwrap_or_default() })))
}

/// What RESTORE takes as a time to live, where 0 means for ever. It is relative, as clocks may differ.
fn remaining_millis(entry: &Entry, now: UnixMillis) -> i64 {
    // The target adds its own clock to it, which must not overflow.
    entry.deadline().map_or(0, |deadline| (deadline - now).clamp(1, i64::MAX - 2 * now))
}

/// Deletes keys that the target now has, unless this node has become a replica. Their slot is locked.
fn forget<'a>(node: &Node, db: &mut Db, keys: impl Iterator<Item = &'a Vec<u8>>) -> bool {
    if node.journal.is_relaying() {
        return false;
    }
    let deleted = keys.filter(|key| db.delete(key)).map(Vec::as_slice);
    let request: Vec<_> = [&b"UNLINK"[..]].into_iter().chain(deleted).collect();
    if request.len() > 1 {
        db.describe(&request);
    }
    true
}

fn is_open(db: &mut Db, slot: Slot) -> bool {
    matches!(db.locks.slot(slot).serving(), Serving::Migrating { .. } | Serving::Importing { .. })
}

fn set_in_doubt(db: &mut Db, slot: Slot, keys: &[Vec<u8>], is_in_doubt: bool) {
    let index = db.index;
    for key in keys {
        db.locks.slot(slot).update_observers(|observers| observers.set_in_doubt(index, key, is_in_doubt));
    }
}
