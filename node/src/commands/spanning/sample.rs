//! As much of a key as a command on another node needs.

use slotwise_common::resp::{Element, elements, encode};

use super::setback::Setback;
use crate::persistence::rdb;
use crate::settings::NodeSettings;
use crate::store::table::Keyed;
use crate::store::types::hash::Hash;
use crate::store::types::list::{ChunkLimit, End, List};
use crate::store::types::set::Set;
use crate::store::types::sorted_set::SortedSet;
use crate::store::types::stream::Stream;
use crate::store::{Collection, Entry, Value};

/// A set up to this size is cheaper to send than to ask about.
pub(super) const SMALL: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(super) enum Extent {
    /// A value of the same type, with the named members and any one other, or with a list's two ends.
    Named = b'0',
    /// Like `Named`, but a string is whole.
    Text = b'1',
    /// Like `Named`, but a small set or sorted set is whole.
    Small = b'2',
    Whole = b'3',
}

impl Extent {
    pub(super) fn parse(word: &[u8]) -> Option<Self> {
        [Self::Named, Self::Text, Self::Small, Self::Whole].into_iter().find(|extent| word == [*extent as u8])
    }
}

#[derive(Default)]
pub(super) struct Sample {
    /// Of the whole, if it is a set or a sorted set.
    pub(super) members: usize,
    pub(super) entry: Option<Entry>,
}

impl Sample {
    pub(super) fn write(
        entry: Option<&Entry>,
        extent: Extent,
        named: &[&[u8]],
        settings: &NodeSettings,
        out: &mut Vec<u8>,
    ) {
        let Some(entry) = entry else { return encode::array(out, 0) };
        let members = match entry.value() {
            Some(Value::Set(set)) => Some(set.len()),
            Some(Value::SortedSet(set)) => Some(set.len()),
            _ => None,
        };
        let is_whole = match extent {
            Extent::Named => false,
            Extent::Text => entry.as_string().is_some(),
            Extent::Small => members.is_some_and(|members| members <= SMALL),
            Extent::Whole => true,
        };
        let part =
            (!is_whole).then(|| Entry::new(entry.key(), part_of(entry, named, settings), entry.deadline()));
        encode::array(out, 2);
        encode::header(out, b':', members.unwrap_or(0));
        encode::bulk(out, encode::frame(|out| rdb::write_entry(part.as_ref().unwrap_or(entry), out)));
    }

    pub(super) fn read(reply: &[u8], settings: &NodeSettings) -> Result<Self, Setback> {
        let mut parts = elements(reply);
        let Some(members) = parts.next() else { return Ok(Self::default()) };
        let members = Element::integer_of(members).and_then(|members| members.try_into().ok());
        let entry = parts
            .next()
            .and_then(Element::text_of)
            .and_then(|mut bytes| rdb::read_entry(&mut bytes, settings).ok());
        members
            .zip(entry)
            .map(|(members, entry)| Self { members, entry: Some(entry) })
            .ok_or_else(Setback::malformed)
    }
}

fn part_of(entry: &Entry, named: &[&[u8]], settings: &NodeSettings) -> Value {
    let named = named.iter().copied();
    match entry.value() {
        None | Some(Value::String(_)) => Value::default(),
        Some(Value::Stream(_)) => Stream::default().into(),
        Some(Value::List(list)) => {
            let (mut ends, limit) = (List::default(), ChunkLimit::new(settings.list_max_listpack_size.0));
            [End::Front, End::Back]
                .into_iter()
                .filter_map(|end| list.peek(end))
                .for_each(|element| ends.push(End::Back, element, limit));
            ends.into()
        }
        Some(Value::Set(set)) => {
            let (mut part, any) = (Set::default(), set.random());
            for member in named.filter(|member| set.contains(member)).chain(any.as_deref()) {
                part.insert(member, Set::limits(settings));
            }
            part.into()
        }
        Some(Value::SortedSet(set)) => {
            let mut part = SortedSet::default();
            for member in named.chain(set.range(0..1).map(|scored| scored.member)) {
                if let Some(score) = set.score(member) {
                    let _ = part.update(member, SortedSet::limits(settings), |_| Some(score));
                }
            }
            part.into()
        }
        Some(Value::Hash(hash)) => {
            let mut part = Hash::default();
            for (field, value) in
                named.chain(hash.random_field()).filter_map(|field| Some((field, hash.get(field)?)))
            {
                part.insert(field, value, Hash::limits(settings));
            }
            part.into()
        }
    }
}
