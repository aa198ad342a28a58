//! The commands on lists.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("blmove", 6, WRITE | DENYOOM | BLOCKING)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), RW | INSERT)
            .doc("6.2.0", "Does LMOVE, waiting for an element if there is none."),
        Command::new("blmpop", -5, WRITE | BLOCKING)
            .keys(Keys::Counted(2), RW | ACCESS | DELETE)
            .doc("7.0.0", "Does LMPOP, waiting for an element if there is none."),
        Command::new("blpop", -3, WRITE | BLOCKING)
            .keys(Keys::Range { first: 1, last: -2, step: 1 }, RW | ACCESS | DELETE)
            .doc("2.0.0", "Takes the head of the first list that exists, or waits for one."),
        Command::new("brpop", -3, WRITE | BLOCKING)
            .keys(Keys::Range { first: 1, last: -2, step: 1 }, RW | ACCESS | DELETE)
            .doc("2.0.0", "Takes the tail of the first list that exists, or waits for one."),
        Command::new("brpoplpush", 4, WRITE | DENYOOM | BLOCKING)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), RW | INSERT)
            .doc("2.2.0", "Does RPOPLPUSH, waiting for an element if there is none."),
        Command::new("lindex", 3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.0.0", "Reads the element at an index."),
        Command::new("linsert", 5, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | INSERT)
            .doc("2.2.0", "Puts an element next to the first one that equals a pivot."),
        Command::new("llen", 2, READONLY | FAST)
            .keys(Keys::at(1), RO)
            .doc("1.0.0", "Counts a list's elements."),
        Command::new("lmove", 5, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), RW | INSERT)
            .doc("6.2.0", "Takes an element from an end of one list to an end of another."),
        Command::new("lmpop", -4, WRITE)
            .keys(Keys::Counted(1), RW | ACCESS | DELETE)
            .doc("7.0.0", "Takes elements from an end of the first list that exists."),
        Command::new("lpop", -2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .doc("1.0.0", "Takes elements from the head of a list."),
        Command::new("lpos", -3, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("6.0.6", "Finds the indexes at which a list has an element."),
        Command::new("lpush", -3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("1.0.0", "Adds elements at the head of a list."),
        Command::new("lpushx", -3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("2.2.0", "Adds elements at the head of a list that already exists."),
        Command::new("lrange", 4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("1.0.0", "Reads the elements between two indexes."),
        Command::new("lrem", 4, WRITE)
            .keys(Keys::at(1), RW | DELETE)
            .doc("1.0.0", "Removes elements that equal a given one, from either end."),
        Command::new("lset", 4, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("1.0.0", "Replaces the element at an index."),
        Command::new("ltrim", 4, WRITE)
            .keys(Keys::at(1), RW | DELETE)
            .doc("1.0.0", "Keeps only the elements between two indexes."),
        Command::new("rpop", -2, WRITE | FAST)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .doc("1.0.0", "Takes elements from the tail of a list."),
        Command::new("rpoplpush", 3, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | ACCESS | DELETE)
            .keys(Keys::at(2), RW | INSERT)
            .doc("1.2.0", "Takes the tail of one list to the head of another."),
        Command::new("rpush", -3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("1.0.0", "Adds elements at the tail of a list."),
        Command::new("rpushx", -3, WRITE | DENYOOM | FAST)
            .keys(Keys::at(1), RW | INSERT)
            .doc("2.2.0", "Adds elements at the tail of a list that already exists."),
    ]
}
