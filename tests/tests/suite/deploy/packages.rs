//! The two ways to install Slotwise. To save time they are debug builds, which share what they can with the tests' own.

use std::path::Path;
use std::process::Command;

use slotwise_tests::{Client, Ports, Process, output_of, wait_until};

use super::checkout;

fn runs_up(program: &Path, folder: &Path) {
    let (ports, mut command) = (Ports::reserve(), Command::new(program));
    let first = ports.first;
    command.current_dir(folder).args(
        format!("up --dir {first} --port {first} --base-port {} --metrics-port 0", first + 1).split(' '),
    );
    let mut process = Process::spawn(command, &folder.join(format!("{first}.log")));
    wait_until("the welcome", || process.output().contains("Slotwise is up"));
    assert_eq!(Client::connect(first).pipeline("MSET a 1 b 2\nMGET a b"), "[OK, [1, 2]]");
    process.signal(rustix::process::Signal::TERM);
    assert!(process.wait().success());
}

fn building(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    // What Cargo tells a test about its package would have build scripts run again.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        command.env_remove(name);
    }
    command
        .env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap())
        .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0");
    command
}

#[test]
#[ignore = "builds the last commit, and takes minutes"]
fn cargo_install_and_the_release_archive_run_outside_the_checkout() {
    let folder = tempfile::tempdir().unwrap();

    let url = format!("file://{}", checkout().display());
    let mut install = building(env!("CARGO"));
    install.args(["install", "--locked", "--debug", "--git", &url, "slotwise", "--root"]).arg(folder.path());
    output_of(install.current_dir(&folder));
    runs_up(&folder.path().join("bin/slotwise"), folder.path());

    let archive =
        output_of(building(checkout().join("scripts/package")).arg(folder.path()).env("PROFILE", "dev"));
    output_of(Command::new("tar").current_dir(&folder).args(["-xzf", archive.trim_end()]));
    runs_up(&Path::new(archive.trim_end().strip_suffix(".tar.gz").unwrap()).join("slotwise"), folder.path());
}
