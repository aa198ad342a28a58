//! The subcommands that describe the cluster.

use std::collections::BTreeMap;

use slotwise_common::info::InfoText;

use crate::cluster::{Direction, Liveness, Member};
use crate::commands::prelude::*;
use crate::request::Reply;

pub(super) fn myid(call: &mut Call) -> Outcome {
    call.reply.bulk(call.node.cluster.view(&mut call.db.locks).roster().myself().id)
}

pub(super) fn myshardid(call: &mut Call) -> Outcome {
    let view = call.node.cluster.view(&mut call.db.locks);
    call.reply.bulk(view.roster().shard_of(view.roster().myself()))
}

pub(super) fn nodes(call: &mut Call) -> Outcome {
    call.reply.verbatim(call.node.cluster.view(&mut call.db.locks).nodes())
}

pub(super) fn info(call: &mut Call) -> Outcome {
    let view = call.node.cluster.view(&mut call.db.locks);
    let roster = view.roster();
    let those = |liveness| roster.members().iter().filter(move |member| member.liveness == liveness);
    let slots = |liveness| those(liveness).map(|member| member.slots().len()).sum::<usize>();
    let voters = |liveness| those(liveness).filter(|member| member.is_voter()).count();
    let [ok, suspected, failed] = [Liveness::Alive, Liveness::Suspected, Liveness::Failed].map(slots);

    let mut info = InfoText::new(&[]);
    info.field("cluster_state", if call.node.cluster.is_up() { "ok" } else { "fail" });
    info.field("cluster_slots_assigned", ok + suspected + failed);
    info.field("cluster_slots_ok", ok);
    info.field("cluster_slots_pfail", suspected);
    info.field("cluster_slots_fail", failed);
    info.field("cluster_nodes_pfail", those(Liveness::Suspected).count());
    info.field("cluster_nodes_fail", those(Liveness::Failed).count());
    info.field("cluster_voting_nodes_pfail", voters(Liveness::Suspected));
    info.field("cluster_voting_nodes_fail", voters(Liveness::Failed));
    info.field("cluster_known_nodes", view.known_nodes());
    info.field("cluster_size", roster.voters());
    info.field("cluster_current_epoch", view.current_epoch());
    info.field("cluster_my_epoch", view.my_epoch());
    view.traffic().describe(&mut info);
    call.reply.verbatim(info.finish())
}

/// A value in one of the maps that describe a node or a link.
enum Field<'a> {
    Text(&'a [u8]),
    Number(u64),
}

/// Writes a map of the fields that have a value.
fn write_fields(reply: &mut Reply, fields: &[(&str, Option<Field>)]) -> Outcome {
    reply.map(fields.iter().filter(|(_, value)| value.is_some()).count())?;
    for (name, value) in fields.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))) {
        reply.bulk(name)?;
        match value {
            Field::Text(text) => reply.bulk(text)?,
            Field::Number(number) => reply.integer((*number).try_into().unwrap_or(i64::MAX))?,
        }
    }
    Ok(())
}

fn text(text: &(impl AsRef<[u8]> + ?Sized)) -> Option<Field<'_>> {
    Some(Field::Text(text.as_ref()))
}

fn number<'a>(number: u64) -> Option<Field<'a>> {
    Some(Field::Number(number))
}

fn hostname(member: &Member) -> (&str, Option<Field<'_>>) {
    ("hostname", member.profile.hostname.as_ref().and_then(|label| text(label.as_str())))
}

fn zone(member: &Member) -> (&str, Option<Field<'_>>) {
    ("availability-zone", member.profile.zone.as_ref().and_then(|label| text(label.as_str())))
}

/// A replica that has received nothing yet is of no use to readers.
fn health(member: &Member) -> &'static str {
    match member.liveness {
        Liveness::Failed => "fail",
        _ if !member.is_primary() && member.replication_offset == 0 => "loading",
        _ => "online",
    }
}

pub(super) fn slots(call: &mut Call) -> Outcome {
    let view = call.node.cluster.view(&mut call.db.locks);
    let members = view.roster().members();
    let mut replicas = BTreeMap::<_, Vec<_>>::new();
    for replica in members.iter().filter(|member| !member.is_primary() && health(member) == "online") {
        replicas.entry(replica.primary()).or_default().push(replica);
    }
    let mut runs: Vec<_> =
        members.iter().flat_map(|owner| owner.slots().runs().map(move |run| (run, owner))).collect();
    runs.sort_unstable_by_key(|(run, _)| run.first);

    let reply = &mut call.reply;
    reply.array(runs.len())?;
    for (run, owner) in runs {
        let replicas = replicas.get(&Some(owner.id)).map_or(&[][..], Vec::as_slice);
        reply.array(3 + replicas.len())?;
        reply.count(run.first.index())?;
        reply.count(run.last.index())?;
        for member in [owner].iter().chain(replicas) {
            let address = member.client_address();
            reply.array(4)?;
            reply.bulk(address.host)?;
            reply.count(address.port.into())?;
            reply.bulk(member.id)?;
            write_fields(reply, &[hostname(member), zone(member)])?;
        }
    }
    Ok(())
}

pub(super) fn shards(call: &mut Call) -> Outcome {
    let view = call.node.cluster.view(&mut call.db.locks);
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    for member in view.roster().members() {
        shards.entry(view.roster().shard_of(member)).or_default().push(member);
    }

    let reply = &mut call.reply;
    reply.array(shards.len())?;
    for (id, mut members) in shards {
        members.sort_by_key(|member| (!member.is_voter(), !member.is_primary()));
        let runs: Vec<_> = members.iter().flat_map(|member| member.slots().runs()).collect();
        reply.map(3)?;
        reply.bulk("slots")?;
        reply.array(2 * runs.len())?;
        runs.iter().flat_map(|run| [run.first, run.last]).try_for_each(|slot| reply.count(slot.index()))?;
        reply.bulk("nodes")?;
        reply.array(members.len())?;
        members.iter().try_for_each(|member| write_shard_member(reply, member))?;
        reply.bulk("id")?;
        reply.bulk(id)?;
    }
    Ok(())
}

fn write_shard_member(reply: &mut Reply, member: &Member) -> Outcome {
    let address = member.client_address();
    let fields = [
        ("id", text(&member.id)),
        ("port", number(address.port.into()).filter(|_| address.port != 0)),
        ("ip", text(&address.host)),
        ("endpoint", text(&address.host)),
        hostname(member),
        ("role", text(if member.is_primary() { "master" } else { "replica" })),
        ("replication-offset", number(member.replication_offset)),
        ("health", text(health(member))),
        zone(member),
    ];
    write_fields(reply, &fields)
}

pub(super) fn links(call: &mut Call) -> Outcome {
    let links = call.node.cluster.view(&mut call.db.locks).links();
    call.reply.array(links.len())?;
    links.iter().try_for_each(|link| {
        let fields = [
            ("direction", text(if link.direction == Direction::Outbound { "to" } else { "from" })),
            ("node", text(&link.peer)),
            ("create-time", number(link.created)),
            ("events", text(if link.unsent == 0 { "r" } else { "rw" })),
            // Each message has an allocation of just its size.
            ("send-buffer-allocated", number(link.unsent as u64)),
            ("send-buffer-used", number(link.unsent as u64)),
        ];
        write_fields(&mut call.reply, &fields)
    })
}
