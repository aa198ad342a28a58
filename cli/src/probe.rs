//! `slotwise probe`: a health check for images that have no HTTP client.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use clap::Parser;
use slotwise_common::process::Fatal;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_RESPONSE_BYTES: u64 = 4096;

/// Asks a node or proxy on this host whether it is alive, and fails if not.
#[derive(Parser)]
#[command(name = "slotwise probe")]
struct Options {
    metrics_port: u16,
    /// Ask whether it can serve clients
    #[arg(long)]
    ready: bool,
}

pub(crate) fn run(args: impl Iterator<Item = OsString>) -> Result<(), Fatal> {
    let Options { metrics_port, ready } =
        Options::parse_from([OsString::from("slotwise probe")].into_iter().chain(args));
    let ask = || {
        let (mut socket, mut response) = (TcpStream::connect(("localhost", metrics_port))?, String::new());
        socket.set_read_timeout(Some(PATIENCE))?;
        write!(
            socket,
            "GET {} HTTP/1.1\r\nHost: localhost\r\n\r\n",
            if ready { "/readyz" } else { "/healthz" }
        )?;
        socket.take(MAX_RESPONSE_BYTES).read_to_string(&mut response).map(|_| response)
    };
    let response = ask().map_err(Fatal::during(format!("port {metrics_port}")))?;
    let body = response.split_once("\r\n\r\n").unwrap_or_default().1.trim_end();
    response.starts_with("HTTP/1.1 200 ").then_some(()).ok_or_else(|| Fatal(body.to_owned()))
}
