//! The stream commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "stream", templates: &[], words: &[], contents: None };
