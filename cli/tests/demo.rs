//! The demo.

mod common;

use std::collections::HashSet;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

use common::{Process, Sandbox, Signal};
use nix::unistd::Pid;

/// Reads on until both workers have introduced themselves.
fn worker_pids(demo: &mut Process) -> Vec<i32> {
    let lines = std::iter::repeat_with(|| demo.line()).filter(|line| line.contains(" armed "));
    let pid = |line: String| line.split_once("(pid ")?.1.split_once(',')?.0.parse().ok();
    lines.take(2).map(|line| pid(line).unwrap()).collect()
}

#[test]
fn timers_cross_between_two_processes_and_nothing_is_left() {
    let sandbox = Sandbox::new();
    let mut demo = sandbox.spawn("demo");
    let pids: HashSet<_> = worker_pids(&mut demo).into_iter().chain([demo.pid() as i32]).collect();
    assert_eq!(pids.len(), 3);
    let outcome = demo.finish();
    let report = outcome.ok();
    assert!(report.contains("alice  bob     1003") && report.contains("bob    alice   1003"));
    assert!(report.lines().last().unwrap().starts_with("ok"), "{report}");
    assert!(sandbox.is_empty());
}

#[test]
fn a_signal_leaves_no_process_and_no_file() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let sandbox = Sandbox::new();
        let mut demo = sandbox.spawn("demo");
        let pids = worker_pids(&mut demo);
        let outcome = demo.stop(signal);
        assert_eq!(outcome.status.signal(), Some(signal as i32), "{outcome:?}");
        assert!(!outcome.stderr.contains("error") && sandbox.is_empty(), "{outcome:?}");
        assert!(pids.iter().all(|pid| !Path::new(&format!("/proc/{pid}")).exists()));
    }
}

#[test]
fn it_fails_and_cleans_up_if_a_worker_dies() {
    let sandbox = Sandbox::new();
    let mut demo = sandbox.spawn("demo");
    nix::sys::signal::kill(Pid::from_raw(worker_pids(&mut demo)[0]), Signal::SIGKILL).unwrap();
    demo.finish().fails(1, &["ended too soon"]);
    assert!(sandbox.is_empty());
}
