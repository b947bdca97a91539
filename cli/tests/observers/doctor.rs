use std::fs;
use std::path::Path;
use std::process::Command;

use shmtimer::internal::ClientInternals;

use crate::common::{Outcome, Sandbox, Signal};
use crate::exercise;

/// The command printed under the finding that has `words`.
#[track_caller]
fn cure<'a>(report: &'a Outcome, words: &str) -> &'a str {
    let next = report.stdout.lines().skip_while(|line| !line.contains(words)).nth(1);
    let cure = next.and_then(|line| line.trim().strip_prefix("$ "));
    cure.unwrap_or_else(|| panic!("no cure for {words:?} in {}", report.stdout))
}

/// Runs a cure as if pasted into a shell.
fn apply(cure: &str) {
    let dir = Path::new(env!("CARGO_BIN_EXE_shmtimer")).parent().unwrap();
    let path = format!("{}:{}", dir.display(), std::env::var("PATH").unwrap());
    assert!(Command::new("bash").args(["-c", cure]).env("PATH", path).status().unwrap().success());
}

#[test]
fn a_running_service_has_no_problem() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    assert!(sandbox.run("doctor").ok().contains("test is served, with 1 process and 0 timers"));
}

#[test]
fn the_cures_for_a_leftover_and_for_a_ruined_segment_work() {
    let sandbox = Sandbox::new();
    let dir = sandbox.dir().join("it's$HOME");
    fs::create_dir(&dir).unwrap();
    let there = format!("--runtime-dir {}", dir.display());
    let doctor = || sandbox.run(&format!("doctor --max-timers 1 {there}"));

    sandbox.primary_with(&format!("--max-timers 1 {there}")).stop(Signal::SIGKILL);
    apply(cure(&doctor(), "test is left over"));
    assert!(doctor().ok().contains("there is none in"));

    sandbox.primary_with(&format!("--max-timers 1 {there}")).stop(Signal::SIGKILL);
    fs::write(dir.join("shmtimer-test/segment"), [7; 4096]).unwrap();
    doctor().fails(1, &["1 problem"]);
    apply(cure(&doctor(), "not a usable segment"));
    assert!(doctor().ok().contains("there is none in"));
}

#[test]
fn timers_without_a_primary_are_a_problem_that_removal_does_not_cure() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    exercise(&sandbox.client(), "retry");
    primary.stop(Signal::SIGTERM).ok();
    let report = sandbox.run("doctor");
    report.fails(1, &["1 problem"]);
    assert!(cure(&report, "2 timers, but no primary").starts_with("shmtimer primary "));
}

#[test]
fn a_missing_runtime_directory_is_a_problem() {
    let sandbox = Sandbox::new();
    let report = sandbox.run(&format!("doctor --runtime-dir {}/absent", sandbox.dir().display()));
    report.fails(1, &["problem"]);
    assert!(cure(&report, "is not a directory").contains("install -d"));
    assert!(sandbox.is_empty());
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn the_cure_for_a_small_tmpfs_makes_room() {
    let sandbox = Sandbox::new();
    // The segment takes 8 GiB, so that huge pages cannot stand in. It is never made.
    let script = r#"set -e
        sudo() { "$@"; }
        mount -t tmpfs -o size=1m none "$1"
        doctor() { "$0" doctor --max-timers 67108864 --runtime-dir "$1"; }
        if report=$(doctor "$1"); then exit 9; fi
        eval "$(echo "$report" | sed -n 's/^ *\$ \(.*remount.*\)/\1/p')"
        doctor "$1"
    "#;
    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "--propagation=private", "bash", "-c", script]);
    let outcome = unshare.arg(env!("CARGO_BIN_EXE_shmtimer")).arg(sandbox.dir()).output().unwrap();
    assert!(outcome.status.success(), "{outcome:?}");
}

#[test]
fn nothing_advises_deleting_a_segment_that_is_in_use() {
    let sandbox = Sandbox::new();
    let (primary, client) = (sandbox.primary(), sandbox.client());
    // As a later release's segment looks.
    let version = &client.mapping().segment().tables.header.version;
    version.add(100);
    let report = sandbox.run("doctor");
    assert!(report.stdout.contains("format version") && !report.stdout.contains("remove"));
    version.sub(100);
    let log = primary.stop(Signal::SIGTERM).stderr;
    assert!(log.contains("stays") && !log.contains("remove"), "{log}");
}
