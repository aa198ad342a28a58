//! The subcommands that change who is in the cluster, and this node's epoch.

use std::net::IpAddr;

use slotwise_common::address::BUS_PORT_OFFSET;
use slotwise_common::number::parse_i64;
use slotwise_common::text::excerpt;

use super::{change, holds_any_key};
use crate::cluster::{Contact, Epoch, Reset};
use crate::commands::prelude::*;

fn too_many_arguments(call: &Call) -> Error {
    let name = excerpt(call.request[1]);
    format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try CLUSTER HELP.").into()
}

fn parse_port(arg: &[u8], which: &str) -> Result<i64, Error> {
    parse_i64(arg).ok_or_else(|| format!("ERR Invalid {which} port specified: {}", excerpt(arg)).into())
}

pub(super) fn meet(call: &mut Call) -> Outcome {
    let (ip, port, bus_port) = match call.args {
        [ip, port] => (ip, port, None),
        [ip, port, bus_port] => (ip, port, Some(bus_port)),
        _ => return Err(too_many_arguments(call)),
    };
    let in_range = |port: i64| u16::try_from(port).ok().filter(|port| *port != 0);
    let port = in_range(parse_port(port, "base")?).ok_or("ERR Port number is out of range")?;
    let bus_port = match bus_port {
        Some(arg) => in_range(parse_port(arg, "bus")?),
        None => port.checked_add(BUS_PORT_OFFSET),
    };
    let bus_port = bus_port.ok_or("ERR Cluster bus port number is out of range")?;
    let ip = excerpt(ip);
    let ip: IpAddr = ip.parse().map_err(|_| format!("ERR Invalid node address specified: {ip}:{port}"))?;
    change(call, |machine, _| Ok(machine.meet(Contact { ip: Some(ip.into()), port, bus_port })?))?;
    call.reply.ok()
}

pub(super) fn forget(call: &mut Call) -> Outcome {
    let [node] = call.args()?;
    change(call, |machine, _| Ok(machine.forget(node)?))?;
    call.reply.ok()
}

pub(super) fn reset(call: &mut Call) -> Outcome {
    let reset = match call.args {
        [] => Reset::Soft,
        [kind] if kind.is("soft") => Reset::Soft,
        [kind] if kind.is("hard") => Reset::Hard,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(too_many_arguments(call)),
    };
    super::replicas::leave_shard(call)?;
    change(call, |machine, locks| {
        if holds_any_key(locks) {
            return Err("ERR CLUSTER RESET can't be called with master nodes containing keys".into());
        }
        machine.reset(reset);
        Ok(())
    })?;
    call.reply.ok()
}

pub(super) fn set_config_epoch(call: &mut Call) -> Outcome {
    let [epoch] = call.args()?;
    let epoch = parse::integer(epoch)?;
    let epoch = epoch.try_into().map_err(|_| format!("ERR Invalid config epoch specified: {epoch}"))?;
    change(call, |machine, _| Ok(machine.set_config_epoch(Epoch(epoch))?))?;
    call.reply.ok()
}

pub(super) fn bumpepoch(call: &mut Call) -> Outcome {
    let (is_new, epoch) = change(call, |machine, _| Ok((machine.bump_epoch(), machine.my_epoch())))?;
    call.reply.simple(format!("{} {epoch}", if is_new { "BUMPED" } else { "STILL" }))
}

pub(super) fn saveconfig(call: &mut Call) -> Outcome {
    change(call, |machine, _| {
        machine.revise();
        Ok(())
    })?;
    call.reply.ok()
}
