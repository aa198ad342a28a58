//! The bitmap commands.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("bitcount", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.6.0", "Counts the set bits in a string or in a range of it."),
        Command::new("bitfield", -2, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | ACCESS | UPDATE | VARIABLE_FLAGS)
            .doc("3.2.0", "Reads, writes and increments integers of any width inside a string."),
        Command::new("bitfield_ro", -2, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("6.0.0", "Reads integers of any width inside a string."),
        Command::new("bitop", -4, WRITE | DENYOOM)
            .keys(Keys::at(2), OW | UPDATE)
            .keys(Keys::from(3), RO | ACCESS)
            .doc("2.6.0", "Combines strings bit by bit and stores the result."),
        Command::new("bitpos", -3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.8.7", "Finds the first set or clear bit in a string."),
        Command::new("getbit", 3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.2.0", "Reads one bit of a string."),
        Command::new("setbit", 4, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("2.2.0", "Writes one bit of a string and gives the old one."),
    ]
}
