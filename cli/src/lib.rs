//! The `slotwise` command.

use std::process::ExitCode;

/// Runs the subcommand that this process's arguments name.
pub fn main() -> ExitCode {
    slotwise_node::main("slotwise node", std::env::args_os().skip(2).collect())
}
