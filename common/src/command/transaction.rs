//! The commands that group others into a transaction.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("discard", 1, NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY)
            .doc("2.0.0", "Drops the queued commands."),
        Command::new("exec", 1, NOSCRIPT | LOADING | STALE | SKIP_COMMANDLOG)
            .doc("1.2.0", "Runs the queued commands as one step."),
        Command::new("multi", 1, NOSCRIPT | LOADING | STALE | FAST | NO_MULTI | ALLOW_BUSY)
            .doc("1.2.0", "Starts queueing commands."),
        Command::new("unwatch", 1, NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY)
            .doc("2.2.0", "Forgets the watched keys."),
        Command::new("watch", -2, NOSCRIPT | LOADING | STALE | FAST | NO_MULTI | ALLOW_BUSY)
            .keys(Keys::from(1), RO)
            .doc("2.2.0", "Makes EXEC fail if any of these keys changes first."),
    ]
}
