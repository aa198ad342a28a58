//! The hash type.

use crate::store::Collection;

#[derive(Clone, Default)]
pub(crate) struct Hash;

impl Collection for Hash {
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
