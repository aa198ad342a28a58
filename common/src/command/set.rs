//! The commands on sets.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("sadd", -3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("1.0.0", "Puts members into a set, and counts the new ones."),
        Command::new("scard", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("1.0.0", "Counts a set's members."),
        Command::new("sdiff", -2, READONLY)
            .keys(Keys::from(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("1.0.0", "Lists the members of the first set that no other has."),
        Command::new("sdiffstore", -3, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::from(2), RO | ACCESS)
            .doc("1.0.0", "Stores the members of the first set that no other has."),
        Command::new("sinter", -2, READONLY)
            .keys(Keys::from(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("1.0.0", "Lists the members that all the sets have."),
        Command::new("sintercard", -3, READONLY)
            .keys(Keys::Counted(1), RO | ACCESS)
            .doc("7.0.0", "Counts the members that all the sets have."),
        Command::new("sinterstore", -3, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::from(2), RO | ACCESS)
            .doc("1.0.0", "Stores the members that all the sets have."),
        Command::new("sismember", 3, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("1.0.0", "Tells whether a set has a member."),
        Command::new("smembers", 2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("1.0.0", "Reads a whole set."),
        Command::new("smismember", -3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("6.2.0", "Tells which of several members a set has."),
        Command::new("smove", 4, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), RW | INSERT)
            .doc("1.0.0", "Takes a member out of one set and puts it into another."),
        Command::new("spop", -2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .tips("nondeterministic_output")
            .doc("1.0.0", "Takes members out of a set at random."),
        Command::new("srandmember", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("1.0.0", "Picks members of a set at random."),
        Command::new("srem", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | DELETE)
            .doc("1.0.0", "Takes the named members out of a set."),
        Command::new("sscan", -3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("2.8.0", "Reads a set a page at a time."),
        Command::new("sunion", -2, READONLY)
            .keys(Keys::from(1), RO | ACCESS)
            .tips("nondeterministic_output_order")
            .doc("1.0.0", "Lists the members that any of the sets has."),
        Command::new("sunionstore", -3, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::from(2), RO | ACCESS)
            .doc("1.0.0", "Stores the members that any of the sets has."),
    ]
}
