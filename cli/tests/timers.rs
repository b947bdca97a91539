//! `arm`, `cancel`, `watch` and `load`.

mod common;

use std::fs::File;
use std::time::Duration;

use common::{Process, Sandbox, Signal, eventually};
use shmtimer::{Arm, Deadline};

#[test]
fn a_one_shot_reaches_its_watcher_and_is_then_freed() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let earliest = Deadline::now().as_nanos() + 50_000_000;
    let armed = sandbox.run("arm --after 50ms --callback jobs --arg 7");
    let id = armed.ok();
    assert_eq!((id.len(), &*armed.stderr), (16, ""));
    let fired = &sandbox.run("watch --callback jobs --count 1 --json").json_lines()[0];
    assert!(fired["event"] == "fired" && fired["id"] == id && fired["arg"] == 7, "{fired}");
    let deadline = fired["deadline_ns"].as_u64().unwrap();
    assert!((earliest..=Deadline::now().as_nanos()).contains(&deadline));
    assert_eq!(sandbox.allocated(), 0);
    sandbox.run(&format!("arm --after 1s --id {id}")).fails(1, &[id, "stale", "leave out --id"]);
    sandbox.run(&format!("cancel {id}")).fails(1, &[id, "stale"]);
}

#[test]
fn a_watchdog_is_pushed_back_and_keeps_its_callback_and_argument() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let armed = sandbox.run("arm --after 1ms --callback dog --arg 7");
    let id = armed.ok();
    assert_eq!(sandbox.run(&format!("arm --id {id} --after 1h")).ok(), id);
    let watcher = sandbox.spawn("watch --callback dog --count 1");
    let left = sandbox.client().remaining(id.parse().unwrap()).unwrap().unwrap();
    assert!(left > Duration::from_secs(3000));
    sandbox.run(&format!("arm --id {id} --after 1ms")).ok();
    assert!(watcher.finish().ok().starts_with(&format!("{id} fired, arg 7, ")));
    assert_eq!(sandbox.allocated(), 0);
}

#[test]
fn re_arming_neither_frees_nor_moves_an_applications_timer() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let (client, later) = (sandbox.client(), Arm::after(Duration::from_secs(3600)));
    let id = client.arm_detached(client.served_slot().unwrap(), later).unwrap();
    sandbox.run(&format!("arm --id {id} --after 0s")).ok();
    sandbox.run("watch --count 1").ok();
    client.reset(id, later).unwrap();
    sandbox.run(&format!("arm --id {id} --after 0s")).fails(1, &["application's slot"]);
}

#[test]
fn a_periodic_timer_follows_its_policy_until_cancelled() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    for (flags, merges) in [("", true), ("--missed-ticks catch-up --backlog 1h", false)] {
        let armed = sandbox.run(&format!("arm --every 2ms {flags}"));
        std::thread::sleep(Duration::from_millis(20));
        let ticks = sandbox.run("watch --count 3 --json").json_lines();
        assert_eq!((ticks.len(), ticks[0]["missed"] != 0), (3, merges));
        assert_eq!(sandbox.run(&format!("cancel {}", armed.ok())).ok(), "cancelled");
        assert_eq!(sandbox.allocated(), 0);
    }
}

#[test]
fn watch_takes_no_more_than_its_count() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    for arg in 1..=3 {
        sandbox.run(&format!("arm --after 0s --arg {arg}")).ok();
    }
    for arg in 1..=3 {
        let fired = sandbox.run("watch --count 1 --json").json_lines();
        assert!(fired.len() == 1 && fired[0]["arg"] == arg && fired[0]["redelivered"] == false);
    }
}

#[test]
fn what_cannot_be_printed_is_not_lost() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let to_full_disk = |args| {
        let full = File::options().write(true).open("/dev/full").unwrap();
        Process::spawn(sandbox.command(args).stdout(full)).finish()
    };
    to_full_disk("arm --after 1h").fails(1, &["standard output"]);
    assert_eq!(sandbox.allocated(), 0);
    let armed = sandbox.run("arm --after 0s");
    to_full_disk("watch").fails(1, &["standard output"]);
    let fired = &sandbox.run("watch --count 1 --json").json_lines()[0];
    assert!(fired["id"] == armed.ok() && fired["redelivered"] == true, "{fired}");
}

#[test]
fn a_callback_has_one_watcher_which_ctrl_c_ends_quietly() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    let mut watcher = sandbox.spawn("watch");
    sandbox.run("arm --after 0s").ok();
    watcher.line();
    sandbox.run("watch").fails(1, &[&watcher.pid().to_string(), "subscribes"]);
    let outcome = watcher.stop(Signal::SIGINT);
    assert_eq!((outcome.ok(), &*outcome.stderr), ("", ""));
    primary.stop(Signal::SIGINT).ok();
    assert!(sandbox.is_empty());
}

#[test]
fn load_reports_what_the_segment_counted_and_leaves_no_timer() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let cpu = nix::sched::sched_getcpu().unwrap();
    let mut load = sandbox.spawn(&format!("load --timers 101 --for 1h -l (0-1)@{cpu}"));
    assert!(load.line().starts_with("ready: 101 timers"));
    assert_eq!(sandbox.allocated(), 101);
    let client = sandbox.client();
    let armed =
        |name| client.callback_stats(client.register_callback(name).unwrap()).unwrap().armed;
    eventually("both threads work", || armed("load.0") > 0 && armed("load.1") > 0);
    assert_eq!(sandbox.run("check").ok(), "ok");
    let report = load.stop(Signal::SIGINT);
    let total = armed("load.0") + armed("load.1");
    assert!(report.ok().contains(&format!("operations/s: {total} armed")), "{report:?}");
    assert_eq!(sandbox.allocated(), 0);

    assert!(sandbox.run("load --for 20ms").ok().contains("operations/s"));
    sandbox.run("load --timers 1001").fails(1, &["1000 timers", "--max-timers"]);
}

#[test]
fn passing_commands_leave_the_low_lcores_to_programs() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let (mut watch, mut load) = (sandbox.spawn("watch"), sandbox.spawn("load --timers 1"));
    load.line();
    let armed = sandbox.run("arm --after 0s --log-level debug");
    watch.line();
    assert!(armed.stderr.contains("with lcores 12"), "{armed:?}");
    let cpu = nix::sched::sched_getcpu().unwrap();
    sandbox.run(&format!("worker -l (0-123)@{cpu}")).ok();
}

#[test]
fn durations_are_taken_as_programs_print_them() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary_with("--wake-margin 1e-05s");
    sandbox.run("arm --wait .5s --after 1e-05s --every 0.30000000000000004s").ok();
    let status = &sandbox.run("status --json --timers").json_lines()[0];
    assert_eq!(status["soonest"][0]["period_ns"], 300_000_001);
    let mut worker = sandbox.spawn("worker");
    worker.write("{\"op\":\"arm\",\"id\":1,\"after\":\"1.0E-5s\"}\n");
    assert!(worker.finish().ok().contains("fired"));
}
