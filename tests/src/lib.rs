//! The harness for tests with real processes.
//!
//! Tests that need a peer (`valkey-server`, `redis-server`, `redis-cli`) find it on `PATH` and are
//! marked `#[ignore]`; `scripts/test` installs the peers and runs those too.

mod client;
mod cluster;
mod contents;
mod ports;
mod process;
mod server;
mod value;

use std::time::{Duration, Instant};

pub use client::Client;
pub use cluster::Cluster;
pub use contents::Contents;
pub use ports::Ports;
pub use process::{Process, output_of, redis_cli, slotwise};
pub use server::{Kind, Server};
pub use value::Value;

/// How long anything may take before a test gives up on it. No test measures time.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// How much work a long test does. `THOROUGH=1` asks for the larger figure.
pub fn effort<T>(usual: T, thorough: T) -> T {
    if std::env::var_os("THOROUGH").is_some() { thorough } else { usual }
}

/// Polls until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep((began.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// The body from a loopback port; as `Err`, the whole response unless its status is 200.
pub fn http_get(port: u16, path: &str) -> Result<String, String> {
    use std::io::{Read, Write};
    let exchange = || {
        let (mut socket, mut response) = (std::net::TcpStream::connect(("127.0.0.1", port))?, String::new());
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        socket.read_to_string(&mut response).map(|_| response)
    };
    let response = exchange().map_err(|error| error.to_string())?;
    match response.split_once("\r\n\r\n") {
        Some((head, body)) if head.split(' ').nth(1) == Some("200") => Ok(body.to_owned()),
        _ => Err(response),
    }
}

/// Declares tests that run once on Slotwise nodes and once on Valkey's: `fn name(kind) { ... }`.
#[macro_export]
macro_rules! on_both_kinds {
    ($($(#[$attribute:meta])* fn $name:ident($kind:ident) $body:block)+) => {$(
        $crate::on_kinds!($name($kind) $body; slotwise Slotwise [$(#[$attribute])*], valkey Valkey [#[ignore = "needs valkey-server"]]);
    )+};
}

/// Like `on_both_kinds`, and on Redis 7 too.
#[macro_export]
macro_rules! on_all_kinds {
    ($(fn $name:ident($kind:ident) $body:block)+) => {$(
        $crate::on_kinds!($name($kind) $body; slotwise Slotwise [], valkey Valkey [#[ignore = "needs valkey-server"]], redis Redis [#[ignore = "needs redis-server"]]);
    )+};
}

#[doc(hidden)]
#[macro_export]
macro_rules! on_kinds {
    ($name:ident($kind:ident) $body:block; $($test:ident $variant:ident [$(#[$attribute:meta])*]),+) => {
        fn $name($kind: $crate::Kind) $body

        mod $name {$(
            #[test]
            $(#[$attribute])*
            fn $test() {
                super::$name($crate::Kind::$variant);
            }
        )+}
    };
}
