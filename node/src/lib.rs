//! A storage node that speaks Redis Cluster.

mod clients;
mod cluster;
mod commands;
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
mod journal;
mod migration;
mod node;
mod persistence;
mod pubsub;
mod replication;
mod request;
mod scripting;
mod security;
mod server;
mod settings;
mod spanning;
mod stats;
mod store;
mod trace;

use std::ffi::OsString;
use std::process::ExitCode;

use slotwise_common::process::exit_status;

/// Runs a node with these command-line flags until it is told to stop. `program` names it in messages.
#[cfg(not(fuzzing))]
pub fn main(program: &'static str, flags: Vec<OsString>) -> ExitCode {
    let settings =
        slotwise_common::settings::load(program, "A storage node that speaks Redis Cluster.", flags);
    exit_status(program, settings.and_then(server::run))
}
