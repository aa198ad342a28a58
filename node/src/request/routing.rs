//! Whether a request runs on this node: Redis Cluster's MOVED, ASK, TRYAGAIN and CLUSTERDOWN.

use slotwise_common::address::Address;
use slotwise_common::command::{Command, Flags};
use slotwise_common::number::parse_i64;
use slotwise_common::slot::Slot;
use slotwise_common::text::Keyword;

use super::call::{Call, Context};
use super::error::Error;
use crate::store::{DbIndex, Flight, Serving, Standing, unix_millis};

const UNASSIGNED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const UNSETTLED: Error =
    Error::fixed("CLUSTERDOWN The cluster is down for this slot until its handover is settled");
pub(crate) const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");

/// One of the commands that have to be admitted together.
#[derive(Clone, Copy)]
pub(crate) struct Step<'a> {
    pub(crate) command: &'static Command,
    pub(crate) request: &'a [&'a [u8]],
    pub(crate) db: DbIndex,
}

impl Step<'_> {
    pub(crate) fn may_write(&self) -> bool {
        let flags = self.command.flags;
        flags.contains(Flags::MAY_REPLICATE) || !flags.contains(Flags::READONLY)
    }

    pub(crate) fn runs_script(&self) -> bool {
        self.command.runs_script()
    }

    /// Whether it is about all keys of a database.
    pub(crate) fn is_sweeping(&self) -> bool {
        matches!(self.command.name, "dbsize" | "keys" | "randomkey" | "flushdb" | "flushall")
    }

    /// Whether a transaction across slots can hold it.
    pub(crate) fn can_span(&self) -> bool {
        match self.command.name {
            "ping" | "echo" | "time" | "select" | "unwatch" | "publish" | "acl|restrict" | "span|slots" => {
                true
            }
            "migrate" | "restore-asking" | "watch" | "ssubscribe" | "sunsubscribe" => false,
            name => self.command.takes_keys() || self.is_sweeping() || name.starts_with("command"),
        }
    }
}

pub(crate) enum Refusal {
    Reply(Error),
    /// One of the keys, or their slot, is on its way to another node. Where it ends up decides who serves the request.
    InFlight(Flight),
    /// It is a proxy's, and needs both sides of its half-moved slot.
    Split,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Reply(error)
    }
}

/// Locks `slot` and checks that `steps`, whose keys are all in it, may run here now.
#[inline]
pub(crate) fn admit(call: &mut Call, slot: Slot, steps: &[Step]) -> Result<(), Refusal> {
    call.db.routed_slot = Some(slot);
    let data =
        call.db.locks.slot_unless_busy(slot).ok_or_else(|| call.node.scripts.spotlight.busy_error())?;
    let is_settled = data.is_settled();
    if std::mem::take(&mut call.db.locks.has_waited) && call.context == Context::Client {
        call.db.now = unix_millis();
    }
    if is_settled && call.node.cluster.is_up() { Ok(()) } else { admit_unsettled(call, slot, steps) }
}

/// What a client's request has to wait for before it may use these slots. It keeps its place in their lines meanwhile.
/// For several slots the locks have to be wide.
pub(crate) fn await_turn(call: &mut Call, slots: impl Iterator<Item = Slot> + Clone) -> Option<Flight> {
    let (locks, turn) = (&mut call.db.locks, &mut call.session.turn);
    let ahead = slots
        .clone()
        .filter(|_| call.context == Context::Client)
        .find_map(|slot| locks.ahead_of(turn.as_ref().map(|(turn, _)| turn), slot))?;
    call.stats.spans.delayed_requests.add(turn.is_none().into());
    turn.get_or_insert_with(|| (locks.line_up(slots.collect(), Standing::Request), true)).1 = true;
    Some(ahead)
}

#[cold]
fn admit_unsettled(call: &mut Call, slot: Slot, steps: &[Step]) -> Result<(), Refusal> {
    let serving = call.db.locks.slot(slot).serving().clone();
    if matches!(serving, Serving::Unassigned | Serving::Importing { owner: None }) {
        return Err(UNASSIGNED.into());
    }
    check_cluster_is_up(call, steps)?;
    let asking = call.session.asking || call.command.flags.contains(Flags::ASKING);
    // Tools repair half-moved slots with MIGRATE on either side, and it takes missing keys in its stride.
    let is_migrate = call.command.name == "migrate";
    match &serving {
        Serving::Unsettled => return Err(UNSETTLED.into()),
        Serving::Elsewhere { owner } => return Err(redirect("MOVED", slot, owner).into()),
        Serving::Replicated { owner, .. } if !suits_replica(call, steps) => {
            return Err(redirect("MOVED", slot, owner).into());
        }
        Serving::Replicated { migrating_to: None, .. } => return Ok(()),
        Serving::Importing { owner: Some(owner) } if !asking && !is_migrate => {
            return Err(redirect("MOVED", slot, owner).into());
        }
        _ => {}
    }
    let is_write = steps
        .iter()
        .any(|step| step.command.takes_keys() && !step.command.takes_channels() && step.may_write());
    let passage = call.db.locks.slot(slot).passage();
    if let Some(flight) =
        passage.and_then(|passage| passage.obstacle(is_write, call.context == Context::Client))
    {
        return Err(Refusal::InFlight(flight));
    }
    // A transaction that holds a target may be waiting on the source for this very key to land.
    let is_arrival = call.command.name == "restore-asking"
        && !serving.is_owned()
        && call.db.locks.slot(slot).sealed_holder().is_none();
    if call.session.transaction.is_none()
        && !is_arrival
        && let Some(ahead) = await_turn(call, std::iter::once(slot))
    {
        return Err(Refusal::InFlight(ahead));
    }
    let keys = || {
        let with_keys = steps.iter().filter(|step| !step.command.takes_channels());
        with_keys.flat_map(|step| step.command.key_args(step.request).map(|key| (step.db, key)))
    };
    let observers = call.db.locks.slot(slot).observers();
    if let Some(flight) = observers.and_then(|observers| keys().find_map(|(_, key)| observers.flight_of(key)))
    {
        return Err(Refusal::InFlight(flight));
    }
    let is_in_doubt =
        observers.is_some_and(|observers| keys().any(|(db, key)| observers.is_in_doubt(db, key)));
    if is_migrate && is_in_doubt {
        return Err(Error::fixed("IOERR an earlier MIGRATE of this key may still reach its target").into());
    }
    if serving == Serving::Owned || is_migrate {
        return Ok(());
    }
    // It must not overtake a request that has got ASK. So a proxy has to say, by ASKING, that none can be ahead of it,
    // except for a script: that never follows other requests of its slot.
    let is_first = asking || call.session.has_watched || call.command.runs_script();
    let is_proxied = call.session.token.is_some()
        && !call.session.has_failed_to_span
        && !call.command.flags.contains(Flags::BLOCKING)
        && !matches!(serving, Serving::Replicated { .. })
        && steps.iter().all(Step::can_span);
    let may_span = is_proxied && is_first;
    let split = if may_span { Refusal::Split } else { TRY_AGAIN.into() };
    // Nobody knows on which side the key's namesake in the other database is.
    let crosses = steps.iter().any(crosses_databases);
    // Where a transaction's keys are is decided for all of them together, at EXEC.
    if call.session.transaction.is_some() && (may_span || !crosses) {
        return Ok(());
    }
    // A script may come to need any key of the slot.
    if crosses || is_proxied && steps.iter().any(Step::runs_script) {
        return Err(split);
    }
    let present = keys().filter(|(db, key)| call.db.within(*db, |db| db.contains(key))).count();
    let is_one_key = || keys().zip(keys().skip(1)).all(|(key, next)| key == next);
    match serving {
        _ if present == keys().count() => Ok(()),
        // The target may have a copy of a key that has been deleted here.
        Serving::Migrating { to } | Serving::Replicated { migrating_to: Some(to), .. }
            if present == 0 && !is_in_doubt =>
        {
            Err(redirect("ASK", slot, &to).into())
        }
        Serving::Importing { .. } if is_one_key() => Ok(()),
        _ => Err(split),
    }
}

fn is_declared_write(call: &Call, step: &Step) -> bool {
    call.node.scripts.flags_of(step.command, step.request).contains(Flags::WRITE)
}

fn suits_replica(call: &Call, steps: &[Step]) -> bool {
    let may_read = call.session.readonly && call.node.cluster.has_copy();
    steps.iter().all(|step| step.command.takes_channels() || may_read && !is_declared_write(call, step))
}

fn check_cluster_is_up(call: &Call, steps: &[Step]) -> Result<(), Error> {
    if call.node.cluster.is_up() || steps.iter().all(|step| step.command.takes_channels()) {
        Ok(())
    } else if !call.settings.cluster_allow_reads_when_down {
        Err("CLUSTERDOWN The cluster is down".into())
    } else if steps.iter().any(|step| is_declared_write(call, step)) {
        Err("CLUSTERDOWN The cluster is down and only accepts read commands".into())
    } else {
        Ok(())
    }
}

pub(crate) fn crosses_databases(step: &Step) -> bool {
    let names_another =
        |pair: &[&[u8]]| pair[0].is("db") && parse_i64(pair[1]).and_then(DbIndex::new) != Some(step.db);
    match step.command.name {
        "move" => true,
        "copy" => step.request[3..].windows(2).any(names_another),
        _ => false,
    }
}

fn redirect(kind: &str, slot: Slot, to: &Address) -> Error {
    format!("{kind} {slot} {}:{}", to.host, to.port).into()
}
