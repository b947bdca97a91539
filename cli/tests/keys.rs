//! Keys, times of day, `list` and shared watchers, on the command line and in the worker.

mod common;

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use common::{Outcome, Process, Sandbox, Signal, eventually};
use serde_json::{Value, json};
use shmtimer::{Arm, Deadline};

const HOUR: Duration = Duration::from_secs(3600);

fn list(sandbox: &Sandbox) -> Vec<Value> {
    let outcome = sandbox.run("list --json");
    outcome.ok();
    outcome.json_lines()
}

fn with_key(sandbox: &Sandbox, args: &str, key: &[u8]) -> Outcome {
    Process::spawn(sandbox.command(args).arg("--key").arg(OsStr::from_bytes(key))).finish()
}

fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_nanos(time).to_string()
}

/// Asserts that a deadline is at this time of day, to the minute.
#[track_caller]
fn assert_due_at(deadline_ns: &Value, time: SystemTime) {
    let due = Deadline::from_nanos(deadline_ns.as_u64().unwrap());
    let due = SystemTime::now() + due.saturating_duration_since(Deadline::now());
    let error = due.duration_since(time).unwrap_or_else(|early| early.duration());
    assert!(error < Duration::from_secs(60), "it is off by {error:?}");
}

#[test]
fn a_key_is_armed_left_alone_pushed_back_delivered_and_cancelled() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let arm = |flags: &str| sandbox.run(&format!("arm --callback dog --key -k {flags}"));
    let armed = arm("--after 1h --arg 1 --if-absent");
    let (id, before) = (armed.ok(), list(&sandbox));
    assert_eq!(arm("--after 0s --arg 2 --if-absent").ok(), id);
    assert_eq!(list(&sandbox), before);
    sandbox.run(&format!("arm --id {id} --after 0s --callback cat")).fails(1, &["has a key"]);
    assert_eq!(arm("--after 0s --arg 3").ok(), id);
    let fired = &sandbox.run("watch --callback dog --count 1 --json").json_lines()[0];
    assert!(fired["id"] == id && fired["key"] == "-k" && fired["arg"] == 3, "{fired}");
    assert_eq!((&fired["attempt"], sandbox.allocated()), (&json!(1), 0));

    arm("--every 1h").ok();
    sandbox.run("cancel --key -k").fails(1, &[r#""default" has no key "-k""#, "shmtimer list"]);
    assert_eq!(sandbox.run("cancel --key -k --callback dog").ok(), "cancelled");
    assert_eq!(sandbox.allocated(), 0);
}

#[test]
fn flags_that_do_not_go_together_are_refused() {
    let sandbox = Sandbox::new();
    for (args, cause) in [
        ("arm --after 1s --if-absent", "--key"),
        ("arm --after 1s --key k --id 0000000000000001", "cannot be used with"),
        ("arm --after 1s --at 2030-01-31T17:00:00Z", "cannot be used with"),
        ("arm --at 2030-01-31T17:00:00", "time zone"),
        ("arm --after 1s --key=", "1 to 64 bytes"),
        ("cancel 0000000000000001 --key k", "cannot be used with"),
        ("cancel --callback dog", "required"),
    ] {
        sandbox.run(args).fails(2, &[cause]);
    }
    with_key(&sandbox, "cancel", &[b'x'; 65]).fails(2, &["not 65"]);
}

#[test]
fn a_key_is_any_bytes_and_is_printed_as_text() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let key = b"\x1b[2J\n\"\\\xff \xe2\x80\xae\xc3\xa9";
    let quoted = r#""\u{1b}[2J\n\"\\\xff \u{202e}é""#;
    let is_text = |text: &str| !text.trim_end().contains(['\u{1b}', '\n', '\u{202e}']);
    let refusal = with_key(&sandbox, "cancel", key);
    refusal.fails(1, &[quoted]);
    assert!(is_text(&refusal.stderr));

    with_key(&sandbox, "arm --every 1ms", key).ok();
    for command in ["list", "watch --count 1"] {
        let (text, json) = (sandbox.run(command), sandbox.run(&format!("{command} --json")));
        assert!(text.ok().contains(quoted) && is_text(text.ok()) && is_text(json.ok()), "{text:?}");
        let line = &json.json_lines()[0];
        assert_eq!(line["key"], *String::from_utf8_lossy(key));
        assert_eq!(line["key_hex"], "1b5b324a0a225cff20e280aec3a9");
    }
    assert_eq!(with_key(&sandbox, "cancel", key).ok(), "cancelled");
}

#[test]
fn a_time_of_day_is_a_deadline_and_a_past_one_is_due_at_once_or_sets_the_phase() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let now = SystemTime::now();
    sandbox.run(&format!("arm --at {}", rfc3339(now + HOUR))).ok();
    sandbox.run(&format!("arm --at {} --every 24h", rfc3339(now - 45 * HOUR))).ok();
    sandbox.run("arm --at 9999-12-31T23:59:59Z").ok();
    let timers = list(&sandbox);
    assert_due_at(&timers[0]["deadline_ns"], now + HOUR);
    assert_due_at(&timers[1]["deadline_ns"], now + 3 * HOUR);

    for time in [now + Duration::from_millis(300), SystemTime::UNIX_EPOCH] {
        let armed = sandbox.run(&format!("arm --at {}", rfc3339(time)));
        assert!(sandbox.run("watch --count 1").ok().starts_with(armed.ok()));
        assert!(SystemTime::now() >= time);
    }
}

#[test]
fn list_has_every_field_and_its_own_advice_frees_what_it_shows() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    assert_eq!(sandbox.run("list").ok(), "");
    let (client, armed) =
        (sandbox.client(), sandbox.run("arm --key k --callback jobs --every 1h --arg 7"));
    let (idle, jobs) = (client.timer().unwrap(), client.register_callback("jobs").unwrap());
    let deadline = client.deadline(armed.ok().parse().unwrap()).unwrap().unwrap().as_nanos();
    let timers = list(&sandbox);
    let keyed = json!({"id":armed.ok(), "key":"k", "stage":"waiting", "callback":"jobs", "arg":7,
        "deadline_ns":deadline, "period_ns":HOUR.as_nanos() as u64, "owner":null,
        "slot":client.served_slot().unwrap().index(), "lcore":timers[0]["lcore"].as_u64().unwrap()});
    let owned = json!({"id":idle.id().to_string(), "key":null, "stage":"idle", "callback":null,
        "arg":null, "deadline_ns":null, "period_ns":null, "slot":null, "lcore":null,
        "owner":std::process::id()});
    assert_eq!(timers, [keyed, owned]);

    let stopped = client.arm_detached(client.plain_slot(), Arm::now().callback(jobs)).unwrap();
    client.stop(stopped).unwrap();
    let help = sandbox.run("list --help");
    let advice = help.ok().lines().find(|line| line.contains("xargs")).unwrap();
    let advice = advice.replace("NAME", "jobs").replace("shmtimer", env!("CARGO_BIN_EXE_shmtimer"));
    let freed = Process::spawn(sandbox.program("sh").args(["-c", &advice])).finish();
    assert_eq!(freed.ok(), format!("{} cancelled\n{stopped} not pending", armed.ok()));
    assert_eq!(list(&sandbox), timers[1..]);
}

#[test]
fn cancel_frees_every_id_that_it_can_and_names_the_rest() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let [a, b] = [(); 2].map(|()| sandbox.run("arm --after 1h").ok().to_owned());
    let outcome = sandbox.run(&format!("cancel {a} {a} {b}"));
    outcome.fails(1, &["1 timer could not be found", &a]);
    assert_eq!(outcome.stdout, format!("{a} cancelled\n{a} stale\n{b} cancelled\n"));
    assert_eq!(sandbox.allocated(), 0);
}

#[test]
fn list_is_streamed_from_a_grown_segment_holds_up_nobody_and_ends_quietly_with_its_pipe() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    sandbox.run("resize --max-timers 5000").ok();
    let client = sandbox.client();
    let arm = |n: u32| client.arm_key(client.plain_slot(), n.to_string(), Arm::now()).unwrap();
    (0..4999).for_each(|n| _ = arm(n));
    let last = arm(4999);
    let started = || {
        let mut child = sandbox.command("list --json").spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        lines.next().unwrap().unwrap();
        (child, lines)
    };
    let (child, lines) = started();
    drop(lines);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");

    // The pipe is too small for all, so the last timer is read only after it has gone.
    let (mut child, lines) = started();
    client.free_timer(last).unwrap();
    assert_eq!(lines.count(), 4998);
    assert!(child.wait().unwrap().success());
}

#[test]
fn shared_watchers_split_the_expiries_and_keep_an_exclusive_one_out() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let watchers = [(); 2].map(|()| sandbox.spawn("watch --shared --count 2 --json"));
    let client = sandbox.client();
    eventually("both subscribe", || {
        let status = sandbox.run("status --json").json_lines().remove(0);
        status["callbacks"][0]["subscribers"].as_array().unwrap().len() == 2
    });
    sandbox.run("watch").fails(1, &["subscribes", "shared"]);
    for arg in 0..4 {
        client.arm_detached(client.served_slot().unwrap(), Arm::now().arg(arg)).unwrap();
    }
    let fired = watchers.into_iter().flat_map(|watcher| watcher.finish().json_lines());
    let mut args: Vec<_> = fired.map(|line| line["arg"].as_u64().unwrap()).collect();
    args.sort_unstable();
    assert_eq!(args, [0, 1, 2, 3]);
}

fn worker(sandbox: &Sandbox) -> Process {
    let mut worker = sandbox.spawn("worker");
    assert_eq!(worker.json()["event"], "ready");
    worker
}

fn ask(worker: &mut Process, request: Value) -> Value {
    worker.write(format!("{request}\n"));
    worker.json()
}

#[test]
fn a_workers_keys_outlive_it_and_its_successor_finds_them() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let (mut first, time) = (worker(&sandbox), SystemTime::now() + HOUR);
    let arm = json!({"op":"arm", "key":"job\n7", "callback":"lease", "at":rfc3339(time), "if_absent":true});
    let mut answer = ask(&mut first, arm.clone());
    assert!(answer["armed"] == true && answer["key"] == "job\n7", "{answer}");
    assert_due_at(&answer["deadline_ns"], time);
    first.stop(Signal::SIGKILL);

    let mut second = worker(&sandbox);
    answer["armed"] = false.into();
    assert_eq!(ask(&mut second, arm), answer);
    for (callback, cancelled) in [("unknown", false), ("lease", true), ("lease", false)] {
        let cancel = json!({"op":"cancel", "key":"job\n7", "callback":callback});
        assert_eq!(
            ask(&mut second, cancel),
            json!({"ok":true, "key":"job\n7", "cancelled":cancelled})
        );
    }
    ask(&mut second, json!({"op":"arm", "key":7, "every":"1h"}));
    assert_eq!(second.finish().ok(), "");
    assert_eq!(sandbox.run("cancel --key 7").ok(), "cancelled");
}

#[test]
fn beside_an_id_or_a_delay_the_workers_new_fields_are_still_ignored() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut worker = worker(&sandbox);
    for when in ["after", "every"] {
        let arm = json!({"op":"arm", "id":"a", when:"1h", "at":"1970-01-01T00:00:00Z",
            "callback":"c", "if_absent":true, "key":"k"});
        let answer = ask(&mut worker, arm);
        assert_eq!(answer["ignored"], json!(["at", "callback", "if_absent", "key"]));
        assert_due_at(&answer["deadline_ns"], SystemTime::now() + HOUR);
    }
    let timers = list(&sandbox);
    assert!(timers.len() == 1 && timers[0]["key"].is_null() && timers[0]["owner"] == worker.pid());
    let answer = ask(&mut worker, json!({"op":"cancel", "id":"a", "key":"k"}));
    assert_eq!(answer, json!({"ok":true, "id":"a", "cancelled":true, "ignored":["key"]}));

    ask(&mut worker, json!({"op":"arm", "id":"b", "at":"1970-01-01T00:00:00Z"}));
    assert_eq!(worker.json()["id"], "b");
    for (request, cause) in [
        (json!({"op":"arm", "key":"x".repeat(65), "after":"1s"}), "1 to 64 bytes"),
        (json!({"op":"arm", "key":"k", "at":"17:00"}), "2030-01-31T17:00:00Z"),
        (json!({"op":"arm", "key":"k", "after":"1s", "if_absent":"perhaps"}), "true or false"),
    ] {
        assert!(ask(&mut worker, request)["error"].as_str().unwrap().contains(cause), "{cause}");
    }
    assert_eq!(sandbox.allocated(), 0);
}
