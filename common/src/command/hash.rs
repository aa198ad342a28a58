//! The commands on hashes.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("hdel", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | DELETE)
            .doc("2.0.0", "Removes fields from a hash."),
        Command::new("hexists", 3, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("2.0.0", "Tells whether a hash has a field."),
        Command::new("hget", 3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.0.0", "Reads one field of a hash."),
        Command::new("hgetall", 2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("2.0.0", "Reads a whole hash."),
        Command::new("hincrby", 4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("2.0.0", "Adds an integer to a field."),
        Command::new("hincrbyfloat", 4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("2.6.0", "Adds a decimal number to a field."),
        Command::new("hkeys", 2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("2.0.0", "Lists a hash's fields without their values."),
        Command::new("hlen", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("2.0.0", "Counts a hash's fields."),
        Command::new("hmget", -3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.0.0", "Reads several fields of a hash."),
        Command::new("hmset", -4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("2.0.0", "Writes fields as HSET does, and replies OK."),
        Command::new("hrandfield", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("6.2.0", "Picks fields of a hash at random."),
        Command::new("hscan", -3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("2.8.0", "Reads a hash a page at a time."),
        Command::new("hset", -4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("2.0.0", "Writes fields of a hash, and counts the new ones."),
        Command::new("hsetnx", 4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("2.0.0", "Writes a field unless the hash has it."),
        Command::new("hstrlen", 3, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("3.2.0", "Measures a field's value in bytes."),
        Command::new("hvals", 2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("2.0.0", "Lists a hash's values without their fields."),
    ]
}
