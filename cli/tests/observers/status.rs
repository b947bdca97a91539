use serde_json::{Value, json};
use shmtimer::{Arm, Deadline, SlotKind};

use crate::common::Sandbox;
use crate::{AWKWARD, HOUR, exercise, status};

fn find<'a>(array: &'a Value, key: &str, wanted: impl Into<Value>) -> &'a Value {
    let wanted = wanted.into();
    array.as_array().unwrap().iter().find(|item| item[key] == wanted).unwrap()
}

#[test]
fn counts_are_given_by_process_slot_list_and_callback() {
    let sandbox = Sandbox::new();
    let (primary, client) = (sandbox.primary(), sandbox.client());
    exercise(&client, "retry");
    let _idle = client.timer().unwrap();

    let status = status(&sandbox);
    assert_eq!(status["timers"], json!({"capacity": 1000, "allocated": 3, "pending": 2}));
    assert_eq!((&status["hugepages"], &status["recoveries"]), (&json!(false), &json!(0)));
    assert_eq!(status["warnings"], json!([]));
    assert_eq!(status["processes"].as_array().unwrap().len(), 2);
    assert_eq!(find(&status["processes"], "primary", true)["pid"], primary.pid());
    let me = find(&status["processes"], "pid", std::process::id());
    assert_eq!(me["lcores"], json!([client.lcore().id()]));

    let slot = find(&status["slots"], "kind", "served");
    for subject in [me, slot, &slot["lists"][0], find(&status["callbacks"], "name", "retry")] {
        let counts = ["armed", "cancelled", "fired", "pending"].map(|key| &subject[key]);
        assert_eq!(counts, [6, 1, 3, 2], "{subject}");
        let buckets = subject["lateness"].as_array().unwrap().iter();
        assert_eq!(buckets.map(|bucket| bucket["count"].as_u64().unwrap()).sum::<u64>(), 3);
    }
}

#[test]
fn timers_are_listed_soonest_first_up_to_the_limit() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let replay = client.alloc_slot(None, SlotKind::CallerClock).unwrap();
    client.arm_detached(replay, Arm::at(Deadline::from_nanos(5))).unwrap();
    let ids = [4, 1, 5, 3, 2].map(|hours| {
        let arm = Arm::after(HOUR * hours).arg(hours.into());
        client.arm_detached(client.served_slot().unwrap(), arm).unwrap().to_string()
    });

    let listed = &sandbox.run("status --json --timers 3").json_lines()[0]["soonest"];
    let listed: Vec<_> = listed.as_array().unwrap().iter().map(|timer| &timer["id"]).collect();
    assert_eq!(listed, [&ids[1], &ids[4], &ids[3]]);
    assert!(sandbox.run("status --timers 2").ok().ends_with("and 4 more"));
    assert!(sandbox.run("status --timers").ok().lines().last().unwrap().contains(" at 5 "));
    sandbox.run("status --timers 100001").fails(2, &["100000"]);
}

#[test]
fn names_stay_text() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    exercise(&client, AWKWARD);
    client.alloc_slot(Some(AWKWARD), SlotKind::Polled).unwrap();

    assert_eq!(status(&sandbox)["callbacks"][1]["name"], AWKWARD);
    let text = sandbox.run("status --timers");
    // The slot, the callback, its share of the pool, and its two timers.
    assert_eq!(text.ok().matches(r#"a"} 1\nb\\u{1b}[2J時"#).count(), 5, "{}", text.stdout);
}

#[test]
fn without_a_segment_each_observer_says_how_to_start_one() {
    let sandbox = Sandbox::new();
    for command in ["status", "top", "metrics"] {
        sandbox.run(command).fails(1, &["shmtimer primary"]);
    }
    assert!(sandbox.is_empty());
}
