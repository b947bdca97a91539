use std::fs;
use std::process::Command;

use crate::common::Sandbox;

fn unit() -> String {
    fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/shmtimer@.service"))
        .unwrap()
}

#[test]
fn the_units_command_line_starts_a_primary() {
    let unit = unit();
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let (_, arguments) = start.split_once(' ').unwrap();
    let arguments = arguments
        .replace("%i", "gateway")
        .replace("--group=shmtimer", &format!("--group={}", nix::unistd::getegid()))
        .replace("$SHMTIMER_OPTIONS", "--no-huge --max-timers 10");
    let sandbox = Sandbox::new();
    let mut primary = sandbox.spawn(&arguments);
    assert!(primary.line().starts_with("ready"));
    sandbox.run("status --file-prefix gateway").ok();
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_unit_without_a_remark() {
    let sandbox = Sandbox::new();
    // It checks that the command exists, and this one is not installed.
    let unit = unit().replace("/usr/local/bin/shmtimer", env!("CARGO_BIN_EXE_shmtimer"));
    fs::write(sandbox.dir().join("shmtimer@.service"), unit).unwrap();
    let instance = sandbox.dir().join("shmtimer@default.service");
    let verdict = Command::new("systemd-analyze").arg("verify").arg(instance).output().unwrap();
    // An unknown key draws a remark, but no failure.
    let remarks = String::from_utf8_lossy(&verdict.stderr);
    assert!(verdict.status.success() && !remarks.contains("shmtimer"), "{remarks}");
}
