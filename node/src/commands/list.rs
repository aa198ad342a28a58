//! The list commands.

use super::prelude::*;

pub(super) const HANDLERS: Handlers = &[];
