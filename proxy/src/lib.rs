//! A proxy that makes a Redis Cluster look like one standalone server.

mod settings;
mod stats;
mod topology;

mod backend;
mod pubsub;
mod routing;
mod shared;

mod client;
mod worker;

mod operations;
mod server;

use std::ffi::OsString;
use std::process::ExitCode;

use slotwise_common::process::exit_status;

/// Runs a proxy with these command-line flags until it is told to stop. `program` names it in messages.
pub fn main(program: &'static str, flags: Vec<OsString>) -> ExitCode {
    let settings =
        slotwise_common::settings::load(program, "Makes a Redis Cluster look like one server.", flags);
    exit_status(program, settings.and_then(server::run))
}
