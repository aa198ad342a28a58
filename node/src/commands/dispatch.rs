//! From a command's entry in the table to its handler.

use std::sync::LazyLock;
use std::time::Instant;

use slotwise_common::command::{Command, answer_command, table};
use slotwise_common::resp::encode;

use super::trace;
use crate::request::{Call, Error, Outcome};

type Handler = fn(&mut Call) -> Outcome;

/// A family's handlers, by the names in the command table.
pub(super) type Handlers = &'static [(&'static str, Handler)];

static HANDLERS: LazyLock<Box<[Handler]>> = LazyLock::new(|| {
    table().all().iter().map(|command| declared_handler(command).unwrap_or(describe)).collect()
});

fn declared_handler(command: &Command) -> Option<Handler> {
    super::FAMILIES
        .iter()
        .copied()
        .flatten()
        .find(|(name, _)| *name == command.name)
        .map(|(_, handler)| *handler)
}

/// COMMAND and the HELP subcommands, which the table answers by itself.
fn describe(call: &mut Call) -> Outcome {
    Ok(answer_command(call.command, call.request, call.reply.protocol, call.reply.out)?)
}

/// Runs the handler, and leaves an error to the caller. Whatever a failed handler wrote is taken back.
#[inline]
pub(super) fn run_handler(call: &mut Call) -> Outcome {
    let start = call.reply.out.len();
    let outcome = HANDLERS[call.command.id.index()](call);
    call.db.close_effects(call.request);
    outcome.inspect_err(|error| {
        call.reply.out.truncate(start);
        if matches!(error, Error::Reply(_)) {
            call.stats.command(call.command).failed.add(1);
        }
    })
}

/// Runs a command inside another, and counts and traces it.
pub(super) fn run_nested(call: &mut Call) -> Outcome {
    let began = Instant::now();
    let outcome = run_handler(call);
    let duration = began.elapsed();
    call.stats.count_call(call.command, duration);
    trace::show_to_monitors(call);
    trace::log_if_slow(call.node, call.settings, &call.session.client, call.command, call.request, duration);
    outcome
}

/// Turns an error reply into the reply it is; any other failure stays one.
#[inline]
pub(super) fn write_error(call: &mut Call, outcome: Outcome) -> Outcome {
    let Err(Error::Reply(message)) = outcome else { return outcome };
    call.stats.count_error(&message);
    call.reply.encode(|out, _| encode::error(out, &*message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_and_the_handlers_name_the_same_commands() {
        for command in table().all() {
            let from_table = command.name.starts_with("command") || command.name.ends_with("|help");
            let needs_handler = !from_table && command.subcommands.is_empty();
            assert_eq!(declared_handler(command).is_some(), needs_handler, "{}", command.name);
        }
        let mut names: Vec<_> =
            super::super::FAMILIES.iter().copied().flatten().map(|(name, _)| *name).collect();
        names.sort_unstable();
        assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
        assert_eq!(names.iter().find(|name| table().named(name.as_bytes()).is_none()), None);
    }
}
