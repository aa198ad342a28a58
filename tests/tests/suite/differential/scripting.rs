//! The scripting commands.

use super::Family;

pub(super) const FAMILY: Family = Family { name: "scripting", templates: &[], words: &[], contents: None };
