//! Processes in containers, whose PIDs and clocks are not the host's.

use std::time::Instant;

use nix::time::ClockId;
use shmtimer::{Arm, CallbackId, Deadline, StopOutcome, TimerId};

use crate::support::*;

#[test]
#[ignore = "needs root and unshare(1)"]
fn of_two_processes_that_are_both_pid_1_only_the_dead_one_loses_its_timers() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let [(mut victim, lost), (survivor, kept)] = [(); 2].map(|()| {
        let mut child = scene.spawn_unshared(&["--pid", "--mount-proc"], || {
            assert_eq!(std::process::id(), 1);
            let client = attach();
            let timer = client.timer().unwrap();
            client.reset(timer.id(), Arm::after(HOUR)).unwrap();
            say(timer.id());
            linger();
            assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
            assert_served(&client);
        });
        let timer: TimerId = child.hear();
        (child.ready(), timer)
    });
    assert_eq!(client.reclaim().unwrap(), 0);
    victim.kill();
    eventually("its timer is freed", || !client.pending(lost).unwrap());
    assert!(client.pending(kept).unwrap());
    survivor.release();
}

/// Offsets of the monotonic clock, in seconds. One that is negative may not exceed the uptime.
const OFFSETS: [i64; 2] = [86_400, -5];

fn local_seconds() -> i64 {
    ClockId::CLOCK_MONOTONIC.now().unwrap().tv_sec()
}

#[test]
#[ignore = "needs root, unshare(1) and time namespaces"]
fn a_secondary_in_a_time_namespace_keeps_the_hosts_time() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
    for offset in OFFSETS {
        let (before, seconds) = (Deadline::now(), local_seconds());
        let mut child = scene.spawn_unshared(&["--time", &format!("--monotonic={offset}")], || {
            say(local_seconds());
            let client = attach();
            send(&client, Arm::after(20 * MS));
            assert_served(&client);

            let (timer, start) = (client.timer().unwrap(), Instant::now());
            client.reset(timer.id(), Arm::at(start + 20 * MS)).unwrap();
            assert!(client.sleep(client.plain_slot(), client.lcore(), PATIENCE).unwrap());
            assert_eq!(client.alt_manage(client.plain_slot(), client.lcore(), |_| {}).unwrap(), 1);
            assert!(start.elapsed() >= 20 * MS);
        });
        let theirs: i64 = child.hear();
        assert!((seconds..=local_seconds()).contains(&(theirs - offset)));
        child.finish();
        let deadline = receive(&subscription).deadline();
        assert!((before.saturating_add(20 * MS)..=Deadline::now()).contains(&deadline));
    }
}

#[test]
#[ignore = "needs root, unshare(1) and time namespaces"]
fn a_primary_in_a_time_namespace_fires_nothing_early() {
    for offset in OFFSETS {
        let scene = Scene::new();
        let flags = ["--time", &format!("--monotonic={offset}")];
        let (primary, client) = (scene.spawn_unshared(&flags, serve).ready(), scene.attach());
        send(&client, Arm::after(HOUR));
        assert_served(&client);
        assert_eq!(client.callback_stats(CallbackId::DEFAULT).unwrap().queued, 0);
        primary.release();
    }
}
