//! The stream commands.

use super::prelude::*;

pub(super) const HANDLERS: Handlers = &[];
