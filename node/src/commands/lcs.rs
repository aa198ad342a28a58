//! The lcs commands.

use super::prelude::*;

pub(super) const HANDLERS: Handlers = &[];
