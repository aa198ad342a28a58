//! The commands on sorted sets.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("bzmpop", -5, WRITE | BLOCKING).keys(Keys::Counted(2), RW | ACCESS | DELETE).doc(
            "7.0.0",
            "Takes members from one end of the first sorted set that has any, or waits for one.",
        ),
        Command::new("bzpopmax", -3, WRITE | BLOCKING | FAST)
            .keys(Keys::Range { first: 1, last: -2, step: 1 }, RW | ACCESS | DELETE)
            .doc("5.0.0", "Takes the highest member of the first sorted set that has any, or waits for one."),
        Command::new("bzpopmin", -3, WRITE | BLOCKING | FAST)
            .keys(Keys::Range { first: 1, last: -2, step: 1 }, RW | ACCESS | DELETE)
            .doc("5.0.0", "Takes the lowest member of the first sorted set that has any, or waits for one."),
        Command::new("zadd", -4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("1.2.0", "Adds members to a sorted set, or changes their scores."),
        Command::new("zcard", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("1.2.0", "Counts a sorted set's members."),
        Command::new("zcount", 4, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.0.0", "Counts the members between two scores."),
        Command::new("zdiff", -3, READONLY)
            .keys(Keys::Counted(1), RO | ACCESS)
            .doc("6.2.0", "Lists the members of the first sorted set that none of the others has."),
        Command::new("zdiffstore", -4, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::Counted(2), RO | ACCESS)
            .doc("6.2.0", "Stores the members of the first sorted set that none of the others has."),
        Command::new("zincrby", 4, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | ACCESS | UPDATE)
            .doc("1.2.0", "Adds a number to a member's score."),
        Command::new("zinter", -3, READONLY)
            .keys(Keys::Counted(1), RO | ACCESS)
            .doc("6.2.0", "Lists the members that all the sorted sets have."),
        Command::new("zintercard", -3, READONLY)
            .keys(Keys::Counted(1), RO | ACCESS)
            .doc("7.0.0", "Counts the members that all the sorted sets have."),
        Command::new("zinterstore", -4, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::Counted(2), RO | ACCESS)
            .doc("2.0.0", "Stores the members that all the sorted sets have."),
        Command::new("zlexcount", 4, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.8.9", "Counts the members between two names, where all scores are equal."),
        Command::new("zmpop", -4, WRITE)
            .keys(Keys::Counted(1), RW | ACCESS | DELETE)
            .doc("7.0.0", "Takes members from one end of the first sorted set that has any."),
        Command::new("zmscore", -3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("6.2.0", "Reads the scores of several members."),
        Command::new("zpopmax", -2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .doc("5.0.0", "Takes the members with the highest scores."),
        Command::new("zpopmin", -2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .doc("5.0.0", "Takes the members with the lowest scores."),
        Command::new("zrandmember", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("6.2.0", "Picks members of a sorted set at random."),
        Command::new("zrange", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.2.0", "Lists the members between two ranks, scores or names."),
        Command::new("zrangebylex", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.8.9", "Lists the members between two names, where all scores are equal."),
        Command::new("zrangebyscore", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.0.5", "Lists the members between two scores."),
        Command::new("zrangestore", -5, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::at(2), RO | ACCESS)
            .doc("6.2.0", "Stores the members between two ranks, scores or names."),
        Command::new("zrank", -3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.0.0", "Gives a member's place, counted from the lowest score."),
        Command::new("zrem", -3, WRITE | FAST)
            .keys(Keys::at(1), RW | DELETE)
            .doc("1.2.0", "Removes members from a sorted set."),
        Command::new("zremrangebylex", 4, WRITE)
            .keys(Keys::at(1), RW | DELETE)
            .doc("2.8.9", "Removes the members between two names, where all scores are equal."),
        Command::new("zremrangebyrank", 4, WRITE)
            .keys(Keys::at(1), RW | DELETE)
            .doc("2.0.0", "Removes the members between two ranks."),
        Command::new("zremrangebyscore", 4, WRITE)
            .keys(Keys::at(1), RW | DELETE)
            .doc("1.2.0", "Removes the members between two scores."),
        Command::new("zrevrange", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.2.0", "Lists the members between two ranks, highest first."),
        Command::new("zrevrangebylex", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.8.9", "Lists the members between two names, last first, where all scores are equal."),
        Command::new("zrevrangebyscore", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.2.0", "Lists the members between two scores, highest first."),
        Command::new("zrevrank", -3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("2.0.0", "Gives a member's place, counted from the highest score."),
        Command::new("zscan", -3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .tips("nondeterministic_output")
            .doc("2.8.0", "Walks a sorted set's members and scores, a page at a time."),
        Command::new("zscore", 3, READONLY | FAST)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.2.0", "Reads a member's score."),
        Command::new("zunion", -3, READONLY)
            .keys(Keys::Counted(1), RO | ACCESS)
            .doc("6.2.0", "Lists the members that any of the sorted sets has."),
        Command::new("zunionstore", -4, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::Counted(2), RO | ACCESS)
            .doc("2.0.0", "Stores the members that any of the sorted sets has."),
    ]
}
