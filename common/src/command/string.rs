//! The commands on strings and counters.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("append", 3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("2.0.0", "Adds bytes to the end of a string."),
        Command::new("decr", 2, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.0.0", "Subtracts one from a counter."),
        Command::new("decrby", 3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.0.0", "Subtracts an integer from a counter."),
        Command::new("get", 2, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.0.0", "Reads a string."),
        Command::new("getdel", 2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .doc("6.2.0", "Reads a string and deletes its key."),
        Command::new("getex", -2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("6.2.0", "Reads a string and changes its expiry."),
        Command::new("getrange", 4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.4.0", "Reads part of a string."),
        Command::new("getset", 3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.0.0", "Replaces a string and gives the old one."),
        Command::new("incr", 2, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.0.0", "Adds one to a counter."),
        Command::new("incrby", 3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.0.0", "Adds an integer to a counter."),
        Command::new("incrbyfloat", 3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("2.6.0", "Adds a decimal number to a counter."),
        Command::new("lcs", -3, READONLY)
            .keys(Keys::Range { first: 1, last: 1, step: 1 }, RO | ACCESS)
            .doc("7.0.0", "Finds the longest common subsequence of two strings."),
        Command::new("mget", -2, READONLY | FAST)
            .keys(Keys::from(1), RO | ACCESS)
            .tips("request_policy:multi_shard")
            .doc("1.0.0", "Reads several strings."),
        Command::new("mset", -3, WRITE | DENYOOM)
            .keys(Keys::Range { first: 1, last: -1, step: 2 }, OW | UPDATE)
            .tips("request_policy:multi_shard response_policy:all_succeeded")
            .doc("1.0.1", "Writes several strings."),
        Command::new("msetnx", -3, WRITE | DENYOOM)
            .keys(Keys::Range { first: 1, last: -1, step: 2 }, OW | INSERT)
            .doc("1.0.1", "Writes several strings if none of the keys exists."),
        Command::new("psetex", 4, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .doc("2.6.0", "Writes a string that expires after some milliseconds."),
        Command::new("set", -3, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | ACCESS | UPDATE | VARIABLE_FLAGS)
            .doc("1.0.0", "Writes a string, optionally on a condition or with an expiry."),
        Command::new("setex", 4, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .doc("2.0.0", "Writes a string that expires after some seconds."),
        Command::new("setnx", 3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), OW | INSERT)
            .doc("1.0.0", "Writes a string if the key does not exist."),
        Command::new("setrange", 4, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("2.2.0", "Overwrites part of a string, padding it with zeros as needed."),
        Command::new("strlen", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("2.2.0", "Gives a string's length in bytes."),
        Command::new("substr", 4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.0.0", "The old name of GETRANGE."),
    ]
}
