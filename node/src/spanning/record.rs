//! The records that make a transaction outlast a crash. Each is a RESP array:
//!
//! ```text
//! intent    id  decider  now  slots  agenda
//! decision  id  party...
//! end       id
//! ```
//!
//! An id is `seat-sequence`, a party `node:shard`, and a slot two bytes, the low one first.

use std::fmt;
use std::str::FromStr;

use slotwise_common::number::parse_i64;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;

use super::agenda::{Item, read_words};
use crate::cluster::{NodeId, ShardId};
use crate::store::UnixMillis;

/// Marks a record in the journal or in a snapshot, and names the format.
pub(crate) const TAG: &str = "slotwise-span-1";

/// The seat is the one link to the decider on which the transaction can be decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TransactionId {
    pub(crate) seat: u64,
    pub(crate) sequence: u64,
}

impl fmt::Display for TransactionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.seat, self.sequence)
    }
}

/// A node that takes part, and the shard whose primary answers for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Party {
    pub(crate) node: NodeId,
    pub(crate) shard: ShardId,
}

impl fmt::Display for Party {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.node, self.shard)
    }
}

fn parse_pair<A: FromStr, B: FromStr>(word: &[u8], separator: char) -> Option<(A, B)> {
    let (first, second) = str::from_utf8(word).ok()?.split_once(separator)?;
    first.parse().ok().zip(second.parse().ok())
}

impl TransactionId {
    pub(crate) fn parse(word: &[u8]) -> Option<Self> {
        parse_pair(word, '-').map(|(seat, sequence)| Self { seat, sequence })
    }
}

impl Party {
    pub(crate) fn parse(word: &[u8]) -> Option<Self> {
        parse_pair(word, ':').map(|(node, shard)| Self { node, shard })
    }
}

pub(crate) fn write_slots(slots: &[Slot]) -> Vec<u8> {
    slots.iter().flat_map(|slot| slot.number().to_le_bytes()).collect()
}

/// They have to be in ascending order.
pub(crate) fn read_slots(word: &[u8]) -> Option<Vec<Slot>> {
    let (pairs @ [_, ..], []) = word.as_chunks() else { return None };
    let slots: Vec<_> =
        pairs.iter().map(|pair| Slot::new(u16::from_le_bytes(*pair))).collect::<Option<_>>()?;
    slots.is_sorted_by(|left, right| left < right).then_some(slots)
}

/// A promise to run an agenda if the decider says so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Intent {
    pub(crate) decider: Party,
    /// The time at which it runs, however much later that is.
    pub(crate) now: UnixMillis,
    pub(crate) slots: Vec<Slot>,
    pub(crate) agenda: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record {
    Intent(Intent),
    /// The transaction has committed, and these may not know yet.
    Decision(Vec<Party>),
    End,
}

impl Record {
    /// With the tag in front.
    pub(crate) fn encode(&self, id: TransactionId) -> Vec<u8> {
        let text = |word: &dyn fmt::Display| word.to_string().into_bytes();
        let (name, details) = match self {
            Self::Intent(Intent { decider, now, slots, agenda }) => {
                let agenda = encode::frame(|out| agenda.iter().for_each(|item| item.write(out)));
                ("intent", vec![text(decider), text(now), write_slots(slots), agenda])
            }
            Self::Decision(others) => ("decision", others.iter().map(|party| text(party)).collect()),
            Self::End => ("end", Vec::new()),
        };
        let mut out = TAG.as_bytes().to_vec();
        encode::request(&mut out, &[text(&name), text(&id)].into_iter().chain(details).collect::<Vec<_>>());
        out
    }

    pub(crate) fn decode(encoded: &[u8]) -> Option<(TransactionId, Self)> {
        let words = read_words(&mut encoded.strip_prefix(TAG.as_bytes())?)?;
        let record = match (*words.first()?, words.get(2..)?) {
            (b"intent", [decider, now, slots, agenda]) => Self::Intent(Intent {
                decider: Party::parse(decider)?,
                now: parse_i64(now)?,
                slots: read_slots(slots)?,
                agenda: Item::read_all(agenda)?,
            }),
            (b"decision", others) => {
                Self::Decision(others.iter().map(|word| Party::parse(word)).collect::<Option<_>>()?)
            }
            (b"end", []) => Self::End,
            _ => return None,
        };
        Some((TransactionId::parse(words[1])?, record))
    }
}

#[cfg(test)]
mod tests {
    use super::super::ItemKind;
    use super::*;
    use crate::store::DbIndex;

    #[test]
    fn records_read_back_and_damaged_ones_never_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for round in 0..3000 {
            let party = Party { node: NodeId::random(&mut random), shard: ShardId::random(&mut random) };
            let id = TransactionId { seat: random.u64(..), sequence: random.u64(..) };
            let agenda = (0..random.usize(..4))
                .map(|len| Item::new(ItemKind::Run, DbIndex::default(), &[b"x", &b"\r\n*1"[..len]]));
            let intent = Intent {
                decider: party,
                now: random.i64(..),
                slots: Slot::all().step_by(random.usize(4000..)).collect(),
                agenda: agenda.collect(),
            };
            let record = [Record::Intent(intent), Record::Decision(vec![party; round % 4]), Record::End]
                [round % 3]
                .clone();
            let mut encoded = record.encode(id);
            assert_eq!(Record::decode(&encoded), Some((id, record)));
            assert_eq!(Record::decode(&encoded[..random.usize(..encoded.len())]), None);
            let place = random.usize(..encoded.len());
            encoded[place] = random.u8(..);
            refused += usize::from(Record::decode(&encoded).is_none());
        }
        assert!(refused > 1000);
    }

    #[test]
    fn the_first_format_is_still_read() {
        let party = format!("{}:{}", "a".repeat(40), "b".repeat(40));
        let stored = format!(
            "slotwise-span-1*6\r\n$6\r\nintent\r\n$3\r\n7-2\r\n$81\r\n{party}\r\n$1\r\n5\r\n$2\r\n\x01\x02\r\n$23\r\nr\x03*2\r\n$4\r\nINCR\r\n$1\r\nk\r\n\r\n"
        );
        let intent = Intent {
            decider: Party::parse(party.as_bytes()).unwrap(),
            now: 5,
            slots: vec![Slot::new(513).unwrap()],
            agenda: vec![Item::new(ItemKind::Run, DbIndex::new(3).unwrap(), &[b"INCR", b"k"])],
        };
        assert_eq!(
            Record::decode(stored.as_bytes()),
            Some((TransactionId { seat: 7, sequence: 2 }, Record::Intent(intent)))
        );
    }
}
