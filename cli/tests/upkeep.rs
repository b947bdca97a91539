//! `check` and `remove`.

mod common;

use common::{Sandbox, Signal};
use shmtimer::internal::ClientInternals;
use shmtimer::{AttachOptions, CoreMap, Lcores};
use shmtimer_linux::Paths;

#[test]
fn check_names_damage_and_repair_saves_the_timers() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    sandbox.run("arm --after 1h").ok();
    primary.stop(Signal::SIGTERM).ok();
    let armed = sandbox.run("arm --after 0s");
    assert_eq!(sandbox.run("check").ok(), "ok");

    let client = sandbox.client();
    let slot = shmtimer_layout::format::SlotId(client.served_slot().unwrap().to_bits());
    client.mapping().segment().list(slot.list(127)).head.len.set(77);
    let verdict = sandbox.run("check");
    verdict.fails(1, &["check --repair"]);
    assert!(verdict.stdout.contains("list of slot 1, lcore 127"), "{verdict:?}");
    assert!(sandbox.run("check --repair").ok().ends_with("0 damaged timer records\nok"));

    let _successor = sandbox.primary();
    assert!(sandbox.run("watch --count 1").ok().starts_with(armed.ok()));
}

#[test]
fn check_and_cancel_need_no_lcore() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let armed = sandbox.run("arm --after 1h");
    let the_rest = CoreMap::unpinned(Lcores::from_bits(u128::MAX >> 1));
    let _hog = AttachOptions::new().lcores(the_rest).attach(&sandbox.location()).unwrap();
    sandbox.run("arm --after 1h").fails(1, &["all 128 lcores"]);
    assert_eq!(sandbox.run("check").ok(), "ok");
    assert_eq!(sandbox.run(&format!("cancel {}", armed.ok())).ok(), "cancelled");
}

#[test]
fn remove_deletes_what_a_killed_primary_left() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    sandbox.run("remove --force").fails(1, &["running primary"]);
    primary.stop(Signal::SIGKILL);
    sandbox.run("remove --file-prefix other").fails(1, &["nothing to remove", "one of test"]);
    sandbox.run("remove").ok();
    assert!(sandbox.is_empty());
    sandbox.run("remove").fails(1, &["nothing to remove"]);
    sandbox.run("remove --force").ok();
}

#[test]
fn remove_refuses_processes_and_timers_unless_forced() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    let client = sandbox.client();
    primary.stop(Signal::SIGTERM).ok();
    sandbox.run("remove").fails(1, &["attached processes", "--force"]);
    drop(client);
    sandbox.run("arm --after 1h").ok();
    sandbox.run("remove").fails(1, &["1 timer", "--force"]);
    assert_eq!(sandbox.allocated(), 1);
    sandbox.run("remove --force").ok();
    assert!(sandbox.is_empty());
}

#[test]
fn only_force_deletes_a_segment_that_cannot_be_opened() {
    for content in [&b""[..], b"short", &[0xab; 8192]] {
        let sandbox = Sandbox::new();
        sandbox.primary().stop(Signal::SIGKILL);
        std::fs::write(sandbox.location().segment_path(), content).unwrap();
        sandbox.run("remove").fails(1, &["--force"]);
        sandbox.run("remove --force").ok();
        assert!(sandbox.is_empty());
    }
}
