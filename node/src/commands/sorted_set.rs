//! The sorted set commands.

use super::prelude::*;

pub(super) const HANDLERS: Handlers = &[];
