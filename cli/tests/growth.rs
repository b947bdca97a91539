//! `resize` and `--grow-to`, and what observers say of a segment that is running out.

mod common;

use std::time::Duration;

use common::{Sandbox, eventually};
use serde_json::{Value, json};
use shmtimer::Arm;

fn status(sandbox: &Sandbox) -> Value {
    sandbox.run("status --json").json_lines().remove(0)
}

#[test]
fn observers_warn_at_nine_tenths_and_name_the_holders_until_a_resize() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary_with("--max-timers 100"), sandbox.client());
    let (slot, lease) = (client.served_slot().unwrap(), client.register_callback("lease").unwrap());
    let _expiries = client.subscribe(lease).unwrap();
    let owned = client.timer_array(60).unwrap();
    for n in 0..10 {
        let arm = Arm::after(Duration::from_secs(3600)).callback(lease);
        client.alt_reset(slot, owned.id(n), arm).unwrap();
    }
    (0..29).for_each(|_| _ = client.arm_detached(slot, Arm::now().callback(lease)).unwrap());
    eventually("they are queued", || client.callback_stats(lease).unwrap().queued == 29);
    let warned = |count| format!("shmtimer_warnings{{kind=\"timers_low\"}} {count}");
    assert!(sandbox.run("metrics").ok().contains(&warned(0)));

    client.detached_timer().unwrap();
    let (seen, pid) = (status(&sandbox), std::process::id());
    let rows = seen["holdings"].as_array().unwrap().iter();
    let rows = rows.map(|row| ["owner", "callback", "allocated", "queued"].map(|key| &row[key]));
    assert_eq!(
        json!(rows.collect::<Vec<_>>()),
        json!([
            [pid, null, 50, 0],
            [null, "lease", 29, 29],
            [pid, "lease", 10, 0],
            [null, null, 1, 0]
        ])
    );
    let metrics = sandbox.run("metrics").stdout;
    let held = "shmtimer_owner_allocated{owner=\"detached\",owner_name=\"\",callback=\"lease\"} 29";
    assert!(metrics.contains(&warned(1)) && metrics.contains(held), "{metrics}");
    for command in ["status", "doctor"] {
        let text = sandbox.run(command).stdout;
        for part in ["90 of 100", &format!("50 of process {pid}"), "resize --max-timers 200"] {
            assert!(text.contains(part), "{part:?} in {text}");
        }
    }

    assert!(sandbox.run("resize --max-timers 200").ok().contains("holds 200 timers"));
    sandbox.run("resize --max-timers 199").fails(1, &["200 timers", "cannot shrink"]);
    let _more = client.timer_array(70).unwrap();
    assert_eq!(
        status(&sandbox)["timers"],
        json!({"capacity": 200, "allocated": 160, "pending": 39})
    );
    assert!(sandbox.run("metrics").ok().contains(&warned(0)));
    assert_eq!(sandbox.run("check").ok(), "ok");
}

#[test]
fn a_daemon_grows_to_its_limit_and_says_so() {
    let sandbox = Sandbox::new();
    let mut primary = sandbox.primary_with("--max-timers 4 --grow-to 50");
    (0..3).for_each(|_| _ = sandbox.run("arm --after 1h").ok());
    primary.logged("grew the segment to 50 timers");
    assert_eq!(status(&sandbox)["timers"]["capacity"], 50);
}
