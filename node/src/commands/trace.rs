//! MONITOR and SLOWLOG, and how a command that has run gets into them.

use std::time::Duration;

use slotwise_common::command::{Command, Flags};
use slotwise_common::number::parse_i64;

use super::prelude::*;
use crate::clients::Client;
use crate::node::Node;
use crate::request::Context;
use crate::settings::NodeSettings;

pub(super) const HANDLERS: Handlers = &[
    ("monitor", monitor),
    ("slowlog|get", slowlog_get),
    ("slowlog|len", |call| call.reply.count(call.node.slowlog.len())),
    ("slowlog|reset", slowlog_reset),
];

/// Called while the command's slot is locked, so that monitors see a key's commands in their true order.
#[inline]
pub(super) fn show_to_monitors(call: &Call) {
    if call.node.monitors.any() && !call.command.flags.intersects(Flags::ADMIN | Flags::SKIP_MONITOR) {
        show(call);
    }
}

/// A script is shown before it runs, and so ahead of its commands.
#[inline]
pub(super) fn show_script(call: &Call) {
    if call.node.monitors.any() {
        show(call);
    }
}

#[cold]
fn show(call: &Call) {
    let [address, _] = call.session.client.address_texts();
    let origin = if call.context == Context::Script { "lua" } else { &address };
    let limits = &call.settings.client_output_buffer_limit;
    call.node.monitors.show(call.session.db, origin, call.command, call.request, limits);
}

#[inline]
pub(super) fn log_if_slow(
    node: &Node,
    settings: &NodeSettings,
    client: &Client,
    command: &Command,
    request: &[&[u8]],
    duration: Duration,
) {
    // -1, which turns the log off, becomes the longest time there is.
    let least_nanos = settings.slowlog_log_slower_than.0.cast_unsigned().saturating_mul(1000);
    if duration.as_nanos() as u64 >= least_nanos && !command.flags.contains(Flags::SKIP_COMMANDLOG) {
        node.slowlog.add(client, command, request, duration, settings.slowlog_max_len.0 as usize);
    }
}

fn monitor(call: &mut Call) -> Outcome {
    if call.context != Context::Client {
        return Err("ERR MONITOR isn't allowed for DENY BLOCKING client".into());
    }
    // As in Valkey, a second MONITOR gets no reply.
    if std::mem::replace(&mut call.session.monitoring, true) {
        return Ok(());
    }
    call.node.monitors.add(&call.session.client);
    call.reply.ok()
}

fn slowlog_get(call: &mut Call) -> Outcome {
    let count = call.optional_arg()?.map_or(Some(10), parse_i64).filter(|count| *count >= -1);
    let count = count.ok_or("ERR count should be greater than or equal to -1")?;
    let entries = call.node.slowlog.latest(count.try_into().unwrap_or(usize::MAX));
    call.reply.array(entries.len())?;
    entries.iter().try_for_each(|entry| {
        call.reply.array(6)?;
        call.reply.integer(entry.id)?;
        call.reply.integer(entry.unix_seconds)?;
        call.reply.integer(entry.duration.as_micros() as i64)?;
        call.reply.bulks(&entry.args)?;
        call.reply.bulk(&entry.client_address)?;
        call.reply.bulk(&entry.client_name)
    })
}

fn slowlog_reset(call: &mut Call) -> Outcome {
    call.node.slowlog.truncate(0);
    call.reply.ok()
}
