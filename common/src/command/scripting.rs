//! The scripting commands.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("eval", -3, NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | MAY_REPLICATE)
            .keys(Keys::Counted(2), RW | ACCESS | UPDATE)
            .doc("2.6.0", "Runs a Lua script."),
        Command::new("eval_ro", -3, READONLY | NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS)
            .keys(Keys::Counted(2), RO | ACCESS)
            .doc("7.0.0", "Runs a Lua script that may not write."),
        Command::new("evalsha", -3, NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | MAY_REPLICATE)
            .keys(Keys::Counted(2), RW | ACCESS | UPDATE)
            .doc("2.6.0", "Runs a cached script, named by its SHA-1 digest."),
        Command::new("evalsha_ro", -3, READONLY | NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS)
            .keys(Keys::Counted(2), RO | ACCESS)
            .doc("7.0.0", "Runs a cached script that may not write."),
        Command::new("fcall", -3, NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | MAY_REPLICATE)
            .keys(Keys::Counted(2), RW | ACCESS | UPDATE)
            .doc("7.0.0", "Calls a function of a loaded library."),
        Command::new("fcall_ro", -3, READONLY | NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS)
            .keys(Keys::Counted(2), RO | ACCESS)
            .doc("7.0.0", "Calls a function that does not write."),
        Command::container("function").doc("7.0.0", "Manages libraries of functions."),
        Command::new("function|delete", 3, WRITE | NOSCRIPT)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("7.0.0", "Removes a library and its functions."),
        Command::new("function|dump", 2, NOSCRIPT).doc("7.0.0", "Returns all libraries as one payload."),
        Command::new("function|flush", -2, WRITE | NOSCRIPT)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("7.0.0", "Removes all libraries."),
        Command::new("function|help", 2, LOADING | STALE).doc("7.0.0", "Lists the FUNCTION subcommands."),
        Command::new("function|kill", 2, NOSCRIPT | ALLOW_BUSY)
            .tips("request_policy:all_shards response_policy:one_succeeded")
            .doc("7.0.0", "Ends the running function, unless it has written."),
        Command::new("function|list", -2, NOSCRIPT)
            .tips("nondeterministic_output_order")
            .doc("7.0.0", "Describes the libraries and their functions."),
        Command::new("function|load", -3, WRITE | DENYOOM | NOSCRIPT)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("7.0.0", "Adds a library, or replaces one."),
        Command::new("function|restore", -3, WRITE | DENYOOM | NOSCRIPT)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("7.0.0", "Adds the libraries in a payload from FUNCTION DUMP."),
        Command::new("function|stats", 2, NOSCRIPT | ALLOW_BUSY)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("7.0.0", "Shows the running function, and counts the libraries."),
        Command::container("script").doc("2.6.0", "Manages the script cache."),
        Command::new("script|exists", -3, NOSCRIPT | STALE)
            .tips("request_policy:all_shards response_policy:agg_logical_and")
            .doc("2.6.0", "Tells which of these scripts are cached."),
        Command::new("script|flush", -2, NOSCRIPT | STALE)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("2.6.0", "Empties the script cache."),
        Command::new("script|help", 2, LOADING | STALE).doc("5.0.0", "Lists the SCRIPT subcommands."),
        Command::new("script|kill", 2, NOSCRIPT | ALLOW_BUSY)
            .tips("request_policy:all_shards response_policy:one_succeeded")
            .doc("2.6.0", "Ends the running script, unless it has written."),
        Command::new("script|load", 3, NOSCRIPT | STALE)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("2.6.0", "Caches a script without running it."),
        Command::new("script|show", 3, NOSCRIPT | STALE).doc("8.0.0", "Returns a cached script's source."),
    ]
}
