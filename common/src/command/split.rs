//! Dividing MGET, MSET, DEL and their kin into parts, and putting the replies together again.

use super::Command;
use crate::resp::{Element, elements, encode};
use crate::slot::Slot;
use hashbrown::HashMap;

/// How the parts' replies make the whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// One element for each key, in the order of the keys.
    Elements,
    Sum,
    /// Keys come with values, and each part says OK.
    Pairs,
}

impl Merge {
    /// From the tips that the table gives cluster clients.
    pub fn of(command: &Command) -> Option<Self> {
        Some(match command.tips.strip_prefix("request_policy:multi_shard")?.trim_start() {
            "response_policy:agg_sum" => Self::Sum,
            "response_policy:all_succeeded" => Self::Pairs,
            _ => Self::Elements,
        })
    }

    /// How many arguments go with each key.
    pub fn step(self) -> usize {
        if self == Self::Pairs { 2 } else { 1 }
    }
}

impl Command {
    /// A pop, or a read of streams, with only the key of this index, and that key's id.
    pub fn narrowed<'a>(&self, request: &[&'a [u8]], index: usize) -> Vec<&'a [u8]> {
        let positions: Vec<_> = self.key_runs(request).into_iter().flat_map(|run| run.positions()).collect();
        let (Some(&first), count) = (positions.first(), positions.len()) else { return request.to_vec() };
        let mut narrowed = request[..first].to_vec();
        if self.name.ends_with("mpop") {
            narrowed[first - 1] = b"1";
        }
        narrowed.push(request[first + index]);
        // An id too many is kept, for the command to complain about.
        let is_kept = |at: &usize| !self.name.starts_with("xread") || *at == index || *at >= count;
        narrowed.extend(
            request[first + count..].iter().enumerate().filter(|(at, _)| is_kept(at)).map(|(_, arg)| *arg),
        );
        narrowed
    }
}

/// How one request was divided.
#[derive(Debug)]
pub struct Split {
    merge: Merge,
    is_write: bool,
    /// For each key, the part that has it.
    parts_of_keys: Vec<u32>,
}

impl Split {
    /// The reply to a read of several streams, from those for the single streams that had something.
    pub fn join_streams(replies: &[Vec<u8>]) -> Option<Vec<u8>> {
        // Each is an array or a map of one stream.
        let kind = *replies.first()?.first()?;
        Some(encode::frame(|out| {
            encode::header(out, kind, replies.len());
            replies.iter().flat_map(|reply| elements(reply)).for_each(|part| out.extend_from_slice(part));
        }))
    }

    /// One part for each slot. `emit` is given each part's slot and request.
    pub fn by_slot(
        merge: Merge,
        is_write: bool,
        request: &[&[u8]],
        emit: impl FnMut(Slot, &[&[u8]]),
    ) -> Self {
        let mut parts = HashMap::with_capacity(request.len().min(Slot::COUNT));
        let part_of = |_, slot| {
            let next = parts.len() as u32;
            *parts.entry(slot).or_insert(next)
        };
        Self::divide(merge, is_write, request, part_of, emit)
    }

    /// One part for each key.
    pub fn by_key(merge: Merge, is_write: bool, request: &[&[u8]], emit: impl FnMut(Slot, &[&[u8]])) -> Self {
        Self::divide(merge, is_write, request, |index, _| index as u32, emit)
    }

    /// `part_of` has to number the parts in the order in which they first come up.
    fn divide(
        merge: Merge,
        is_write: bool,
        request: &[&[u8]],
        mut part_of: impl FnMut(usize, Slot) -> u32,
        mut emit: impl FnMut(Slot, &[&[u8]]),
    ) -> Self {
        let placed = request[1..].chunks(merge.step()).enumerate().map(|(index, item)| {
            let slot = Slot::of_key(item[0]);
            (part_of(index, slot), slot, item)
        });
        let mut placed: Vec<_> = placed.collect();
        let parts_of_keys = placed.iter().map(|(part, ..)| *part).collect();
        placed.sort_by_key(|(part, ..)| *part);
        let mut args = vec![request[0]];
        for items in placed.chunk_by(|left, right| left.0 == right.0) {
            args.truncate(1);
            args.extend(items.iter().flat_map(|(.., item)| *item));
            emit(items[0].1, &args);
        }
        Self { merge, is_write, parts_of_keys }
    }

    /// Appends the whole reply, given the parts' in order.
    pub fn join(&self, replies: &[Vec<u8>], out: &mut Vec<u8>) {
        // An error that says nothing was run must not hide one that says something may have been.
        let errors = replies.iter().filter_map(|reply| reply.strip_prefix(b"-"));
        if let Some(error) = errors.min_by_key(|error| !error.starts_with(b"ERR the outcome")) {
            let is_partial = self.is_write && replies.iter().any(|reply| !reply.starts_with(b"-"));
            let warning: &[u8] = if is_partial { b" (other keys of the request were written)" } else { b"" };
            return encode::error(out, [error.trim_ascii_end(), warning].concat());
        }
        match self.merge {
            Merge::Pairs => out.extend_from_slice(encode::OK),
            Merge::Sum => encode::integer(
                out,
                replies.iter().filter_map(|reply| Element::integer_of(reply)).fold(0, i64::saturating_add),
            ),
            Merge::Elements => {
                let mut unread: Vec<_> = replies.iter().map(|reply| elements(reply)).collect();
                encode::array(out, self.parts_of_keys.len());
                for part in &self.parts_of_keys {
                    let element = unread.get_mut(*part as usize).and_then(Iterator::next);
                    out.extend_from_slice(element.unwrap_or(b"-ERR a node's reply is too short\r\n"));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_come_back_in_the_order_of_the_keys() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..500 {
            let keys: Vec<_> = (0..random.usize(1..20))
                .map(|_| format!("{{{}}}{}", random.u8(..4), random.u8(..5)))
                .collect();
            let request: Vec<_> =
                ["MGET"].into_iter().chain(keys.iter().map(String::as_str)).map(str::as_bytes).collect();
            let mut replies = Vec::new();
            let echo = |slot, part: &[&[u8]]| {
                assert!(part[1..].iter().all(|key| Slot::of_key(key) == slot));
                replies.push(encode::frame(|out| encode::request(out, &part[1..])));
            };
            let divide = if round % 2 == 0 { Split::by_slot } else { Split::by_key };
            let split = divide(Merge::Elements, false, &request, echo);
            assert_eq!(
                encode::frame(|out| split.join(&replies, out)),
                encode::frame(|out| encode::request(out, &keys))
            );
        }
    }

    #[test]
    fn a_write_that_partly_failed_says_so() {
        let split = Split::by_slot(Merge::Pairs, true, &[b"MSET", b"a", b"1", b"b", b"2"], |_, part| {
            assert_eq!(part.len(), 3)
        });
        let joined = encode::frame(|out| split.join(&[b"+OK\r\n".to_vec(), b"-OOM full\r\n".to_vec()], out));
        assert_eq!(joined, b"-OOM full (other keys of the request were written)\r\n");
    }
}
