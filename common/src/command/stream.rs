//! The stream commands.

use super::prelude::*;
use crate::text::Keyword;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("xack", -4, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("5.0.0", "Marks entries as processed by a consumer group."),
        Command::new("xadd", -5, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .tips("nondeterministic_output")
            .doc("5.0.0", "Appends an entry to a stream, and optionally trims it."),
        Command::new("xautoclaim", -6, WRITE | FAST)
            .keys(Keys::at(1), RW | DELETE)
            .tips("nondeterministic_output")
            .doc("6.2.0", "Scans a group's pending entries and hands the idle ones to a consumer."),
        Command::new("xclaim", -6, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .tips("nondeterministic_output")
            .doc("5.0.0", "Hands pending entries to another consumer."),
        Command::new("xdel", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | DELETE)
            .doc("5.0.0", "Deletes entries from a stream."),
        Command::container("xgroup").doc("5.0.0", "Manages consumer groups."),
        Command::new("xgroup|create", -5, WRITE | DENYOOM).keys(Keys::at(2), RW | INSERT).doc(
            "5.0.0",
            "Creates a consumer group that reads after an id; MKSTREAM creates the stream too.",
        ),
        Command::new("xgroup|createconsumer", 5, WRITE | DENYOOM)
            .keys(Keys::at(2), RW | INSERT)
            .doc("6.2.0", "Adds a consumer to a group."),
        Command::new("xgroup|delconsumer", 5, WRITE)
            .keys(Keys::at(2), RW | DELETE)
            .doc("5.0.0", "Removes a consumer and its pending entries."),
        Command::new("xgroup|destroy", 4, WRITE)
            .keys(Keys::at(2), RW | DELETE)
            .doc("5.0.0", "Removes a consumer group."),
        Command::new("xgroup|help", 2, LOADING | STALE).doc("5.0.0", "Lists the XGROUP subcommands."),
        Command::new("xgroup|setid", -5, WRITE)
            .keys(Keys::at(2), RW | UPDATE)
            .doc("5.0.0", "Sets the id after which a group reads."),
        Command::container("xinfo").doc("5.0.0", "Describes streams, their groups and their consumers."),
        Command::new("xinfo|consumers", 4, READONLY)
            .keys(Keys::at(2), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("5.0.0", "Describes a group's consumers."),
        Command::new("xinfo|groups", 3, READONLY)
            .keys(Keys::at(2), RO | ACCESS)
            .doc("5.0.0", "Describes a stream's consumer groups."),
        Command::new("xinfo|help", 2, LOADING | STALE).doc("5.0.0", "Lists the XINFO subcommands."),
        Command::new("xinfo|stream", -3, READONLY)
            .keys(Keys::at(2), RO | ACCESS)
            .doc("5.0.0", "Describes a stream; FULL adds its entries, groups and consumers."),
        Command::new("xlen", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("5.0.0", "Counts a stream's entries."),
        Command::new("xpending", -3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("5.0.0", "Sums up or lists the entries that a group has delivered and that await XACK."),
        Command::new("xrange", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("5.0.0", "Reads the entries between two ids."),
        Command::new("xread", -4, READONLY | BLOCKING)
            .keys(Keys::AfterKeyword { keyword: "STREAMS", from: 1, last: -1, share: 2 }, RO | ACCESS)
            .find_keys_by(streams_to_read)
            .doc("5.0.0", "Reads entries after given ids from several streams, and can wait for them."),
        Command::new("xreadgroup", -7, WRITE | BLOCKING)
            .keys(Keys::AfterKeyword { keyword: "STREAMS", from: 4, last: -1, share: 2 }, RO | ACCESS)
            .find_keys_by(streams_to_read)
            .doc("5.0.0", "Reads entries as a consumer in a group, and can wait for them."),
        Command::new("xrevrange", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("5.0.0", "Reads the entries between two ids, newest first."),
        Command::new("xsetid", -3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("5.0.0", "Sets a stream's last id and its counters."),
        Command::new("xtrim", -4, WRITE)
            .keys(Keys::at(1), RW | DELETE)
            .tips("nondeterministic_output")
            .doc("5.0.0", "Removes a stream's oldest entries."),
    ]
}

/// A group or a consumer may be called `STREAMS`, so the options have to be walked.
fn streams_to_read(args: &[&[u8]]) -> KeyRuns {
    let mut position = 1;
    while let Some(option) = args.get(position) {
        let following = args.len() - position - 1;
        position += match option {
            _ if option.is("streams") && following.is_multiple_of(2) => {
                return KeyRuns::from_iter([KeyRun::new(position + 1, following / 2, RO | ACCESS)]);
            }
            _ if option.is("group") => 3,
            _ if option.is("count") || option.is("block") => 2,
            _ if option.is("noack") => 1,
            _ => break,
        };
    }
    KeyRuns::new()
}
