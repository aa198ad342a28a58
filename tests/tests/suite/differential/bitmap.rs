//! The bitmap commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "bitmap", templates: &[], words: &[], contents: None };
