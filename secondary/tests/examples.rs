//! Runs each example as its reader would, and checks what it prints and what it leaves.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use shmtimer::Location;
use shmtimer_primary::{HugePages, PrimaryOptions};

fn cargo_run(runtime_dir: &Path, example: &str, flags: &[&str]) -> Output {
    Command::new(env!("CARGO"))
        .args(["run", "--quiet", "-p", "shmtimer", "--example", example, "--"])
        .args(flags)
        .env("SHMTIMER_RUNTIME_DIR", runtime_dir)
        .output()
        .unwrap()
}

fn lines(output: Output) -> Vec<String> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

/// The lines of a run that succeeds and leaves nothing behind.
fn run(example: &str, flags: &[&str]) -> Vec<String> {
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    let lines = lines(cargo_run(dir.path(), example, flags));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0, "{example} left files behind");
    lines
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

fn after<'a>(lines: &'a [String], prefix: &str) -> Vec<&'a str> {
    lines.iter().filter_map(|line| line.strip_prefix(prefix)).collect()
}

#[test]
fn timer_sample_repeats_twenty_times_while_a_one_shot_goes_round_the_lcores() {
    let lines = run("timer_sample", &["--second-ms", "60"]);
    let lcores: shmtimer::CoreMap = after(&lines, "primary on lcores ")[0].parse().unwrap();
    let periodic: Vec<_> = (0..=20).map(|count| format!("{count} on lcore 0")).collect();
    assert_eq!(after(&lines, "periodic "), periodic);

    let hops = after(&lines, "one-shot on lcore ");
    let round = lcores.lcores().iter().cycle().skip(1).map(|lcore| lcore.to_string());
    assert!(hops.len() > 3, "{hops:?}");
    assert_eq!(hops, round.take(hops.len()).collect::<Vec<_>>());
}

#[test]
fn timer_sample_takes_dpdk_flags_and_joins_a_running_primary() {
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    let cpu = nix::sched::sched_getcpu().unwrap();
    let sample = |proc_type| {
        let flags =
            format!("-l (3-5)@{cpu} -n 4 --file-prefix p --second-ms 10 --proc-type {proc_type}");
        cargo_run(dir.path(), "timer_sample", &flags.split(' ').collect::<Vec<_>>())
    };

    let alone = sample("secondary");
    assert_eq!(alone.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&alone.stderr).contains("no primary has made"));
    assert_eq!(lines(sample("auto"))[0], "primary on lcores 3-5");

    let options = PrimaryOptions::new().max_timers(64).huge_pages(HugePages::Never);
    let _primary = options.start(&Location::in_dir(dir.path(), "p").unwrap()).unwrap();
    let joined = lines(sample("AUTO"));
    assert_eq!(joined[0], "secondary on lcores 3-5");
    assert_eq!(after(&joined, "periodic 20 "), ["on lcore 3"]);
}

#[test]
fn service_core_fires_the_timers_of_both_workers_from_their_own_lists() {
    let lines = run("service_core", &[]);
    let mut workers = after(&lines, "worker: armed on lcores ");
    workers.sort_unstable();
    assert_eq!(workers, ["1-2", "3-4"]);
    assert_eq!(after(&lines, "service core: lcore "), ["5 polls lcores 1-4"]);

    let fired = after(&lines, "service core: flow ");
    assert_eq!(fired.len(), 12, "{fired:?}");
    for lcore in 1..=4 {
        let suffix = format!(" timed out on lcore {lcore}");
        let flows: Vec<_> = fired.iter().filter_map(|line| line.strip_suffix(&suffix)).collect();
        assert_eq!(flows, [1, 2, 3].map(|number| format!("{lcore}0{number}")));
    }
}

#[test]
fn periodic_printer_shows_one_timer_keeping_time_and_the_other_drifting() {
    let lines = run("periodic_printer", &[]);
    assert_eq!(lines.len(), 11);
    for line in &lines[1..] {
        let numbers: Vec<f64> = line.split(' ').filter_map(|word| word.parse().ok()).collect();
        let [tick, steady, _, drift] = numbers[..] else { panic!("{line}") };
        assert_eq!(steady, tick * 50.0);
        assert!(drift >= (tick - 1.0) * 2.0, "{line}");
    }
}

#[test]
fn event_adapter_times_out_the_silent_connections_only() {
    let lines = run("event_adapter", &[]);
    assert_eq!(after(&lines, "front end: "), ["armed 256 time-outs, cancelled 250"]);
    let silent = [0, 50, 100, 150, 200, 250].map(|number| format!("{number} timed out"));
    assert_eq!(after(&lines, "back end: connection "), silent);
    assert_eq!(after(&lines, "back end: closed "), ["6 connections, 0 pending"]);
}

#[test]
fn messages_reach_both_secondaries() {
    let expected = [
        "east: ping answered by 1",
        "east: the primary has stopped",
        "primary: 2 of 2 answered",
        "primary: 2 of 2 cannot dance",
        "primary: hello from east",
        "primary: hello from west",
        "primary: the pipe says \"east is well\"",
        "primary: the pipe says \"west is well\"",
        "west: ping answered by 1",
        "west: the primary has stopped",
    ];
    assert_eq!(sorted(run("messages", &[])), expected);
}

#[test]
fn tokio_timeouts_ends_each_race_and_leaves_no_timer() {
    let lines = run("tokio_timeouts", &[]);
    assert_eq!(lines[..2], ["the quick request was answered", "the stuck request timed out"]);
    assert_eq!(after(&lines, "heartbeat ").len(), 3);
    assert_eq!(after(&lines, "lease "), ["1 ran out", "2 ran out", "3 ran out"]);
    assert_eq!(lines.last().unwrap(), "0 timers are left");
}

#[test]
fn watchdog_reports_the_hung_worker_and_the_dead_one() {
    let expected = [
        "steady: finished",
        "supervisor: doomed died",
        "supervisor: sleepy hung, and is being killed",
    ];
    assert_eq!(sorted(run("watchdog", &[])), expected);
}
