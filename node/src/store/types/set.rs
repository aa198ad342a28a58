//! The set type.

use crate::store::Collection;

#[derive(Clone, Default)]
pub(crate) struct Set;

impl Collection for Set {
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
