//! The commands about a client's own connection.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("asking", 1, FAST)
            .doc("3.0.0", "Lets the next command use a slot that is being imported."),
        Command::new("auth", -2, NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY)
            .doc("1.0.0", "Logs in."),
        Command::container("client").doc("2.4.0", "Inspects and controls connections."),
        Command::new("client|getname", 2, NOSCRIPT | LOADING | STALE | ALLOW_BUSY)
            .doc("2.6.9", "Gives this connection's name."),
        Command::new("client|id", 2, NOSCRIPT | LOADING | STALE | ALLOW_BUSY)
            .doc("5.0.0", "Gives this connection's id."),
        Command::new("client|info", 2, NOSCRIPT | LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("6.2.0", "Describes this connection."),
        Command::new("client|kill", -3, ADMIN | NOSCRIPT | LOADING | STALE)
            .doc("2.4.0", "Closes the connections that match filters."),
        Command::new("client|list", -2, ADMIN | NOSCRIPT | LOADING | STALE)
            .tips("nondeterministic_output")
            .doc("2.4.0", "Describes connections, optionally by TYPE or ID."),
        Command::new("client|no-touch", 3, NOSCRIPT | LOADING | STALE | ALLOW_BUSY)
            .doc("7.2.0", "Chooses whether this connection's commands count as using their keys."),
        Command::new("client|pause", -3, ADMIN | NOSCRIPT | LOADING | STALE)
            .doc("3.0.0", "Holds back ALL commands, or only those that WRITE, for some milliseconds."),
        Command::new("client|reply", 3, NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY)
            .doc("3.2.0", "Turns this connection's replies ON or OFF, or makes it SKIP the next."),
        Command::new("client|setinfo", 4, NOSCRIPT | LOADING | STALE | ALLOW_BUSY)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("7.2.0", "Records the client's library, by LIB-NAME or LIB-VER."),
        Command::new("client|setname", 3, NOSCRIPT | LOADING | STALE | ALLOW_BUSY)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("2.6.9", "Names this connection."),
        Command::new("client|unblock", -3, ADMIN | NOSCRIPT | LOADING | STALE)
            .doc("5.0.0", "Ends another connection's wait for a key, as by TIMEOUT or with an ERROR."),
        Command::new("client|unpause", 2, ADMIN | NOSCRIPT | LOADING | STALE).doc("6.2.0", "Ends a pause."),
        Command::new("client|help", 2, LOADING | STALE).doc("5.0.0", "Lists these subcommands."),
        Command::new("echo", 2, LOADING | STALE | FAST).doc("1.0.0", "Repeats its argument."),
        Command::new("hello", -1, NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY)
            .doc("6.0.0", "Chooses the protocol version and describes the server."),
        Command::new("ping", -1, FAST)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("1.0.0", "Answers PONG, or repeats its argument."),
        Command::new("quit", -1, NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY)
            .doc("1.0.0", "Closes the connection."),
        Command::new("readonly", 1, LOADING | STALE | FAST)
            .doc("3.0.0", "Allows reads from a replica on this connection."),
        Command::new("readwrite", 1, LOADING | STALE | FAST).doc("3.0.0", "Undoes READONLY."),
        Command::new("reset", 1, NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY)
            .doc("6.2.0", "Returns the connection to the state of a new one."),
        Command::new("select", 2, LOADING | STALE | FAST | ALLOW_BUSY)
            .doc("1.0.0", "Chooses the database for this connection."),
    ]
}
