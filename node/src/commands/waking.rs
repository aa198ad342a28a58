//! Serves blocked clients. Whoever makes a key ready runs their commands before unlocking its slot,
//! so that no later command can get at the key first.

use slotwise_common::command::table;
use slotwise_common::resp::split_request;
use slotwise_common::slot::Slot;

use super::{dispatch, executor};
use crate::clients::Client;
use crate::node::Node;
use crate::request::routing::{self, Step};
use crate::request::{Call, Context, Error, Reply, Session};
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::{Db, Entry, ReadyKey, Waiter, Wake};

/// Serving one client can make another key ready, as BLMOVE does; that is seen to as well.
pub(super) fn serve_blocked_clients(
    node: &'static Node,
    stats: &'static WorkerStats,
    settings: &NodeSettings,
    db: &mut Db,
) {
    let mut session = Session::new(Client::detached());
    // If this is a replica, the client was admitted after READONLY.
    session.readonly = true;
    while let Some(ReadyKey { db: index, key }) = db.ready.pop_front() {
        let slot = Slot::of_key(&key);
        (db.index, db.routed_slot) = (index, Some(slot));
        let mut place = 0;
        loop {
            let type_name = db.peek(&key).map(Entry::type_name);
            let observers = db.locks.slot(slot).observers();
            let Some((found, waiter)) =
                observers.and_then(|all| all.next_waiter(index, &key, place, type_name))
            else {
                break;
            };
            place = found + 1;
            if let Some(wake) = attempt(node, stats, settings, &mut session, db, slot, &waiter) {
                db.locks.slot(slot).update_observers(|observers| observers.dequeue(&waiter));
                waiter.wake(wake);
                place = found;
            }
        }
        executor::commit(node, settings, db);
    }
}

/// Runs a blocked client's command; `None` if it still finds nothing.
fn attempt(
    node: &'static Node,
    stats: &'static WorkerStats,
    settings: &NodeSettings,
    session: &mut Session,
    db: &mut Db,
    slot: Slot,
    waiter: &Waiter,
) -> Option<Wake> {
    let request = split_request(&waiter.request);
    let command = table().resolve(&request).ok()?;
    // If the slot is being imported, the client was admitted after ASKING.
    (session.db, session.protocol, session.asking) = (waiter.db, waiter.protocol, true);
    let mut out = Vec::new();
    let mut call = Call {
        node,
        stats,
        settings,
        session,
        db,
        reply: Reply { out: &mut out, protocol: waiter.protocol, limit: usize::MAX },
        command,
        request: &request,
        args: &request[1..],
        context: Context::Waking,
    };
    if routing::admit(&mut call, slot, &[Step { command, request: &request, db: waiter.db }]).is_err() {
        return Some(Wake::Retry);
    }
    let outcome = dispatch::run_handler(&mut call);
    let is_served = dispatch::write_error(&mut call, outcome) != Err(Error::Suspended);
    let basis = executor::commit(node, settings, db);
    is_served.then_some(Wake::Served(out, basis.map_or(0, |basis| basis.offset)))
}
