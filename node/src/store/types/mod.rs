//! The collection types.

pub(crate) mod hash;
pub(crate) mod list;
pub(crate) mod packed;
pub(crate) mod set;
pub(crate) mod sorted_set;
pub(crate) mod stream;
