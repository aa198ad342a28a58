//! The hyperloglog commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "hyperloglog", templates: &[], words: &[], contents: None };
