//! Child processes that end with the test that started them.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

/// The `slotwise` command, with none of the caller's Slotwise settings.
pub fn slotwise() -> Command {
    let test = std::env::current_exe().unwrap();
    let mut command = Command::new(test.ancestors().nth(2).unwrap().join("slotwise-under-test"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("SLOTWISE_")) {
        command.env_remove(name);
    }
    command
}

/// Runs stock `redis-cli`, answering yes to its questions. Gives its output, as `Err` if it failed.
pub fn redis_cli(args: &str) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let answers = folder.path().join("answers");
    std::fs::write(&answers, "yes\n".repeat(8)).unwrap();
    let mut command = Command::new("redis-cli");
    command.args(args.split_whitespace()).stdin(File::open(answers).unwrap());
    let mut process = Process::spawn_with_stdin(command, &folder.path().join("output"));
    if process.child.wait().unwrap().success() { Ok(process.output()) } else { Err(process.output()) }
}

/// Runs a program to its successful end, and gives its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output =
        command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text).into_owned());
    assert!(output.status.success(), "{command:?}: {out}{errors}");
    out
}

/// Killed when dropped. If the test is failing, the end of its output is shown.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Both output streams are appended to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        command.stdin(Stdio::null());
        Self::spawn_with_stdin(command, log)
    }

    fn spawn_with_stdin(mut command: Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let spawned = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let child = spawned.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        Self { child, log: log.to_owned() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);

        let has_stopped = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("status"))
                .is_ok_and(|status| status.contains("State:\tT"))
        };
        crate::wait_until("a process to stop", || {
            std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten().all(has_stopped)
        });
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// To the process, a limit on the size of its files is a disk that is full.
    pub fn limit_files(&self, bytes: Option<u64>) {
        self.limit(Resource::Fsize, bytes);
    }

    pub fn limit(&self, resource: Resource, most: Option<u64>) {
        let hard = rustix::process::getrlimit(resource).maximum;
        prlimit(
            Some(Pid::from_child(&self.child)),
            resource,
            Rlimit { current: most.or(hard), maximum: hard },
        )
        .unwrap();
    }

    /// A figure of /proc/PID/status, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.split(field).nth(1).unwrap().split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }

    /// As `kill -9` does.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        crate::wait_for("a process to end", || self.exit_status())
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            eprintln!(
                "--- process {} ---\n{}",
                self.id(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}
