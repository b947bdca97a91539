//! The demo.

mod common;

use std::collections::HashSet;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

use common::{Process, Sandbox, Signal};
use nix::unistd::Pid;
use serde_json::Value;
use shmtimer::Lcores;

const WORKERS: usize = 4;

/// Reads on until all the workers have introduced themselves.
fn worker_pids(demo: &mut Process) -> Vec<i32> {
    let lines = std::iter::repeat_with(|| demo.line()).filter(|line| line.contains(" armed "));
    let pid = |line: String| line.split_once("(pid ")?.1.split_once(',')?.0.parse().ok();
    lines.take(WORKERS).map(|line| pid(line).unwrap()).collect()
}

#[test]
fn timers_cross_between_four_processes_and_nothing_is_left() {
    let sandbox = Sandbox::new();
    let mut demo = sandbox.spawn("demo");
    let pids: HashSet<_> = worker_pids(&mut demo).into_iter().chain([demo.pid() as i32]).collect();
    assert_eq!(pids.len(), WORKERS + 1);
    let outcome = demo.finish();
    let report = outcome.ok();
    for route in ["alice  bob  ", "bob    carol", "carol  dave ", "dave   alice"] {
        assert!(report.contains(&format!("{route}    502")), "{report}");
    }
    assert!(report.lines().last().unwrap().starts_with("ok"), "{report}");
    assert!(sandbox.is_empty());
}

#[test]
fn each_worker_arms_on_its_own_list_of_one_slot_that_one_core_serves() {
    let sandbox = Sandbox::new();
    let mut demo = sandbox.spawn("demo");
    let pids = worker_pids(&mut demo);
    // While the demo is paused it cannot remove its segment.
    demo.signal(Signal::SIGSTOP);
    let dir = sandbox.dir().read_dir().unwrap().next().unwrap().unwrap().file_name();
    let prefix = dir.to_str().unwrap().strip_prefix("shmtimer-").unwrap();
    let status = sandbox.run(&format!("status --json --file-prefix {prefix}"));
    demo.signal(Signal::SIGCONT);
    let status: Value = serde_json::from_str(status.ok()).unwrap();

    let all = |array: &Value| array.as_array().unwrap().clone().into_iter();
    let armed = |figures: &Value| figures["armed"].as_u64().unwrap();
    let only_lcore = |pid: i32| {
        let process = all(&status["processes"]).find(|process| process["pid"] == pid).unwrap();
        assert_eq!(all(&process["lcores"]).len(), 1, "{process}");
        process["lcores"][0].as_u64().unwrap()
    };
    let slots: Vec<_> = all(&status["slots"]).filter(|slot| armed(slot) > 0).collect();
    let [slot] = &slots[..] else { panic!("the timers are not in one slot: {slots:?}") };
    assert_eq!(slot["kind"], "served");
    let lists: Vec<_> = all(&slot["lists"]).filter(|list| armed(list) > 0).collect();
    let used: HashSet<_> = lists.iter().map(|list| list["lcore"].as_u64().unwrap()).collect();
    assert_eq!(used.len(), WORKERS, "{slot}");
    assert_eq!(used, pids.into_iter().map(only_lcore).collect());
    assert!(lists.iter().all(|list| armed(list) >= 1000), "{slot}");

    let service = only_lcore(demo.pid() as i32);
    let lists = Lcores::from_bits(used.iter().map(|lcore| 1 << lcore).sum());
    let claim = format!("lcore {service}, fired lists {lists} of served slot {}", slot["index"]);
    let outcome = demo.finish();
    assert!(outcome.ok().contains(&claim), "{claim:?} in {outcome:?}");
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
