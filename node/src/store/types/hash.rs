//! The hash type.

use super::packed::{Limits, Packed, Pair};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::table::{Keyed, Table};

/// Fields with their values. Once it has outgrown the packed form, it stays a table.
#[derive(Clone)]
pub(crate) enum Hash {
    /// Fields and values in turn, oldest first.
    Packed(Packed),
    Table(Box<Table<Pair>>),
}

impl Keyed for Pair {
    #[inline]
    fn key(&self) -> &[u8] {
        self.parts().0
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self::Packed(Packed::default())
    }
}

impl Hash {
    #[inline]
    pub(crate) fn limits(settings: &NodeSettings) -> Limits {
        Limits {
            entries: settings.hash_max_listpack_entries.0 as usize,
            element_bytes: settings.hash_max_listpack_value.0,
        }
    }

    /// An empty hash in the form that suits `len` fields.
    pub(crate) fn expecting(len: usize, limits: Limits) -> Self {
        if len > limits.entries { Self::Table(Box::default()) } else { Self::default() }
    }

    #[inline]
    pub(crate) fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match self {
            Self::Packed(packed) => packed.within(packed.find::<2>(field)?).next_back(),
            Self::Table(table) => table.get(field).map(|pair| pair.parts().1),
        }
    }

    /// Returns whether the field is new.
    pub(crate) fn insert(&mut self, field: &[u8], value: &[u8], limits: Limits) -> bool {
        match self {
            Self::Packed(packed) => {
                let (found, pair) = (packed.find::<2>(field), [field, value]);
                if !limits.admit(packed, packed.len() / 2 + usize::from(found.is_none()), &pair) {
                    let mut table = Box::<Table<_>>::default();
                    packed.pairs().for_each(|(field, value)| _ = table.insert_new(Pair::new(field, value)));
                    *self = Self::Table(table);
                    return self.insert(field, value, limits);
                }
                match found {
                    Some(span) => packed.splice(span, &pair),
                    None => packed.push(&pair),
                }
                found.is_none()
            }
            Self::Table(table) => {
                let found = table.locate(field);
                match found {
                    Some(position) => table.at_mut(position).set_second(value),
                    None => _ = table.insert_new(Pair::new(field, value)),
                }
                found.is_none()
            }
        }
    }

    /// Returns whether the field was there.
    pub(crate) fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Self::Packed(packed) => packed.find::<2>(field).map(|span| packed.splice(span, &[])).is_some(),
            Self::Table(table) => table.remove(field).is_some(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let (packed, table) = match self {
            Self::Packed(packed) => (Some(packed.pairs()), None),
            Self::Table(table) => (None, Some(table.iter().map(Pair::parts))),
        };
        packed.into_iter().flatten().chain(table.into_iter().flatten())
    }

    /// Any field, each as likely as the next.
    pub(crate) fn random_field(&self) -> Option<&[u8]> {
        match self {
            Self::Packed(packed) => packed.iter().nth(2 * fastrand::choice(0..self.len())?),
            Self::Table(table) => Some(table.at(table.random()?).key()),
        }
    }

    /// As `Table::scan`, except that a packed hash is visited whole.
    pub(crate) fn scan(&self, cursor: u32, count: usize, mut visit: impl FnMut((&[u8], &[u8]))) -> u32 {
        if let Self::Table(table) = self {
            return table.scan(cursor, count, |pair| visit(pair.parts()));
        }
        self.iter().for_each(visit);
        0
    }
}

impl Collection for Hash {
    fn share_parts(&mut self) {
        if let Self::Table(table) = self {
            table.share_parts();
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.len() / 2,
            Self::Table(table) => table.len(),
        }
    }

    fn encoding(&self) -> &'static str {
        match self {
            Self::Packed(_) => "listpack",
            Self::Table(_) => "hashtable",
        }
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match self {
            Self::Packed(packed) => packed.memory_usage(),
            Self::Table(table) => super::table_memory(table, samples, Pair::memory_usage),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn matches_a_model_in_both_forms() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let limits = Limits { entries: random.usize(..40), element_bytes: random.usize(190..230) };
            let (mut hash, mut model, mut has_outgrown) = (Hash::default(), BTreeMap::new(), false);
            for _ in 0..200 {
                let field = vec![b'f'; 6 * random.usize(..30)];
                if random.u8(..3) == 0 {
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some());
                } else {
                    let value = vec![random.u8(..); random.choice([0, 1, 1, 1, 9, 200]).unwrap()];
                    assert_eq!(hash.insert(&field, &value, limits), !model.contains_key(&field));
                    has_outgrown |= value.len() > limits.element_bytes;
                    model.insert(field.clone(), value);
                    has_outgrown |= model.len() > limits.entries;
                }
                assert_eq!(hash.encoding(), if has_outgrown { "hashtable" } else { "listpack" });
                assert_eq!(
                    (hash.get(&field), hash.len()),
                    (model.get(&field).map(Vec::as_slice), model.len())
                );
                assert!(hash.random_field().map_or(model.is_empty(), |field| model.contains_key(field)));
            }
            let mut pairs: Vec<_> =
                hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect();
            pairs.sort();
            assert_eq!(pairs, Vec::from_iter(model));
        }
    }
}
