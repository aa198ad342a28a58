//! What every Slotwise process does at its start and end: logging, signals, the exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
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

/// Runs a main thread's work. A name lookup that is still under way does not hold up the exit.
pub fn run_main(work: impl Future<Output = Result<(), Fatal>>) -> Result<(), Fatal> {
    let runtime = local_runtime()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// A runtime for the calling thread alone.
pub fn local_runtime() -> Result<LocalRuntime, Fatal> {
    build_runtime(&mut Builder::new_current_thread())
}

pub(crate) fn build_runtime(builder: &mut Builder) -> Result<LocalRuntime, Fatal> {
    builder.enable_all().build_local(LocalOptions::default()).map_err(Fatal::during("cannot start a runtime"))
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

/// Tells this run of the process from others, in INFO's `run_id`.
pub fn new_run_id() -> String {
    (0..40).map(|_| fastrand::digit(16)).collect()
}

/// A number that others cannot guess, where the system has any to give.
pub fn random_seed() -> u64 {
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}
