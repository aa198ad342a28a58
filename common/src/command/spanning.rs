//! The commands behind transactions across slots.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::container("span").doc("", "Runs transactions across slots."),
        Command::new("span|hello", 2, NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY)
            .doc("", "Marks the connection as a proxy's, and gives the token by which its watches are known."),
        Command::new("span|join", 4, ADMIN | NOSCRIPT | NO_MULTI | LOADING | STALE | ALLOW_BUSY)
            .doc("", "Is how a coordinator opens a link to another node."),
        Command::new("span|slots", -2, NOSCRIPT | FAST)
            .doc("", "Lets the rest of a transaction use keys of any slots, if the keys watched on other connections are unchanged."),
        Command::new("span|help", 2, LOADING | STALE).doc("", "Lists these subcommands."),
    ]
}
