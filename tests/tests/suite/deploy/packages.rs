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

#[test]
#[ignore = "builds the last commit, and takes minutes"]
fn cargo_install_and_the_release_archive_run_outside_the_checkout() {
    let folder = tempfile::tempdir().unwrap();
    let builds = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let url = format!("file://{}", checkout().display());
    let mut install = Command::new(env!("CARGO"));
    install
        .args([
            "install",
            "--locked",
            "--debug",
            "--config",
            "profile.dev.opt-level=0",
            "--git",
            &url,
            "slotwise",
            "--root",
        ])
        .arg(folder.path());
    output_of(install.current_dir(&folder).env("CARGO_TARGET_DIR", builds));
    runs_up(&folder.path().join("bin/slotwise"), folder.path());

    let archive = output_of(
        Command::new(checkout().join("scripts/package"))
            .arg(folder.path())
            .env("PROFILE", "dev")
            .env("CARGO_TARGET_DIR", builds),
    );
    output_of(Command::new("tar").current_dir(&folder).args(["-xzf", archive.trim_end()]));
    runs_up(&Path::new(archive.trim_end().strip_suffix(".tar.gz").unwrap()).join("slotwise"), folder.path());
}
