//! The sorted set commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "sorted_set", templates: &[], words: &[], contents: None };
