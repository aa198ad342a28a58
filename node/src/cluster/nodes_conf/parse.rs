//! Reads nodes.conf as Slotwise, Valkey and Redis write it.

use slotwise_common::address::BUS_PORT_OFFSET;
use slotwise_common::number::parse_u64;
use slotwise_common::slot::Slot;
use slotwise_common::text::excerpt;

use crate::cluster::contact::{Contact, Label, Profile};
use crate::cluster::id::{Epoch, Millis, NodeId, ShardId};
use crate::cluster::member::Member;
use crate::cluster::message::{Liveness, Role};
use crate::cluster::topology::{Offer, Topology, Transfer};
use slotwise_common::slot_set::Run;

/// What is wrong with the file, and where.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {fault}")]
pub(in crate::cluster) struct Damage {
    line: usize,
    fault: String,
}

/// A member's line. Its slots are read once all members are known.
struct Entry<'a> {
    line: usize,
    member: Member,
    is_myself: bool,
    slots: Vec<&'a str>,
}

/// `random` makes up the shard ids that Redis 7.0 lacks.
pub(in crate::cluster) fn parse(
    text: &str,
    random: &mut fastrand::Rng,
    now: Millis,
) -> Result<Topology, Damage> {
    let at = |line| move |fault| Damage { line, fault };
    let at_end = |fault: &str| at(text.lines().count())(fault.to_owned());
    let (mut entries, mut epochs) = (Vec::new(), None);
    for (content, line) in text.lines().zip(1..) {
        match content.split_ascii_whitespace().collect::<Vec<_>>().as_slice() {
            [] => {}
            ["vars", variables @ ..] => epochs = Some(parse_variables(variables).map_err(at(line))?),
            fields => entries.extend(parse_entry(line, fields, random, now).map_err(at(line))?),
        }
    }
    let (current_epoch, last_vote, offers) =
        epochs.filter(|_| text.ends_with('\n')).ok_or_else(|| at_end("the file is cut short"))?;

    let myself =
        entries.iter().find(|entry| entry.is_myself).ok_or_else(|| at_end("no node is marked myself"))?;
    // What a node says of itself follows from its settings.
    let own = Member {
        profile: Profile::default(),
        liveness: Liveness::Alive,
        never_fails_over: false,
        ..myself.member.clone()
    };
    let mut topology = Topology { current_epoch, last_vote, offers, ..Topology::new(own) };
    for entry in entries.iter().filter(|entry| entry.line != myself.line) {
        if entry.is_myself {
            return Err(at(entry.line)("a second node is marked myself".to_owned()));
        }
        if !topology.roster.insert(entry.member.clone()) {
            return Err(at(entry.line)(format!(
                "node {} is listed twice, or is one too many",
                entry.member.id
            )));
        }
    }
    for entry in &entries {
        topology.current_epoch = topology.current_epoch.max(entry.member.epoch);
        entry
            .slots
            .iter()
            .try_for_each(|field| add_slots(&mut topology, entry, field))
            .map_err(at(entry.line))?;
    }
    Ok(topology)
}

fn invalid(what: &str, field: &str) -> String {
    format!("invalid {what} '{}'", excerpt(field.as_bytes()))
}

fn number<T: TryFrom<u64>>(what: &str, field: &str) -> Result<T, String> {
    parse_u64(field.as_bytes()).and_then(|number| number.try_into().ok()).ok_or_else(|| invalid(what, field))
}

fn node_id(field: &str) -> Result<NodeId, String> {
    NodeId::parse(field.as_bytes()).ok_or_else(|| invalid("node id", field))
}

fn slot(field: &str) -> Result<Slot, String> {
    Slot::new(number::<u64>("slot", field)?).ok_or_else(|| invalid("slot", field))
}

fn parse_variables(fields: &[&str]) -> Result<(Epoch, Epoch, Vec<Offer>), String> {
    let epoch = |name| match fields.as_chunks().0.iter().find(|[found, _]| *found == name) {
        Some([_, value]) => number("epoch", value).map(Epoch),
        None => Err(format!("{name} is missing")),
    };
    let offers = fields.as_chunks().0.iter().filter(|[name, _]| *name == "offer");
    let offers = offers.map(|[_, value]| parse_offer(value).ok_or_else(|| invalid("offer", value)));
    Ok((epoch("currentEpoch")?, epoch("lastVoteEpoch")?, offers.collect::<Result<_, _>>()?))
}

fn parse_offer(text: &str) -> Option<Offer> {
    let [name, target, shard, slots] = text.split(':').collect::<Vec<_>>()[..] else { return None };
    Some(Offer {
        name: name.parse().ok()?,
        target: target.parse().ok()?,
        shard: shard.parse().ok()?,
        slots: slots.parse().ok()?,
        is_unsettled: true,
    })
}

/// `None` for a handshake, which names no real node.
fn parse_entry<'a>(
    line: usize,
    fields: &[&'a str],
    random: &mut fastrand::Rng,
    now: Millis,
) -> Result<Option<Entry<'a>>, String> {
    let [id, address, flags, primary, ping_sent, pong_received, epoch, link, slots @ ..] = fields else {
        return Err("a node's line has fewer than 8 fields".to_owned());
    };
    let mut member = Member::new(node_id(id)?, Contact::default(), ShardId::random(random));
    parse_address(&mut member, address)?;
    number::<Millis>("time", ping_sent).and(number::<Millis>("time", pong_received))?;
    member.epoch = Epoch(number("epoch", epoch)?);
    if !matches!(*link, "connected" | "disconnected") {
        return Err(invalid("link state", link));
    }
    let primary = (*primary != "-").then(|| node_id(primary)).transpose()?;
    let mut is_myself = false;
    for flag in flags.split(',') {
        match flag {
            "myself" => is_myself = true,
            // The epoch on a replica's line is its primary's.
            "slave" => (member.role, member.epoch) = (Role::Replica(primary), Epoch::ZERO),
            "fail" => (member.liveness, member.failed_at) = (Liveness::Failed, now),
            "noaddr" => member.contact = Contact::default(),
            "nofailover" => member.never_fails_over = true,
            "handshake" => return Ok(None),
            "master" | "fail?" | "noflags" => {}
            _ => return Err(invalid("flag", flag)),
        }
    }
    Ok(Some(Entry { line, member, is_myself, slots: slots.to_vec() }))
}

/// Reads `ip:port[@bus-port][,hostname[,name=value]...]`.
fn parse_address(member: &mut Member, field: &str) -> Result<(), String> {
    let label = |text: &str| match Label::parse(text.as_bytes()) {
        None if !text.is_empty() => Err(invalid("address", field)),
        label => Ok(label),
    };
    let mut parts = field.split(',');
    let (ip, ports) =
        parts.next().and_then(|part| part.rsplit_once(':')).ok_or_else(|| invalid("address", field))?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (number("port", port)?, number("port", bus_port)?),
        None => number("port", ports).map(|port: u16| (port, port.saturating_add(BUS_PORT_OFFSET)))?,
    };
    member.contact = Contact { ip: label(ip)?, port, bus_port };
    let profile = &mut member.profile;
    profile.hostname = label(parts.next().unwrap_or_default())?;
    for part in parts {
        match part.split_once('=').ok_or_else(|| invalid("address", field))? {
            ("shard-id", id) => {
                member.shard = ShardId::parse(id.as_bytes()).ok_or_else(|| invalid("shard id", id))?
            }
            ("availability-zone", zone) => profile.zone = Label::parse(zone.as_bytes()),
            ("client-ipv4", ip) => profile.client_ipv4 = label(ip)?,
            ("client-ipv6", ip) => profile.client_ipv6 = label(ip)?,
            ("client-tcp-port", port) => {
                profile.client_port = Some(number("port", port)?).filter(|port| *port != 0)
            }
            ("tcp-port", port) => member.contact.port = number("port", port)?,
            // Newer versions add fields.
            _ => {}
        }
    }
    Ok(())
}

/// Reads `slot`, `first-last`, `[slot->-target]` or `[slot-<-source]`.
fn add_slots(topology: &mut Topology, entry: &Entry, field: &str) -> Result<(), String> {
    if let Some(inner) = field.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let (number, transfer) = match (inner.split_once("->-"), inner.split_once("-<-")) {
            (Some((number, to)), _) if entry.is_myself => (number, Transfer::Migrating { to: node_id(to)? }),
            (_, Some((number, from))) if entry.is_myself => {
                (number, Transfer::Importing { from: node_id(from)?, since: 0 })
            }
            _ => return Err(invalid("migration", field)),
        };
        if topology.roster.get(transfer.peer()).is_none() {
            return Err(format!("a migration names the unknown node {}", transfer.peer()));
        }
        topology.transfers.insert(slot(number)?, transfer);
        return Ok(());
    }
    if !entry.member.is_primary() {
        return Err("a replica has slots".to_owned());
    }
    let (first, last) = field.split_once('-').unwrap_or((field, field));
    let run = Run { first: slot(first)?, last: slot(last)? };
    if run.first > run.last {
        return Err(invalid("range of slots", field));
    }
    for slot in run.slots() {
        if topology.roster.owner(slot).is_some() {
            return Err(format!("slot {slot} has two owners"));
        }
        topology.roster.assign(slot, Some(entry.member.id));
    }
    Ok(())
}
