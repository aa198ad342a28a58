//! The list commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "list", templates: &[], words: &[], contents: None };
