//! The JSON worker.

mod common;

use std::collections::HashSet;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use common::{Process, Sandbox, Signal, eventually};
use serde_json::{Value, json};
use shmtimer::Deadline;

fn start(sandbox: &Sandbox, flags: &str) -> Process {
    let mut worker = sandbox.spawn(&format!("worker {flags}"));
    assert_eq!(worker.json()["event"], "ready");
    worker
}

fn ask(worker: &mut Process, request: Value) -> Value {
    worker.write(format!("{request}\n"));
    worker.json()
}

#[test]
fn a_timer_fires_with_its_id_and_argument_and_not_early() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut worker = start(&sandbox, "");
    for id in [json!("a\"\n\u{2028}\u{1b}é"), json!(7)] {
        let earliest = Deadline::now().as_nanos() + 30_000_000;
        let answer = ask(&mut worker, json!({"op":"arm", "id":id, "after":"30ms", "arg":u64::MAX}));
        let deadline = answer["deadline_ns"].as_u64().unwrap();
        assert_eq!(answer, json!({"ok":true, "id":id, "deadline_ns":deadline}));
        let line = worker.line();
        assert!((earliest..=Deadline::now().as_nanos()).contains(&deadline));
        assert!(!line.contains(['\u{2028}', '\u{1b}']));
        let fired = json!({"event":"fired", "id":id, "arg":u64::MAX, "deadline_ns":deadline,
            "missed":0, "redelivered":false, "attempt":1, "key":null});
        assert_eq!(line.parse::<Value>().unwrap(), fired);
        assert_eq!(ask(&mut worker, json!({"op":"cancel", "id":id}))["cancelled"], false);
        assert_eq!(sandbox.allocated(), 0);
    }
}

#[test]
fn the_same_id_re_arms_and_the_end_of_input_waits() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut worker = start(&sandbox, "");
    ask(&mut worker, json!({"op":"arm", "id":"a", "every":"1h", "arg":1}));
    worker.write(r#"{"op":"arm","id":"a","after":"100ms","arg":2}"#);
    let outcome = worker.finish();
    outcome.ok();
    let lines = outcome.json_lines();
    assert_eq!((lines.len(), &lines[1]["arg"]), (2, &json!(2)));
}

#[test]
fn each_arming_ends_once_however_close_the_cancel() {
    const ROUNDS: u64 = 5000;
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary_with("--max-timers 8");
    let mut worker = start(&sandbox, "");
    let mut ended = HashSet::new();
    for id in 0..ROUNDS {
        let arm = json!({"op":"arm", "id":id, "after":format!("{}us", id % 50)});
        let cancel = json!({"op":"cancel", "id":id});
        // Sent together, the cancel often finds the expiry in the queue.
        if id % 2 == 0 {
            worker.write(format!("{arm}\n{cancel}\n"));
            assert_eq!(worker.json()["ok"], true);
        } else {
            assert_eq!(ask(&mut worker, arm)["ok"], true);
            worker.write(format!("{cancel}\n"));
        }
        loop {
            let line = worker.json();
            if line["event"] == "fired" || line["cancelled"] == true {
                assert!(ended.insert(line["id"].as_u64().unwrap()), "{line} is a second end");
            }
            if line["ok"] == true {
                break;
            }
        }
    }
    assert_eq!(worker.finish().ok(), "");
    assert_eq!(ended.len() as u64, ROUNDS);
}

#[test]
fn a_bad_line_is_named_and_the_worker_goes_on() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary_with("--max-timers 1");
    let mut worker = start(&sandbox, "");
    worker.write("\u{feff}{\"op\":\"arm\",\"id\":\"a\",\"after\":\"1h\",\"evry\":\"1s\"}\r\n\r\n");
    assert_eq!(worker.json()["ignored"], json!(["evry"]));
    let cases: [(&[u8], _); 4] = [
        (b"hello", "JSON object"),
        (br#"{"op":"arm","id":"a","after":200}"#, "needs a unit"),
        (b"\xe9", "UTF-8"),
        (br#"{"op":"arm","id":"b","after":"1s"}"#, "--max-timers"),
    ];
    for (number, (line, cause)) in (3..).zip(cases) {
        worker.write([line, b"\n"].concat());
        let refusal = worker.json();
        assert_eq!((&refusal["ok"], &refusal["line"]), (&json!(false), &json!(number)));
        assert!(refusal["error"].as_str().unwrap().contains(cause), "{refusal}");
    }
    assert_eq!(ask(&mut worker, json!({"op":"cancel", "id":"a"}))["cancelled"], true);
    worker.finish().fails(1, &["4 requests failed", "line 3"]);
}

#[test]
fn an_oversized_line_is_refused_before_its_end_and_not_held() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut worker = start(&sandbox, "");
    let status = format!("/proc/{}/status", worker.pid());
    let peak_kib = || -> usize {
        let status = std::fs::read_to_string(&status).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse().unwrap()
    };
    let before = peak_kib();
    worker.write(vec![b'x'; 16 << 20]);
    assert!(worker.json()["error"].as_str().unwrap().contains("65536 bytes"));
    worker.write("\n");
    assert_eq!(ask(&mut worker, json!({}))["line"], 2);
    assert!(peak_kib() < before + 8 * 1024);
}

#[test]
fn each_policy_accounts_for_the_ticks_of_a_pause() {
    const PERIOD: u64 = 5_000_000;
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    for policy in ["skip", "catch-up", "delay"] {
        let mut worker = start(&sandbox, "");
        let arm =
            json!({"op":"arm", "id":"t", "every":"5ms", "missed_ticks":policy, "backlog":"1h"});
        let mut next = ask(&mut worker, arm)["deadline_ns"].as_u64().unwrap();
        worker.signal(Signal::SIGSTOP);
        std::thread::sleep(Duration::from_millis(100));
        worker.signal(Signal::SIGCONT);
        let (end, mut missed, mut in_phase) = (Deadline::now().as_nanos() + 2 * PERIOD, 0, true);
        let mut deadline = 0;
        while deadline < end {
            let tick = worker.json();
            let merged = tick["missed"].as_u64().unwrap();
            deadline = tick["deadline_ns"].as_u64().unwrap();
            in_phase &= deadline == next;
            (next, missed) = (deadline + (1 + merged) * PERIOD, missed + merged);
        }
        assert_eq!((missed > 0, in_phase), (policy != "catch-up", policy != "delay"), "{policy}");
    }
}

#[test]
fn a_periodic_timer_outlasts_the_input_and_a_signal_frees_it() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let script = sandbox.dir().join("script");
    std::fs::write(&script, r#"{"op":"arm","id":"t","every":"5ms"}"#).unwrap();
    let script = std::fs::File::open(script).unwrap();
    let mut worker = Process::spawn(sandbox.command("worker").stdin(script));
    worker.logged("goes on until Ctrl-C");
    assert!((0..10).map(|_| worker.json()).skip(2).all(|line| line["event"] == "fired"));
    assert_eq!(worker.stop(Signal::SIGINT).status.signal(), Some(Signal::SIGINT as i32));
    assert_eq!(sandbox.allocated(), 0);
}

#[test]
fn its_timers_die_with_it() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut worker = start(&sandbox, "");
    ask(&mut worker, json!({"op":"arm", "id":"a", "after":"1h"}));
    assert_eq!(sandbox.allocated(), 1);
    worker.stop(Signal::SIGKILL);
    eventually("the timer is reclaimed", || sandbox.allocated() == 0);
}

#[test]
fn it_does_not_wait_for_a_timer_that_another_process_has_stopped() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut worker = start(&sandbox, "");
    ask(&mut worker, json!({"op":"arm", "id":"a", "after":"1h"}));
    let client = sandbox.client();
    client.stop_all(client.served_slot().unwrap(), shmtimer::Lcores::ALL, |_, _| {}).unwrap();
    assert_eq!(worker.finish().ok(), "");
}

#[test]
fn an_lcore_has_one_worker_which_others_can_send_timers_to() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let cpu = nix::sched::sched_getcpu().unwrap();
    let mut worker = sandbox.spawn(&format!("worker --lcores (5-6)@{cpu} -n 4"));
    assert_eq!(worker.json(), json!({"event":"ready", "lcores":[5, 6], "callback":"worker.5"}));
    sandbox.run(&format!("worker -l 6@{cpu}")).fails(1, &["lcore 6", &worker.pid().to_string()]);
    let armed = sandbox.run("arm --after 1ms --callback worker.5");
    assert_eq!(worker.json()["id"], armed.ok());
}

#[test]
fn auto_embeds_a_primary_only_if_there_is_none() {
    let sandbox = Sandbox::new();
    let cpu = nix::sched::sched_getcpu().unwrap();
    let mut first = start(&sandbox, &format!("--proc-type Auto -l 127@{cpu}"));
    first.logged("this process is the primary");
    let mut second = start(&sandbox, "--proc-type auto");
    ask(&mut second, json!({"op":"arm", "id":"a", "after":"1ms"}));
    let outcome = second.finish();
    assert!(outcome.ok().contains("fired") && outcome.stderr.is_empty(), "{outcome:?}");
    sandbox.run("worker --proc-type primary").fails(1, &["already running"]);
    first.stop(Signal::SIGTERM);
    assert!(sandbox.is_empty());
}

#[test]
fn it_can_wait_for_a_primary_and_says_when_that_goes_and_returns() {
    let sandbox = Sandbox::new();
    let mut worker = sandbox.spawn("worker --wait 1m");
    std::thread::sleep(Duration::from_millis(100));
    let primary = sandbox.primary();
    assert_eq!(worker.json()["event"], "ready");
    ask(&mut worker, json!({"op":"arm", "id":"a", "after":"0s"}));
    assert_eq!(worker.json()["event"], "fired");
    primary.stop(Signal::SIGKILL);
    worker.logged("no primary is running");
    ask(&mut worker, json!({"op":"arm", "id":"b", "after":"1ms"}));
    let _successor = sandbox.primary();
    assert_eq!(worker.json()["id"], "b");
    worker.logged("a primary is running now");
}
