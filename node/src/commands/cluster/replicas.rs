//! The subcommands about replicas and failover.

use super::{change, holds_any_key};
use crate::cluster::Failover;
use crate::commands::prelude::*;
use crate::scripting::Libraries;
use crate::store::DbIndex;

pub(super) fn replicate(call: &mut Call) -> Outcome {
    match call.args {
        [primary] => change(call, |machine, locks| Ok(machine.replicate(primary, holds_any_key(locks))?))?,
        [no, one] if no.is("no") && one.is("one") => leave_shard(call)?,
        _ => return Err(call.unknown_form()),
    }
    call.reply.ok()
}

/// Makes a replica an empty primary.
pub(super) fn leave_shard(call: &mut Call) -> Outcome {
    let was_replica =
        change(call, |machine, _| Ok(!machine.is_primary()).inspect(|_| machine.leave_shard()))?;
    if was_replica {
        DbIndex::all().for_each(|index| call.db.within(index, |db| db.flush().free_later()));
        *call.node.scripts.libraries.lock() = Libraries::default();
        call.db.describe(&["FLUSHALL", "ASYNC"]);
        call.db.describe(&["FUNCTION", "FLUSH"]);
    }
    Ok(())
}

pub(super) fn replicas(call: &mut Call) -> Outcome {
    let view = call.node.cluster.view(&mut call.db.locks);
    let primary = view.member_named(call.args[0])?;
    if !primary.is_primary() {
        return Err("ERR The specified node is not a master".into());
    }
    let replicas = view.roster().members().iter().filter(|member| member.primary() == Some(primary.id));
    call.reply.bulks(replicas.map(|replica| view.line(replica).trim_end().to_owned()).collect::<Vec<_>>())
}

pub(super) fn count_failure_reports(call: &mut Call) -> Outcome {
    let view = call.node.cluster.view(&mut call.db.locks);
    call.reply.count(view.failure_reports(view.member_named(call.args[0])?))
}

pub(super) fn failover(call: &mut Call) -> Outcome {
    let how = match call.args {
        [] => Failover::Orderly,
        [option] if option.is("force") => Failover::Force,
        [option] if option.is("takeover") => Failover::Takeover,
        _ => return Err(Error::SYNTAX),
    };
    change(call, |machine, _| Ok(machine.fail_over(how)?))?;
    call.reply.ok()
}
