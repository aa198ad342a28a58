//! The set commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "set", templates: &[], words: &[], contents: None };
