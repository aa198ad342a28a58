//! A node or proxy process that cannot outlive `up`.

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpid, kill_process};
use slotwise_common::address::Address;
use slotwise_common::control::{Access, ControlConnection};
use slotwise_common::info;
use slotwise_common::process::Fatal;
use tokio::process::{ChildStdin, Command};

use super::layout::Member;
use crate::cluster::peer::POLL_PERIOD;

/// Runs the subcommand after it, until standard input is closed. Only `up` uses it.
pub(crate) const CHILD_COMMAND: &str = "child-of-up";

const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

/// The system closes the pipe from `up` however `up` ends, SIGKILL included.
pub(crate) fn stop_with_parent() {
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        let _ = kill_process(getpid(), Signal::TERM);
        std::thread::sleep(STOP_TIMEOUT);
        std::process::exit(1);
    });
}

pub(super) struct Child {
    name: String,
    address: Address,
    log: PathBuf,
    process: tokio::process::Child,
    _lifeline: Option<ChildStdin>,
}

impl Child {
    pub(super) fn spawn(
        member: &Member,
        subcommand: &str,
        flags: Vec<OsString>,
        threads: usize,
    ) -> Result<Self, Fatal> {
        let log = member.folder.join(format!("{subcommand}.log"));
        let spawn = || {
            let file = File::options().create(true).append(true).open(&log)?;
            let mut command = Command::new(std::env::current_exe()?);
            command.args([CHILD_COMMAND, subcommand]).args(flags);
            command.args([
                "--port",
                &member.address.port.to_string(),
                "--metrics-port",
                &member.metrics_port.to_string(),
            ]);
            command.args(["--threads", &threads.to_string()]);
            // Those were `up`'s own settings.
            for (name, _) in
                std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"SLOTWISE_"))
            {
                command.env_remove(name);
            }
            // In a group of its own it does not get the terminal's Ctrl-C, so `up` decides the order of stopping.
            command.process_group(0).stdin(Stdio::piped()).stdout(file.try_clone()?).stderr(file).spawn()
        };
        let mut process = spawn().map_err(Fatal::during(format!(
            "cannot start {} with the log {}",
            member.name,
            log.display()
        )))?;
        Ok(Self {
            name: member.name.clone(),
            address: member.address.clone(),
            log,
            _lifeline: process.stdin.take(),
            process,
        })
    }

    /// Waits until this very process answers on its port, and not something that had the port before it.
    pub(super) async fn connect(&mut self) -> Result<ControlConnection, Fatal> {
        let (address, id) = (self.address.clone(), self.process.id().unwrap_or_default().to_string());
        let attempt = async || {
            let mut connection =
                ControlConnection::open(&address, &Access::default(), START_TIMEOUT).await.ok()?;
            let about = connection.call_text(&["INFO", "server"]).await.ok()?;
            info::fields(&about).any(|field| field == ("process_id", &id)).then_some(connection)
        };
        let attempts = async {
            loop {
                tokio::time::sleep(POLL_PERIOD).await;
                if let Some(connection) = attempt().await {
                    return connection;
                }
            }
        };
        let late = format!("{} does not answer on {address}; see {}", self.name, self.log.display());
        tokio::select! {
            connection = tokio::time::timeout(START_TIMEOUT, attempts) => connection.map_err(|_| Fatal(late)),
            failure = self.failure() => Err(failure),
        }
    }

    /// Resolves when the process ends, with its own last words if it gave a reason.
    pub(super) async fn failure(&mut self) -> Fatal {
        let status =
            self.process.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string());
        let log = std::fs::read_to_string(&self.log).unwrap_or_default();
        match log.lines().next_back().and_then(|line| line.strip_prefix("slotwise ")?.split_once(": ")) {
            Some((_, reason)) => Fatal(format!("{}: {reason}", self.name)),
            None => Fatal(format!(
                "{} on {} has ended ({status}); see {}",
                self.name,
                self.address,
                self.log.display()
            )),
        }
    }

    pub(super) async fn stop(mut self) {
        if let Some(id) = self.process.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            let _ = kill_process(id, Signal::TERM);
        }
        if tokio::time::timeout(STOP_TIMEOUT, self.process.wait()).await.is_err() {
            let _ = self.process.kill().await;
        }
    }
}
