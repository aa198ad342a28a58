//! The `slotwise` command.

mod cluster;
mod load;
mod probe;
mod target;
mod up;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use slotwise_common::process::{Fatal, exit_status};

const USAGE: &str = "\
Redis Cluster storage nodes, and a proxy that makes them look like one server.

Usage: slotwise <COMMAND> [OPTIONS]

Commands:
  up       Run a local cluster and a proxy in front of it
  node     Run a storage node
  proxy    Run a proxy
  cluster  Create, inspect, grow, shrink or repair a cluster
  load     Keep a proxy gently busy
  probe    Check the health of a node or proxy on this host

`slotwise <COMMAND> --help` lists a command's settings.";

/// Runs the subcommand that this process's arguments name.
pub fn main() -> ExitCode {
    run(std::env::args_os().skip(1))
}

fn run(mut args: impl Iterator<Item = OsString>) -> ExitCode {
    let Some(command) = args.next() else {
        eprintln!("{USAGE}");
        return ExitCode::FAILURE;
    };
    match &*command.to_string_lossy() {
        "node" => slotwise_node::main("slotwise node", args.collect()),
        "proxy" => slotwise_proxy::main("slotwise proxy", args.collect()),
        "up" => exit_status("slotwise up", up::run(args.collect())),
        "cluster" => cluster::main(args),
        "load" => exit_status("slotwise load", load::run(args)),
        "probe" => exit_status("slotwise probe", probe::run(args)),
        up::CHILD_COMMAND => {
            up::stop_with_parent();
            run(args)
        }
        "help" | "--help" | "-h" => say(USAGE),
        "--version" | "-V" => say(&format!("slotwise {}", slotwise_common::VERSION)),
        other => exit_status(
            "slotwise",
            Err(Fatal(format!("unknown command '{other}': try up, node, proxy or cluster"))),
        ),
    }
}

/// Unlike `println!`, this survives a reader that has gone away.
fn say(text: &str) -> ExitCode {
    if writeln!(std::io::stdout(), "{text}").is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
