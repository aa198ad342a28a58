//! The sorted set type.

use crate::store::Collection;

#[derive(Clone, Default)]
pub(crate) struct SortedSet;

impl Collection for SortedSet {
    fn len(&self) -> usize {
        0
    }

    fn encoding(&self) -> &'static str {
        "listpack"
    }

    fn memory_usage(&self, _samples: usize) -> usize {
        0
    }
}
