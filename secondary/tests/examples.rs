//! Runs each example as its reader would, and checks what it prints and what it leaves.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Output};

use nix::unistd::geteuid;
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

#[test]
fn sessions_are_found_pushed_back_and_cancelled_after_a_kill() {
    let expected = [
        r#"first gateway: opened ["amber", "blue", "coral"]"#,
        "supervisor: the first gateway is gone, as planned (a peer ended with signal: 9 (SIGKILL))",
        r#"second gateway: found ["amber", "blue", "coral"]"#,
        "second gateway: extended amber, and cancelled coral",
        "second gateway: closing blue",
        "second gateway: closing amber",
    ];
    assert_eq!(run("sessions", &[]), expected);
}

#[test]
fn consumer_pool_retries_drops_and_takes_over_jobs() {
    let lines = run("consumer_pool", &[]);
    let history = |job: &str| -> (Vec<_>, Vec<_>) {
        let steps = after(&lines, &format!("{job}: attempt "));
        steps.into_iter().map(|step| step.split_once(" in ").unwrap()).unzip()
    };
    for job in ["a", "b", "c", "d", "e", "f"] {
        assert_eq!(history(job).0, ["1 begun", "1 done"], "{job}");
    }
    assert_eq!(history("flaky").0, ["1 begun", "2 begun", "2 done"]);
    assert_eq!(history("poisonous").0, ["1 begun", "2 begun", "3 begun", "4 dropped"]);
    let (steps, consumers) = history("fatal");
    assert_eq!(steps, ["1 begun", "2 begun", "2 done"]);
    assert_ne!(consumers[0], consumers[1]);
    assert_eq!(lines.last().unwrap(), "no job is left");
}

const NOBODY: u32 = 65534;

/// One worker armed the job, each tick ran once, and all the work was done as `user`.
fn assert_prefork_served_as(user: u32, lines: &[String]) {
    let said = |text| lines.iter().filter(|line| line.ends_with(text)).count();
    assert_eq!((said("armed the job"), said("found the job")), (1, 2), "{lines:?}");
    assert_eq!(after(lines, "client: served by user "), [user.to_string()]);

    let runs =
        lines.iter().filter_map(|line| line.split_once("as user ")?.1.split_once(", due at "));
    let (users, mut ticks): (Vec<_>, Vec<u64>) =
        runs.map(|(user, due)| (user, due.trim_end_matches(" ns").parse::<u64>().unwrap())).unzip();
    assert!(users.len() >= 6 && users.iter().all(|&ran| ran == user.to_string()), "{lines:?}");
    ticks.sort_unstable();
    let mut gaps = ticks.windows(2).map(|pair| pair[1] - pair[0]);
    assert!(gaps.all(|gap| gap != 0 && gap % 50_000_000 == 0), "{ticks:?}");
}

#[test]
fn prefork_workers_share_one_periodic_job() {
    let user = if geteuid().is_root() { NOBODY } else { geteuid().as_raw() };
    assert_prefork_served_as(user, &run("prefork", &[]));
}

#[test]
#[ignore = "needs root"]
fn prefork_gives_up_root_and_also_runs_without_it() {
    assert!(geteuid().is_root());
    assert_prefork_served_as(NOBODY, &run("prefork", &[]));

    // Another user may be unable to reach the build, so Cargo's "runner" copies the program out.
    let (programs, dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir_in("/dev/shm").unwrap());
    let copy = format!("target.'cfg(unix)'.runner = ['install', '-t', {:?}]", programs.path());
    let flags = ["run", "--quiet", "-p", "shmtimer", "--example", "prefork", "--config", &copy];
    assert!(Command::new(env!("CARGO")).args(flags).status().unwrap().success());
    let user = 54321;
    fs::set_permissions(&programs, Permissions::from_mode(0o755)).unwrap();
    std::os::unix::fs::chown(&dir, Some(user), Some(user)).unwrap();
    let mut program = Command::new(programs.path().join("prefork"));
    program.uid(user).gid(user).env("SHMTIMER_RUNTIME_DIR", dir.path());
    assert_prefork_served_as(user, &lines(program.output().unwrap()));
}
