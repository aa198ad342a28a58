//! The hyperloglog commands.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("pfadd", -2, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("2.8.9", "Adds elements to a HyperLogLog."),
        Command::new("pfcount", -2, READONLY | MAY_REPLICATE)
            .keys(Keys::from(1), RW | ACCESS)
            .doc("2.8.9", "Estimates the number of distinct elements in the union of HyperLogLogs."),
        Command::new("pfmerge", -2, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | ACCESS | INSERT)
            .keys(Keys::from(2), RO | ACCESS)
            .doc("2.8.9", "Merges HyperLogLogs into one."),
    ]
}
