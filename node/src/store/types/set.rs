//! The set type.

use std::ops::Deref;

use slotwise_common::number::parse_i64;

use super::integer_set::IntegerSet;
use super::packed::{self, Packed};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::table::{Keyed, Table};

/// What fits beside the tag of a boxed slice. Every integer's digits do.
const INLINE_BYTES: usize = 22;

/// Distinct byte strings. It takes these forms in this order, and never goes back.
#[derive(Clone)]
pub(crate) enum Set {
    Integers(IntegerSet),
    Packed(Packed),
    Table(Box<Table<OwnedMember>>),
}

/// Up to what size a set keeps each of its packed forms.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    integers: usize,
    packed: packed::Limits,
}

/// A member's bytes, held as `Long` unless they are few.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Text<Long> {
    Inline(u8, [u8; INLINE_BYTES]),
    Long(Long),
}

/// A member as a set lends it: borrowed, or spelled out from an integer.
pub(crate) type Member<'a> = Text<&'a [u8]>;
pub(crate) type OwnedMember = Text<Box<[u8]>>;

impl<Long> Text<Long> {
    #[inline]
    fn inline(text: &[u8]) -> Self {
        let mut bytes = [0; INLINE_BYTES];
        bytes[..text.len()].copy_from_slice(text);
        Self::Inline(text.len() as u8, bytes)
    }

    fn spell(integer: i64) -> Self {
        Self::inline(itoa::Buffer::new().format(integer).as_bytes())
    }
}

impl From<&[u8]> for OwnedMember {
    #[inline]
    fn from(text: &[u8]) -> Self {
        if text.len() <= INLINE_BYTES { Self::inline(text) } else { Self::Long(text.into()) }
    }
}

impl<Long: Deref<Target = [u8]>> Deref for Text<Long> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }
}

impl<Long: Deref<Target = [u8]>> AsRef<[u8]> for Text<Long> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Keyed for OwnedMember {
    #[inline]
    fn key(&self) -> &[u8] {
        self
    }
}

impl Default for Set {
    fn default() -> Self {
        Self::Integers(IntegerSet::default())
    }
}

impl Set {
    #[inline]
    pub(crate) fn limits(settings: &NodeSettings) -> Limits {
        Limits {
            integers: settings.set_max_intset_entries.0 as usize,
            packed: packed::Limits {
                entries: settings.set_max_listpack_entries.0 as usize,
                element_bytes: settings.set_max_listpack_value.0,
            },
        }
    }

    #[inline]
    pub(crate) fn contains(&self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => {
                parse_i64(member).is_some_and(|integer| integers.search(integer).is_ok())
            }
            Self::Packed(packed) => packed.find::<1>(member).is_some(),
            Self::Table(table) => table.locate(member).is_some(),
        }
    }

    /// Returns whether the member is new.
    pub(crate) fn insert(&mut self, member: &[u8], limits: Limits) -> bool {
        match self {
            Self::Integers(integers) => {
                match parse_i64(member).map(|integer| (integer, integers.search(integer))) {
                    Some((_, Ok(_))) => return false,
                    Some((integer, Err(index))) if integers.len() < limits.integers => {
                        integers.insert_at(index, integer)
                    }
                    _ => self.outgrow(member, limits),
                }
            }
            Self::Packed(packed) if packed.find::<1>(member).is_some() => return false,
            Self::Packed(packed) if limits.packed.admit(packed, packed.len() + 1, &[member]) => {
                packed.push(&[member]);
            }
            Self::Packed(_) => self.outgrow(member, limits),
            Self::Table(table) if table.locate(member).is_some() => return false,
            Self::Table(table) => _ = table.insert_new(member.into()),
        }
        true
    }

    /// Takes the next form, for a new member that this one has no place for.
    #[cold]
    fn outgrow(&mut self, member: &[u8], limits: Limits) {
        let mut next = match self {
            Self::Integers(integers) if integers.len() < limits.packed.entries => {
                Self::Packed(Packed::default())
            }
            _ => Self::Table(Box::default()),
        };
        self.iter().for_each(|old| _ = next.insert(&old, limits));
        next.insert(member, limits);
        *self = next;
    }

    /// Returns whether the member was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => {
                let index = parse_i64(member).and_then(|integer| integers.search(integer).ok());
                index.map(|index| integers.remove_at(index)).is_some()
            }
            Self::Packed(packed) => packed.find::<1>(member).map(|span| packed.splice(span, &[])).is_some(),
            Self::Table(table) => table.remove(member).is_some(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        let (integers, packed, table) = match self {
            Self::Integers(integers) => (Some(integers.iter()), None, None),
            Self::Packed(packed) => (None, Some(packed.iter()), None),
            Self::Table(table) => (None, None, Some(table.iter().map(Keyed::key))),
        };
        let borrowed = packed.into_iter().flatten().chain(table.into_iter().flatten());
        integers.into_iter().flatten().map(Text::spell).chain(borrowed.map(Text::Long))
    }

    /// Any member, each as likely as the next.
    pub(crate) fn random(&self) -> Option<Member<'_>> {
        let index = || fastrand::choice(0..self.len());
        Some(match self {
            Self::Integers(integers) => Text::spell(integers.at(index()?)),
            Self::Packed(packed) => Text::Long(packed.iter().nth(index()?)?),
            Self::Table(table) => Text::Long(table.at(table.random()?).key()),
        })
    }

    /// As `Table::scan`, except that a packed set is visited whole.
    pub(crate) fn scan(&self, cursor: u32, count: usize, mut visit: impl FnMut(&[u8])) -> u32 {
        if let Self::Table(table) = self {
            return table.scan(cursor, count, |member| visit(member));
        }
        self.iter().for_each(|member| visit(&member));
        0
    }
}

impl Collection for Set {
    fn share_parts(&mut self) {
        if let Self::Table(table) = self {
            table.share_parts();
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Integers(integers) => integers.len(),
            Self::Packed(packed) => packed.len(),
            Self::Table(table) => table.len(),
        }
    }

    fn encoding(&self) -> &'static str {
        match self {
            Self::Integers(_) => "intset",
            Self::Packed(_) => "listpack",
            Self::Table(_) => "hashtable",
        }
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match self {
            Self::Integers(integers) => integers.memory_usage(),
            Self::Packed(packed) => packed.memory_usage(),
            Self::Table(table) => super::table_memory(table, samples, |member| match member {
                Text::Inline(..) => 0,
                Text::Long(bytes) => bytes.len().next_multiple_of(16),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn matches_a_model_in_all_three_forms() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut forms_seen = BTreeSet::new();
        for _ in 0..200 {
            let packed = packed::Limits { entries: random.usize(..30), element_bytes: random.usize(15..30) };
            let limits = Limits { integers: random.usize(..30), packed };
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            for _ in 0..100 {
                let member = match random.u8(..30) {
                    0 => random.choice(["", "-0", "07", "+1", "9223372036854775808"]).unwrap().to_owned(),
                    1 => "x".repeat(random.usize(21..25)),
                    2 => i64::MIN.to_string(),
                    _ => random.i8(-15..15).to_string(),
                }
                .into_bytes();
                assert_eq!(set.contains(&member), model.contains(&member));
                if random.u8(..3) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member));
                } else {
                    assert_eq!(set.insert(&member, limits), model.insert(member));
                }
                let mut members: Vec<_> = set.iter().map(|member| member.to_vec()).collect();
                members.sort();
                assert!(members.iter().eq(&model) && set.len() == model.len());
                assert!(set.random().map_or(model.is_empty(), |member| model.contains(&*member)));
                assert!(match &set {
                    Set::Integers(_) => set.len() <= limits.integers,
                    Set::Packed(all) => all.iter().all(|member| packed.admit(all, all.len(), &[member])),
                    Set::Table(_) => true,
                });
                forms_seen.insert(set.encoding());
            }
        }
        assert_eq!(forms_seen.len(), 3);
    }
}
