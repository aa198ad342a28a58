//! The hash commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "hash", templates: &[], words: &[], contents: None };
