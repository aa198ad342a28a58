//! The sorted set commands.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    Vec::new()
}
