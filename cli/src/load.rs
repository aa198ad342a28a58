//! `slotwise load`: a gentle client that checks its answers, for watching a cluster at work.

use std::ffi::OsString;
use std::time::{Duration, Instant};

use clap::Parser;
use slotwise_common::control::{ControlConnection, Frame};
use slotwise_common::process::{Fatal, StopSignals, local_runtime};
use slotwise_common::resp::encode;

use crate::say;
use crate::target::Target;

const PATIENCE: Duration = Duration::from_secs(60);
const TICKS_PER_SECOND: u64 = 20;
const FILL_BATCH: usize = 1000;

/// Writes the keys load:0, load:1 and so on through a proxy, and then goes on writing them and reading them back.
#[derive(Parser)]
#[command(name = "slotwise load", mut_arg("seed", |seed| seed.default_value("127.0.0.1:6379")))]
struct Options {
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
    keys: u64,
    /// Requests a second
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    rate: u64,
    /// When to stop; with 0, once the keys are there
    #[arg(long, default_value_t = 3600)]
    seconds: u32,
    #[command(flatten)]
    target: Target,
}

pub(crate) fn run(args: impl Iterator<Item = OsString>) -> Result<(), Fatal> {
    let options = Options::parse_from([OsString::from("slotwise load")].into_iter().chain(args));
    let (address, access) = options.target.load()?;
    local_runtime()?.block_on(async {
        let (mut signals, mut writes) = (StopSignals::listen()?, 0);
        let work = async {
            work(&mut ControlConnection::open(&address, &access, PATIENCE).await?, &options, &mut writes)
                .await
        };
        tokio::select! {
            outcome = work => outcome.map_err(Fatal::during(&address))?,
            () = signals.received() => {}
        }
        say(&format!("{writes} writes, each read back"));
        Ok(())
    })
}

async fn work(server: &mut ControlConnection, options: &Options, writes: &mut u64) -> std::io::Result<()> {
    for first in (0..options.keys).step_by(FILL_BATCH) {
        write_and_read(server, options, writes, (options.keys - first).min(FILL_BATCH as u64)).await?;
    }
    let (began, mut ticks) =
        (Instant::now(), tokio::time::interval(Duration::from_millis(1000 / TICKS_PER_SECOND)));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
    while began.elapsed().as_secs() < options.seconds.into() {
        ticks.tick().await;
        write_and_read(server, options, writes, options.rate.div_ceil(2 * TICKS_PER_SECOND)).await?;
    }
    Ok(())
}

/// An error reply is shown and outlasted, as a failover may cause one. A wrong value is the end.
async fn write_and_read(
    server: &mut ControlConnection,
    options: &Options,
    writes: &mut u64,
    count: u64,
) -> std::io::Result<()> {
    let pairs: Vec<_> = (*writes..*writes + count)
        .map(|serial| (format!("load:{}", serial % options.keys), format!("{serial:0200}")))
        .collect();
    let requests = encode::frame(|out| {
        for (key, value) in &pairs {
            encode::request(out, &["SET", key, value]);
            encode::request(out, &["GET", key]);
        }
    });
    server.send(&requests).await?;
    for (key, value) in pairs {
        match [server.receive().await?, server.receive().await?] {
            [Frame::Error(error), _] | [_, Frame::Error(error)] if !error.starts_with("ERR the ") => {
                return Err(std::io::Error::other(error));
            }
            [Frame::Error(error), _] | [_, Frame::Error(error)] => {
                _ = say(&format!("{key}: {}", error.escape_debug()))
            }
            [_, read] if read == Frame::BulkString(value.into_bytes()) => {}
            _ => return Err(std::io::Error::other(format!("{key} does not read back as it was written"))),
        }
    }
    *writes += count;
    Ok(())
}
