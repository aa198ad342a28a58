//! The geo commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "geo", templates: &[], words: &[], contents: None };
