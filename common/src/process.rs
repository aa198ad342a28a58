//! What every Slotwise process does at its start and end: logging, signals, the exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::Level;

/// Why a process cannot start or go on, in one line that names the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fatal(pub String);

impl Fatal {
    /// For `map_err`: prefixes an error with what was being done.
    pub fn during<E: std::fmt::Display>(action: impl std::fmt::Display) -> impl FnOnce(E) -> Self {
        move |error| Self(format!("{action}: {error}"))
    }
}

/// Prints a failure as one line and turns the result into an exit status.
pub fn exit_status(program: &str, result: Result<(), Fatal>) -> ExitCode {
    let Err(Fatal(message)) = result else { return ExitCode::SUCCESS };
    // With standard error closed, the status is all that can be said.
    let _ = writeln!(io::stderr(), "{program}: {}", message.replace(char::is_control, " "));
    ExitCode::FAILURE
}

crate::choice! {
    /// How much is logged, in Valkey's terms.
    pub enum LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
}

crate::choice! {
    pub enum LogFormat {
        Text = "text",
        Json = "json",
    }
}

/// Sends log lines to standard error.
pub fn start_logging(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Debug => Level::TRACE,
        LogLevel::Verbose => Level::DEBUG,
        LogLevel::Notice => Level::INFO,
        LogLevel::Warning => Level::WARN,
        LogLevel::Nothing => return,
    };
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(io::stderr);
    // A program that embeds a server may have installed a logger of its own.
    let _ = match format {
        LogFormat::Text => logger.log_internal_errors(false).try_init(),
        LogFormat::Json => logger.json().flatten_event(true).log_internal_errors(false).try_init(),
    };
}

/// Raises the limit on open files as far as the system allows, since each client takes one.
pub fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

/// How many clients fit under the limit on open files, with some left for logs, snapshots and other nodes.
pub fn room_for_clients() -> i64 {
    let files =
        getrlimit(Resource::Nofile).current.and_then(|files| i64::try_from(files).ok()).unwrap_or(i64::MAX);
    files - (files / 2).min(128)
}

/// The runtime of a process's main thread, and of each worker.
pub fn local_runtime() -> Result<tokio::runtime::LocalRuntime, Fatal> {
    let options = tokio::runtime::LocalOptions::default();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(options);
    runtime.map_err(Fatal::during("cannot start a runtime"))
}

/// Ctrl-C and SIGTERM. Those that arrive after it is made are kept until asked for.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn listen() -> Result<Self, Fatal> {
        let listen = |kind| signal(kind).map_err(Fatal::during("cannot listen for signals"));
        Ok(Self([listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?]))
    }

    pub async fn received(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// The memory that the system has resident for this process, where it tells.
pub fn resident_bytes() -> Option<usize> {
    let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(statm.split(' ').nth(1)?.parse::<usize>().ok()? * rustix::param::page_size())
}

/// The processor time that this process has had in user mode and in the kernel, where the system tells.
pub fn cpu_seconds() -> Option<[f64; 2]> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // The program's name comes before, in parentheses, and may contain anything.
    let mut fields = stat.rsplit_once(") ")?.1.split(' ').skip(11);
    let mut next =
        || Some(fields.next()?.parse::<f64>().ok()? / rustix::param::clock_ticks_per_second() as f64);
    Some([next()?, next()?])
}

/// Tells this run of the process from others, in INFO's `run_id`.
pub fn new_run_id() -> String {
    (0..40).map(|_| fastrand::digit(16)).collect()
}
