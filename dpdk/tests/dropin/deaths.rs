//! Killed secondaries. The commands are those of `programs/puppet.c`.

use std::thread;
use std::time::Duration;

use crate::support::{Site, eventually};

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn fifty_kills_of_an_arming_secondary_never_stop_the_poll_loop() {
    let site = Site::new();
    let (mut primary, mut random) = (site.primary(), fastrand::Rng::with_seed(50));
    primary.expect(&[("alloc", 1), ("start_poller 1", 0)]);
    for kill in 0..50 {
        let mut secondary = site.secondary();
        secondary.expect(&[("storm 1", 0)]);
        thread::sleep(Duration::from_micros(random.u64(..5000)));
        secondary.kill();
        for heart in ["beats 0", "beats 1"] {
            let before = primary.ask(heart);
            eventually("the primary's timer fires again", || primary.ask(heart) > before + 1);
        }
        // Every other secondary meets the structs as the last one left them.
        if kill % 2 == 1 {
            primary.expect(&[("settle", 0)]);
            for count in ["count_pending 0", "count_pending 1"] {
                eventually("only the heartbeat is left", || primary.ask(count) == 1);
            }
        }
    }
    site.shmtimer(&["check"]);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_restarted_secondary_arms_the_same_static_timer_and_it_fires_once() {
    let site = Site::new();
    let mut primary = site.primary();
    primary.expect(&[("alloc", 1)]);
    for data in [0, 0, 1, 1] {
        let (reset, poll) = (&*format!("reset {data} -1 0 1"), &*format!("poll {data} 1"));
        let mut secondary = site.secondary();
        secondary.expect(&[("pending -1", 0), (reset, 0), (poll, 1), (poll, 0), (reset, 0)]);
        secondary.kill();
    }
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_dead_secondarys_timers_in_slot_0_are_never_called_and_its_others_stay() {
    let site = Site::new();
    let mut primary = site.primary();
    primary.expect(&[("alloc", 1)]);
    for _ in 0..3 {
        let mut secondary = site.secondary();
        secondary.expect(&[("reset 0 0 0 0", 0)]);
        primary.expect(&[("pending 0", 1), ("poll 0", 1)]);
        secondary.expect(&[("reset 0 0 0 0", 0), ("reset 1 1 0 1", 0), ("reset 0 2 60000 0", 0)]);
        secondary.kill();
        primary.expect(&[("poll 0", 0), ("pending 0", 0), ("state 0", 0), ("pending 2", 0)]);
        primary.expect(&[("pending 1", 1), ("poll 1 1", 1), ("count_pending 0", 0)]);
    }
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_timer_whose_callback_was_killed_fires_again_or_can_be_stopped() {
    let site = Site::new();
    let mut primary = site.primary();
    primary.expect(&[("alloc", 1)]);
    for stop in [false, true] {
        let mut secondary = site.secondary();
        secondary.expect(&[("reset 1 0 0 1", 0), ("hang_in_poll 1 1", 0)]);
        primary.expect(&[("state 0", 2), ("pending 0", 0), ("stop 0", -1), ("reset 1 0 0 0", -1)]);
        secondary.kill();
        if stop {
            primary.expect(&[("stop 0", 0)]);
        } else {
            eventually("it fires again", || primary.ask("poll 1 1") == 1);
        }
        primary.expect(&[("state 0", 0), ("poll 1 1", 0), ("count_pending 1", 0)]);
    }
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_timer_in_a_dead_secondarys_private_memory_does_not_crash_its_poller() {
    let site = Site::new();
    let mut primary = site.primary();
    primary.expect(&[("alloc", 1)]);
    let mut secondary = site.secondary();
    secondary.expect(&[("arm_on_page 1 1", 0), ("reset 1 -1 0 1", 0)]);
    secondary.kill();
    primary.expect(&[("count_pending 1", 2), ("poll 1 1", 0), ("count_pending 1", 0)]);
}
