//! The sort commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "sort", templates: &[], words: &[], contents: None };
