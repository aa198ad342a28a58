//! The commands on keys of any type.

use super::prelude::*;
use crate::text::Keyword;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("copy", -3, WRITE | DENYOOM)
            .keys(Keys::at(1), RO | ACCESS)
            .keys(Keys::at(2), OW | UPDATE)
            .doc("6.2.0", "Duplicates a key, in the same or another database."),
        Command::new("del", -2, WRITE)
            .keys(Keys::from(1), RM | DELETE)
            .tips("request_policy:multi_shard response_policy:agg_sum")
            .doc("1.0.0", "Deletes keys."),
        Command::new("dump", 2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("2.6.0", "Serializes a value for RESTORE."),
        Command::new("exists", -2, READONLY | FAST)
            .keys(Keys::from(1), RO)
            .tips("request_policy:multi_shard response_policy:agg_sum")
            .doc("1.0.0", "Counts how many of the given keys exist."),
        Command::new("expire", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("1.0.0", "Makes a key expire after some seconds."),
        Command::new("expireat", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("1.2.0", "Makes a key expire at a Unix time in seconds."),
        Command::new("expiretime", 2, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("7.0.0", "Gives the Unix time in seconds at which a key expires."),
        Command::new("keys", 2, READONLY)
            .acl(Acl::DANGEROUS)
            .tips("request_policy:all_shards nondeterministic_output_order")
            .doc("1.0.0", "Lists every key that matches a pattern."),
        Command::new("migrate", -6, WRITE | NO_MULTI | NOSCRIPT)
            .keys(Keys::at(3), RW | ACCESS | DELETE)
            .keys(
                Keys::AfterKeyword { keyword: "KEYS", from: -2, last: -1, share: 0 },
                RW | ACCESS | DELETE | INCOMPLETE,
            )
            .find_keys_by(migrate_keys)
            .acl(Acl::DANGEROUS)
            .tips("nondeterministic_output")
            .doc("2.6.0", "Moves keys to another server."),
        Command::new("move", 3, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.0.0", "Moves a key to another database."),
        Command::container("object").doc("2.2.3", "Inspects how a value is stored."),
        Command::new("object|encoding", 3, READONLY)
            .keys(Keys::at(2), RO)
            .tips("nondeterministic_output")
            .doc("2.2.3", "Names the representation of a key's value."),
        Command::new("object|freq", 3, READONLY)
            .keys(Keys::at(2), RO)
            .tips("nondeterministic_output")
            .doc("4.0.0", "Gives a key's logarithmic access counter, under an LFU policy."),
        Command::new("object|idletime", 3, READONLY)
            .keys(Keys::at(2), RO)
            .tips("nondeterministic_output")
            .doc("2.2.3", "Gives the seconds since a key was last used."),
        Command::new("object|refcount", 3, READONLY)
            .keys(Keys::at(2), RO)
            .tips("nondeterministic_output")
            .doc("2.2.3", "Gives the number of keys that share a value, which is always one."),
        Command::new("object|help", 2, LOADING | STALE).doc("6.2.0", "Lists these subcommands."),
        Command::new("persist", 2, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("2.2.0", "Removes a key's expiry."),
        Command::new("pexpire", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("2.6.0", "Makes a key expire after some milliseconds."),
        Command::new("pexpireat", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("2.6.0", "Makes a key expire at a Unix time in milliseconds."),
        Command::new("pexpiretime", 2, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("7.0.0", "Gives the Unix time in milliseconds at which a key expires."),
        Command::new("pttl", 2, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("2.6.0", "Gives the milliseconds that a key has left."),
        Command::new("randomkey", 1, READONLY)
            .tips("request_policy:all_shards response_policy:special nondeterministic_output")
            .doc("1.0.0", "Picks a key at random."),
        Command::new("rename", 3, WRITE)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), OW | UPDATE)
            .doc("1.0.0", "Gives a key another name, replacing any key of that name."),
        Command::new("renamenx", 3, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), OW | INSERT)
            .doc("1.0.0", "Gives a key another name if that name is free."),
        Command::new("restore", -4, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .acl(Acl::DANGEROUS)
            .doc("2.6.0", "Creates a key from what DUMP gave."),
        Command::new("restore-asking", -4, WRITE | DENYOOM | ASKING)
            .keys(Keys::at(1), OW | UPDATE)
            .acl(Acl::DANGEROUS)
            .doc("3.0.0", "RESTORE into a slot that is being imported; MIGRATE sends it."),
        Command::new("scan", -2, READONLY)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .doc("2.8.0", "Walks the keys, a few at a time."),
        Command::new("touch", -2, READONLY | FAST)
            .keys(Keys::from(1), RO)
            .tips("request_policy:multi_shard response_policy:agg_sum")
            .doc("3.2.1", "Marks keys as just used, and counts those that exist."),
        Command::new("ttl", 2, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("1.0.0", "Gives the seconds that a key has left."),
        Command::new("type", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("1.0.0", "Names the type of a key's value."),
        Command::new("unlink", -2, WRITE | FAST)
            .keys(Keys::from(1), RM | DELETE)
            .tips("request_policy:multi_shard response_policy:agg_sum")
            .doc("4.0.0", "Deletes keys, as DEL does."),
        Command::new("wait", 3, BLOCKING)
            .only_acl(Acl::CONNECTION)
            .tips("request_policy:all_shards response_policy:agg_min")
            .doc("3.0.0", "Waits until replicas have the connection's writes."),
        Command::new("waitaof", 4, BLOCKING)
            .only_acl(Acl::CONNECTION)
            .tips("request_policy:all_shards response_policy:agg_min")
            .doc("7.2.0", "Waits until the connection's writes are on disk, here or on replicas."),
    ]
}

/// A password may be spelt `KEYS`, so the options have to be walked.
fn migrate_keys(args: &[&[u8]]) -> KeyRuns {
    let mut position = 6;
    while let Some(option) = args.get(position) {
        position += match option {
            _ if option.is("keys") && args[3].is_empty() => {
                return KeyRuns::from_iter([KeyRun::new(
                    position + 1,
                    args.len() - position - 1,
                    RW | ACCESS | DELETE,
                )]);
            }
            _ if option.is("auth") => 2,
            _ if option.is("auth2") => 3,
            _ => 1,
        };
    }
    KeyRuns::from_iter([KeyRun::new(3, 1, RW | ACCESS | DELETE)])
}
