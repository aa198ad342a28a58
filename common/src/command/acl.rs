//! The commands about users.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    let (open, admin) = (NOSCRIPT | LOADING | STALE, ADMIN | NOSCRIPT | LOADING | STALE);
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    vec![
        Command::container("acl").doc("6.0.0", "Inspects and changes users."),
        Command::new("acl|cat", -2, open).doc("6.0.0", "Lists the categories, or the commands in one."),
        Command::new("acl|deluser", -3, admin).tips(everywhere).doc("6.0.0", "Removes users, and closes their connections."),
        Command::new("acl|dryrun", -4, admin).doc("7.0.0", "Says whether a user may run a request."),
        Command::new("acl|genpass", -2, open).doc("6.0.0", "Makes up a password."),
        Command::new("acl|getuser", 3, admin).doc("6.0.0", "Describes a user."),
        Command::new("acl|list", 2, admin).doc("6.0.0", "Gives each user's rules."),
        Command::new("acl|load", 2, admin).doc("6.0.0", "Replaces the users by those in the file."),
        Command::new("acl|log", -2, admin).doc("6.0.0", "Lists the latest denials, or forgets them."),
        Command::new("acl|restrict", -4, open)
            .doc("", "Holds the scripts in the rest of a transaction to a named user's rules, besides the connection's own."),
        Command::new("acl|save", 2, admin).tips(everywhere).doc("6.0.0", "Writes the users to the file."),
        Command::new("acl|setuser", -3, admin).tips(everywhere).doc("6.0.0", "Creates a user, or applies rules to one."),
        Command::new("acl|users", 2, admin).doc("6.0.0", "Lists the users' names."),
        Command::new("acl|whoami", 2, open).doc("6.0.0", "Gives this connection's user."),
        Command::new("acl|help", 2, LOADING | STALE).doc("6.0.0", "Lists these subcommands."),
    ]
}
